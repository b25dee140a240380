package planner

import (
	"fmt"
	"slices"
	"strconv"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// maxTwinText bounds a twin, which has up to three copies of each SELECT around a settled search.
const maxTwinText = 4 << 20

// A Twin is a kind of statement that is derived from a search. It takes the
// parameters of its Draft, and then the search's own: see ParamVector.
type Twin int

// The twins. Those that return keys have a column for each of the key's.
const (
	// Restricted is the whole statement of a Top search, for just the given
	// keys, with the score as an added last column.
	Restricted Twin = iota
	// Unrestricted is the whole statement of a Top search for all rows, with ties in the order that Restricted gives them.
	Unrestricted
	// Best returns the key and the score of the best ParamDepth rows among the given keys.
	Best
	// Zeros and Nulls return the same for the first ParamDepth of all rows that score zero, or NULL.
	Zeros
	Nulls
	// Passing returns the keys of at most ParamDepth rows that pass the filter.
	Passing
	// Estimate is an EXPLAIN of fetching all that pass.
	Estimate
	// Vector returns the text and the type's OID of a computed query vector. It has
	// two rows if that is not the same for all.
	Vector
	// Page returns LIMIT and OFFSET.
	Page
	// Width returns one row, with a NULL for each column of the SELECT and for each that Best returns.
	Width
)

// The parameters of a search, in their order.
const (
	// ParamVector is what Vector returned, as text. If that has changed, no given key matches.
	ParamVector = iota
	// ParamDepth is a bigint: LIMIT plus OFFSET, but for Passing.
	ParamDepth
	// ParamRows, a bigint, and ParamLast, a float8, are for a settled search: the
	// number of rows that Best returned, and the last one's score.
	ParamRows
	ParamLast
	// ParamKeys is the first of an array for each column of the key.
	ParamKeys
)

// A KeyColumn is a column of the table's key.
type KeyColumn struct {
	Name string
	// Equals is the equality of the key's index, as SQL: OPERATOR(pg_catalog.=).
	Equals string
	// AsIndexed follows the column, as SQL, if it takes a cast or a collation to match the key's index.
	AsIndexed string
	// Cast is set, to the column's type as SQL, if its values come in an array of text.
	Cast string
	// Partitions is set if the table is partitioned and this column may be in a
	// partition key at some level. Conditions that mention the column then stay
	// visible to Postgres, so that it plans and locks only the partitions that they allow.
	//
	// A generic plan locks every partition that only a parameter's value rules
	// out, and Postgres makes one on a prepared statement's sixth run. So a caller
	// should prepare a derived statement anew whenever its client's is prepared anew.
	Partitions bool
}

// A Draft is a plan's statement, with the keys of some of its searches settled.
// Its parameters are the client's, then the lifted one if there is one, and
// then those of each settled search.
type Draft struct {
	plan    *Plan
	settled []keyed
	schemas []qualified
	name    string // tells it from the plan's other drafts
}

// keyed is a search, by its place in the plan, and its table's key.
type keyed struct {
	search int
	key    []KeyColumn
}

// qualified is a search, by its place in the plan, and its table's schema.
type qualified struct {
	search int
	schema string
}

func (k keyed) String() string {
	name := strconv.Itoa(k.search)
	for _, c := range k.key {
		name += "\x00" + c.Name + "\x00" + c.Equals + "\x00" + c.AsIndexed + "\x00" + c.Cast + "\x00" + strconv.FormatBool(c.Partitions)
	}
	return name + "\x00\x00"
}

// Draft returns the statement as the client sent it.
func (p *Plan) Draft() Draft { return Draft{plan: p} }

// Settle returns the draft with one more search restricted to given keys. Should
// fewer than ParamRows rows be left that score ParamLast, it turns to all rows.
func (d Draft) Settle(s *Search, key []KeyColumn) Draft {
	k := keyed{slices.Index(d.plan.Searches, s), key}
	d.settled, d.name = append(slices.Clip(d.settled), k), d.name+k.String()
	return d
}

// Qualify returns a draft whose statements name the searched table of s with a
// schema, so that neither search_path nor a temporary table can put another
// table in its place. A name that already has a schema stays as it is.
func (d Draft) Qualify(s *Search, schema string) Draft {
	q := qualified{slices.Index(d.plan.Searches, s), schema}
	if !slices.Contains(d.schemas, q) {
		d.schemas, d.name = append(slices.Clip(d.schemas), q), d.name+fmt.Sprintf("%d in %q ", q.search, schema)
	}
	return d
}

// Settled returns how many searches are.
func (d Draft) Settled() int { return len(d.settled) }

// SQL returns the text of the whole statement, without any EXPLAIN.
func (d Draft) SQL() (string, *Reason) {
	return d.cached(d.name, func(root *pg.Node, _ []*Search, _ int) string { return deparse(root) })
}

// Twin returns the text of a twin of a search that is not yet settled.
func (d Draft) Twin(kind Twin, s *Search, key []KeyColumn) (string, *Reason) {
	k := keyed{slices.Index(d.plan.Searches, s), key}
	return d.cached(fmt.Sprint(d.name, k.String(), int(kind)), func(root *pg.Node, searches []*Search, param int) string {
		w := newWriter(searches[k.search], key, param)
		if sql := w.twin(kind, root); !w.failed {
			return sql
		}
		return ""
	})
}

// cached derives a text from a copy of the tree, once. The next parameter is param.
func (d Draft) cached(name string, derive func(root *pg.Node, searches []*Search, param int) string) (string, *Reason) {
	sql, ok := d.plan.twins.Get(name)
	if !ok {
		root, param := proto.CloneOf(d.plan.root), d.plan.Params+1
		if d.plan.Lifted {
			param++
		}
		searches, failed := findSearches(root), false
		for _, q := range d.schemas {
			if from := searches[q.search].source; from != nil && from.table.GetSchemaname() == "" {
				from.table.Schemaname = q.schema
			}
		}
		for _, k := range d.settled {
			w := newWriter(searches[k.search], k.key, param)
			w.settle()
			failed, param = failed || w.failed, param+ParamKeys+len(k.key)
		}
		if !failed {
			sql = derive(root, searches, param)
		}
		d.plan.twins.Add(name, sql)
	}
	if sql == "" {
		return "", reasonRewrite
	}
	return sql, nil
}
