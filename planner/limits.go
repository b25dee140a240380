package planner

import "reflect"

// The limits on one statement. Package scan has those on its tokens and its depth.
const (
	// maxWeight limits the searches that are answered. Pinning copies a SELECT twice,
	// so a search counts twice more for each search that contains or reads it.
	maxWeight = 32
	// maxSearches limits the searches that a plan lists, since the caller has to look each up in the catalog.
	maxSearches = 2 * maxWeight
	// maxSources limits the tables, subqueries and functions in the FROM clause of a search.
	maxSources = 64

	// Each search is analyzed and rewritten with the CTEs that it reads, which others may
	// read too. The sum of their sizes, by ast.Size, is limited to workFactor times the
	// statement's size plus baseWork. This also bounds what Postgres is given to plan.
	workFactor = 4
	baseWork   = 20_000

	// A plan's searches may take bytesFactor times the size of its text plus baseBytes.
	bytesFactor = 8
	baseBytes   = 31 << 10
)

// The capacities of a Planner's caches, in bytes.
const (
	planCacheBytes = 16 << 20
	textCacheBytes = 16 << 20
	treeCacheBytes = 8 << 20
	// nodeBytes is about what a tree and its analysis take for each unit of ast.Size.
	nodeBytes = 200
)

// fit returns searches that take no more than limit bytes. It first drops the
// equalities, which only make a search faster. If that is not enough, it leaves the searches to Postgres.
func fit(searches []*Search, limit int) []*Search {
	if bytesOf(searches) <= limit {
		return searches
	}
	for _, s := range searches {
		s.Equalities = nil
	}
	if bytesOf(searches) <= limit {
		return searches
	}
	declined := make([]*Search, min(len(searches), maxWeight/2))
	for i := range declined {
		s := searches[i]
		declined[i] = &Search{Select: s.Select, Table: s.Table, Column: s.Column, Name: s.Name, Score: s.Score, Reason: reasonTooComplex}
	}
	return declined
}

// bytesOf estimates the memory that searches take.
func bytesOf(searches []*Search) int { return referencedBytes(reflect.ValueOf(searches)) }

// referencedBytes returns the size of all that a value points to, except for reasons, which are shared.
func referencedBytes(v reflect.Value) (bytes int) {
	switch v.Kind() {
	case reflect.String:
		return v.Len()
	case reflect.Pointer:
		if !v.IsNil() && v.Type() != reflect.TypeFor[*Reason]() {
			return int(v.Type().Elem().Size()) + referencedBytes(v.Elem())
		}
	case reflect.Slice:
		bytes = v.Cap() * int(v.Type().Elem().Size())
		for i := range v.Len() {
			bytes += referencedBytes(v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			bytes += referencedBytes(v.Field(i))
		}
	}
	return bytes
}
