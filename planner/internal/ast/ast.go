// Package ast parses SQL with Postgres's own parser, and reads, builds and
// prints the resulting trees.
//
// It knows nothing about searches. Only text that package scan has accepted may
// be parsed. A tree is shared between goroutines and so is never changed after
// Parse: Replace and Shallow make copies instead.
package ast

import (
	"slices"
	"strings"
	"sync"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// Parse returns the tree of a single statement, or nil if sql is anything else.
func Parse(sql string) *pg.Node {
	if statements := ParseAll(sql); len(statements) == 1 {
		return statements[0].GetStmt()
	}
	return nil
}

// ParseAll returns the statements of sql, or nil on a syntax error. It clears
// the positions of tokens, so that equal expressions compare equal.
func ParseAll(sql string) []*pg.RawStmt {
	tree, _ := pg.Parse(sql)
	for _, stmt := range tree.GetStmts() {
		Walk(stmt, func(node proto.Message) bool {
			if _, ok := node.(interface{ GetLocation() int32 }); ok {
				m := node.ProtoReflect()
				m.Clear(m.Descriptor().Fields().ByName("location"))
			}
			return true
		})
	}
	return tree.GetStmts()
}

// treeVersion is the version number that the deparser requires of a tree.
var treeVersion = sync.OnceValue(func() int32 {
	tree, _ := pg.Parse("")
	return tree.GetVersion()
})

// Deparse returns the text of a statement. The deparser has bugs, so Deparse
// parses the text again, and returns "" unless that gives the same tree.
func Deparse(root *pg.Node) string {
	sql, err := pg.Deparse(&pg.ParseResult{Version: treeVersion(), Stmts: []*pg.RawStmt{{Stmt: root}}})
	if err != nil || !Equal(Parse(sql), root) {
		return ""
	}
	return unfoldText(sql)
}

// SplitName returns the last part of a dotted name, and the part before it. A star gives "".
func SplitName(parts []*pg.Node) (qualifier, name string) {
	step()
	for _, part := range parts {
		qualifier, name = name, part.GetString_().GetSval()
	}
	return qualifier, name
}

// Quote returns a dotted name as SQL, leaving out the parts that are empty.
func Quote(parts ...string) string {
	var quoted []string
	for _, part := range parts {
		if part != "" {
			quoted = append(quoted, `"`+strings.ReplaceAll(part, `"`, `""`)+`"`)
		}
	}
	return strings.Join(quoted, ".")
}

// List puts the nodes that are not nil under one root.
func List(nodes ...*pg.Node) *pg.List {
	return &pg.List{Items: slices.DeleteFunc(slices.Clone(nodes), func(node *pg.Node) bool { return node == nil })}
}

// Conjuncts splits a condition at its ANDs.
func Conjuncts(condition *pg.Node) (all []*pg.Node) {
	var split func(*pg.Node)
	split = func(node *pg.Node) {
		if and := node.GetBoolExpr(); and.GetBoolop() == pg.BoolExprType_AND_EXPR {
			for _, arg := range and.GetArgs() {
				split(arg)
			}
		} else if node != nil {
			all = append(all, node)
		}
	}
	split(condition)
	return all
}

// And joins conditions with AND. It returns nil for none.
func And(conditions ...*pg.Node) *pg.Node {
	switch len(conditions) {
	case 0:
		return nil
	case 1:
		return conditions[0]
	}
	return pg.MakeBoolExprNode(pg.BoolExprType_AND_EXPR, conditions, 0)
}

// Select completes a new SELECT with the defaults that the parser would give it.
func Select(stmt *pg.SelectStmt) *pg.Node {
	stmt.Op, stmt.LimitOption = pg.SetOperation_SETOP_NONE, pg.LimitOption_LIMIT_OPTION_DEFAULT
	if stmt.GetLimitCount() != nil {
		stmt.LimitOption = pg.LimitOption_LIMIT_OPTION_COUNT
	}
	return &pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: stmt}}
}

// Descending reports whether a sort key has DESC.
func Descending(key *pg.SortBy) bool { return key.GetSortbyDir() == pg.SortByDir_SORTBY_DESC }

// NullsFirst reports whether a sort key puts NULLs first, as DESC does by default.
func NullsFirst(key *pg.SortBy) bool {
	nulls := key.GetSortbyNulls()
	return nulls == pg.SortByNulls_SORTBY_NULLS_FIRST || Descending(key) && nulls != pg.SortByNulls_SORTBY_NULLS_LAST
}

// AnyColumn stands for the columns that a NATURAL join uses, which only the catalog knows.
const AnyColumn = "*"

// ColumnNames returns the names, without qualifiers, of the columns that some expressions or FROM items mention.
func ColumnNames(nodes ...*pg.Node) map[string]bool {
	names := map[string]bool{}
	for _, root := range nodes {
		Walk(root, func(node proto.Message) bool {
			switch n := node.(type) {
			case *pg.ColumnRef:
				_, name := SplitName(n.GetFields())
				names[name] = true
			case *pg.JoinExpr:
				for _, name := range n.GetUsingClause() {
					names[name.GetString_().GetSval()] = true
				}
				if n.GetIsNatural() {
					names[AnyColumn] = true
				}
			}
			return true
		})
	}
	delete(names, "") // a star
	return names
}
