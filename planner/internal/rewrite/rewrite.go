// Package rewrite writes the statements that answer a search.
//
// It is told the parts of the search, and does not judge whether rewriting it is
// safe. It never changes the client's tree, and its work is linear in the text
// that it writes. Whatever comes from the client or the catalog is printed by
// ast.Deparse, which checks the text against the tree. Only whole SELECTs, inside
// parentheses, are put together as strings.
package rewrite

import (
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/scope"
)

// maxText limits the length of a statement. Pinning a search triples the text of its SELECT.
const maxText = 4 << 20

// A Search holds the parts of a SELECT that sorts by a score.
type Search struct {
	*scope.Select
	// Table is the searched source, and Column is the name of its vector column.
	Table  *scope.Source
	Column string
	// Score is the call of the scoring function or operator, and Query is its query vector.
	Score, Query *pg.Node
	// QuerySelect, if Postgres has to compute the query vector, is a SELECT of it.
	QuerySelect *pg.Node
	// Descending is set if higher scores are better, and NullsFirst if rows without a vector come first.
	Descending, NullsFirst bool
	// Ranks are the calls of rank functions, and SortedByRank is set if the first sort key is one of them.
	Ranks        []Rank
	SortedByRank bool
	// Shown is set for each item of the select list that does not affect which rows come in what order.
	Shown []bool
	// CTEs are those that the rest of the SELECT reads.
	CTEs []*scope.CTE
}

// A Rank is a call of rank, dense_rank or row_number, with its window, which is sorted by the score.
type Rank struct {
	Call   *pg.FuncCall
	Window *pg.WindowDef
}

// A KeyColumn is planner.KeyColumn, which describes the fields.
type KeyColumn struct {
	Name, Equals, AsIndexed, Cast string
	Partitions                    bool
}

// Params has the numbers of a search's own parameters. The planner's constants, from ParamVector on, describe them.
type Params struct{ Vector, Depth, Rows, Last, Keys int }

// A Rewriter collects changes to a statement, and applies them to each part that it prints.
type Rewriter struct {
	root     *pg.Node
	replaced map[proto.Message]proto.Message
	// pending has the pinned searches that have not been printed yet. Most statements contain few of them.
	pending map[proto.Message]func()
	// subqueries has the texts for the placeholders.
	subqueries []string
	failed     bool
}

// New returns a Rewriter for a statement.
func New(root *pg.Node) *Rewriter {
	return &Rewriter{root: root, replaced: map[proto.Message]proto.Message{}, pending: map[proto.Message]func(){}}
}

// Failed reports whether some text was too long, or did not match its tree. All results must then be discarded.
func (r *Rewriter) Failed() bool { return r.failed }

// Qualify gives a table's name a schema, unless it has one.
func (r *Rewriter) Qualify(table *pg.RangeVar, schema string) {
	if table.GetSchemaname() == "" && r.replaced[table] == nil {
		edit(r, table).Schemaname = schema
	}
}

// Statement returns the text of the whole statement.
func (r *Rewriter) Statement() string { return r.print(r.root) }

// edit returns a copy of a node, which takes the node's place in all that is printed afterwards.
func edit[T proto.Message](r *Rewriter, node T) T {
	replacement := ast.Shallow(node)
	r.replaced[node] = replacement
	return replacement
}

// placeholderPrefix starts a table name that stands for a subquery. No client can know it, since print replaces every use.
var placeholderPrefix = "pgsindi_" + strings.ToLower(rand.Text()) + "_"

// placeholder returns a name for use in FROM, which print replaces by the given
// SELECT. This spares a text that is already checked from being parsed and printed again.
func (r *Rewriter) placeholder(subquery string) string {
	r.subqueries = append(r.subqueries, subquery)
	return placeholderPrefix + strconv.Itoa(len(r.subqueries)-1)
}

// print returns the text of a statement with the changes applied.
func (r *Rewriter) print(stmt *pg.Node) string {
	stmt = ast.Replace(stmt, func(node proto.Message) proto.Message {
		if pin := r.pending[node]; pin != nil {
			delete(r.pending, node)
			pin()
		}
		return r.replaced[node]
	})
	if r.failed {
		return ""
	}
	pieces := strings.Split(ast.Deparse(stmt), placeholderPrefix)
	var text strings.Builder
	text.WriteString(pieces[0])
	for i := 1; i < len(pieces) && text.Len() <= maxText; i++ {
		digits, rest, _ := strings.Cut(pieces[i], " ")
		number, _ := strconv.Atoi(digits)
		fmt.Fprintf(&text, "(%s) %s", r.subqueries[number], rest)
	}
	r.failed = text.Len() == 0 || text.Len() > maxText
	return text.String()
}

// expression parses a formatted expression.
func (r *Rewriter) expression(format string, args ...any) *pg.Node {
	if node := ast.Parse("SELECT WHERE " + fmt.Sprintf(format, args...)).GetSelectStmt().GetWhereClause(); node != nil {
		return node
	}
	r.failed = true
	return pg.MakeAConstIntNode(0, 0)
}
