package planner

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/pgsindi/pgsindi/planner/internal/rewrite"
)

// A RewriteKind is a kind of statement that is derived from a search. The statement
// takes the parameters of its Draft, followed by the search's own, from ParamVector on.
type RewriteKind int

// The kinds of rewritten statement. Those that return keys have one column for each column of the key.
const (
	// Restricted is the whole statement of a Top search, restricted to the given keys, with the score as an extra last column.
	Restricted RewriteKind = iota
	// Unrestricted is the whole statement of a Top search over all rows. It breaks ties as Restricted does.
	Unrestricted
	// Best returns the keys and scores of the best ParamDepth rows among the given keys.
	Best
	// Zeros returns the keys and scores of the first ParamDepth rows that score zero.
	Zeros
	// Nulls returns the keys and scores of the first ParamDepth rows that have no vector.
	Nulls
	// Passing returns the keys of at most ParamDepth rows that pass the filter.
	Passing
	// Estimate is an EXPLAIN of fetching all the keys that pass the filter.
	Estimate
	// Vector returns the text and the type's OID of a computed query vector. It returns
	// two rows if the vector's source has more than one.
	Vector
	// Page returns the values of LIMIT and OFFSET.
	Page
	// Width returns one row of NULLs, with the columns of the SELECT followed by those of Best.
	Width
)

var writers = [...]func(*rewrite.Writer) string{
	Restricted: (*rewrite.Writer).Restricted, Unrestricted: (*rewrite.Writer).Unrestricted, Best: (*rewrite.Writer).Best,
	Zeros: (*rewrite.Writer).Zeros, Nulls: (*rewrite.Writer).Nulls, Passing: (*rewrite.Writer).Passing, Estimate: (*rewrite.Writer).Estimate,
	Vector: (*rewrite.Writer).Vector, Page: (*rewrite.Writer).Page, Width: (*rewrite.Writer).Width,
}

// The parameters of a search, in their order.
const (
	// ParamVector is the text that Vector returned. If the vector has changed since, none of the given keys matches.
	ParamVector = iota
	// ParamDepth is a bigint, the number of rows to return. Except for Passing, it is LIMIT plus OFFSET.
	ParamDepth
	// ParamRows is a bigint. For a pinned search, it is the number of rows that Best returned.
	ParamRows
	// ParamLast is a float8. For a pinned search, it is the score of the last row that Best returned.
	ParamLast
	// ParamKeys is the first of the arrays that hold the given keys, one array for each column of the key.
	ParamKeys
)

// MaxPinned is the greatest ParamDepth of a pinned search.
const MaxPinned = 100_000

// A KeyColumn is a column of the table's key.
type KeyColumn struct {
	Name string
	// Equals is the equality operator of the key's index, as SQL, such as OPERATOR(pg_catalog.=).
	Equals string
	// AsIndexed is the cast or collation, as SQL, that must follow the column for it to match the key's index.
	AsIndexed string
	// Cast is the column's type, as SQL, if its values are sent in an array of text.
	Cast string
	// Partitions is set if the table is partitioned and this column may be in a
	// partition key at some level. Conditions that mention the column then stay
	// visible to Postgres, so that it plans and locks only the partitions that they allow.
	//
	// A generic plan locks every partition that only a parameter's value rules
	// out, and Postgres makes one on a prepared statement's sixth run. So a caller
	// should prepare a rewritten statement anew whenever its client's is prepared anew.
	Partitions bool
}

// A Draft is a plan's statement with some of its searches pinned or qualified. It is
// immutable. Its parameters are the client's, then the lifted one if there is one,
// and then those of each pinned search.
type Draft struct {
	plan    *Plan
	pins    []pin
	schemas []qualification
	name    string // tells it from the plan's other drafts
}

// A pin has the index of a search in the plan, and the key of its table.
type pin struct {
	search int
	key    []KeyColumn
}

// A qualification has the index of a search in the plan, and the schema of its table.
type qualification struct {
	search int
	schema string
}

// A textKey identifies a rewritten statement in the cache.
type textKey struct {
	plan            digest
	draft, rewrites string
}

// Draft returns the statement as the client sent it.
func (p *Plan) Draft() Draft { return Draft{plan: p} }

// Pin returns a draft in which s is restricted to the keys that Best returned for it.
// If those keys no longer give ParamRows rows, the last of which scores ParamLast,
// the statement notices this itself and searches all rows.
func (d Draft) Pin(s *Search, key []KeyColumn) Draft {
	p := pin{slices.Index(d.plan.Searches, s), key}
	d.pins, d.name = append(slices.Clip(d.pins), p), d.name+p.String()
	return d
}

// Pinned returns the number of pinned searches.
func (d Draft) Pinned() int { return len(d.pins) }

// Qualify returns a draft whose statements name the searched table of s with a
// schema, so that neither search_path nor a temporary table can put another
// table in its place. A name that already has a schema stays as it is.
func (d Draft) Qualify(s *Search, schema string) Draft {
	q := qualification{slices.Index(d.plan.Searches, s), schema}
	if !slices.Contains(d.schemas, q) {
		d.schemas, d.name = append(slices.Clip(d.schemas), q), d.name+fmt.Sprintf("%d in %q ", q.search, schema)
	}
	return d
}

// SQL returns the text of the whole statement, without any EXPLAIN.
func (d Draft) SQL() (string, *Reason) {
	return d.text("", func(r *rewrite.Rewriter, _ *tree, _ int) string { return r.Statement() })
}

// Rewrite returns the text of a statement derived from s, which must not be pinned yet.
func (d Draft) Rewrite(kind RewriteKind, s *Search, key []KeyColumn) (string, *Reason) {
	if s.Reason != nil {
		return "", s.Reason
	}
	p := pin{slices.Index(d.plan.Searches, s), key}
	return d.text(p.String()+strconv.Itoa(int(kind)), func(r *rewrite.Rewriter, t *tree, param int) string {
		return writers[kind](r.Writer(&t.searches[p.search], p.columns(), paramsFrom(param)))
	})
}

// text returns a statement from the cache. If it is not there, write makes it, given the number of the first unused parameter.
func (d Draft) text(name string, write func(r *rewrite.Rewriter, t *tree, param int) string) (string, *Reason) {
	plan := d.plan
	sql := plan.planner.texts.Get(textKey{plan.id, d.name, name}, func() (sql string, bytes int) {
		t := plan.planner.trees.Get(plan.id, func() (*tree, int) {
			_, t := analyze(plan.input.parse(), plan.input)
			return t, t.bytes
		})
		r, param := rewrite.New(t.root), plan.Params+1
		if plan.Lifted {
			param++
		}
		for _, q := range d.schemas {
			r.Qualify(t.searches[q.search].Table.Table, q.schema)
		}
		for _, p := range d.pins {
			r.Pin(&t.searches[p.search], p.columns(), paramsFrom(param), MaxPinned)
			param += ParamKeys + len(p.key)
		}
		if sql = write(r, t, param); r.Failed() {
			sql = ""
		}
		return sql, len(sql) + len(d.name) + len(name)
	})
	if sql == "" {
		return "", reasonRewrite
	}
	return sql, nil
}

func paramsFrom(first int) rewrite.Params {
	return rewrite.Params{Vector: first + ParamVector, Depth: first + ParamDepth, Rows: first + ParamRows, Last: first + ParamLast, Keys: first + ParamKeys}
}

func (p pin) columns() (columns []rewrite.KeyColumn) {
	for _, c := range p.key {
		columns = append(columns, rewrite.KeyColumn(c))
	}
	return columns
}

func (p pin) String() string {
	name := strconv.Itoa(p.search)
	for _, c := range p.key {
		name += "\x00" + c.Name + "\x00" + c.Equals + "\x00" + c.AsIndexed + "\x00" + c.Cast + "\x00" + strconv.FormatBool(c.Partitions)
	}
	return name + "\x00\x00"
}
