// Package scope works out what the names in a statement refer to, as far as the
// text shows: which relations are CTEs, what each SELECT reads, and whether it
// can see the columns of an outer query.
//
// It knows no catalog and nothing about searches. Resolve visits each node once,
// and what it returns is immutable.
package scope

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
)

// A Select is a SELECT and what it can see of the statement around it.
type Select struct {
	Stmt *pg.SelectStmt
	// Sources are the items of its FROM clause, with joins taken apart.
	Sources []*Source
	// SeesOuter is set if it may refer to the columns of an outer query.
	SeesOuter bool

	number int                   // statements are numbered in the order in which they start
	ctes   map[*pg.RangeVar]*CTE // for the whole statement, the relations that are CTEs
}

// A CTE is an item of a WITH clause.
type CTE struct {
	Expr *pg.CommonTableExpr
	// Readers counts the places that refer to it.
	Readers int

	clause *pg.WithClause
	order  int // outer clauses come first
	// The statements with numbers from first to last are the one that has the clause, and those inside it.
	first, last int
}

// Resolve returns the SELECTs in root. Each comes after the SELECTs inside it, and after those of earlier CTEs.
func Resolve(root *pg.Node) []*Select {
	r := resolver{ctes: map[*pg.RangeVar]*CTE{}, visible: map[string][]*CTE{}}
	r.visit(root, false)
	return r.selects
}

type resolver struct {
	selects              []*Select
	ctes                 map[*pg.RangeVar]*CTE
	visible              map[string][]*CTE // by name, innermost last
	statements, declared int               // how many statements and CTEs have been met
}

// A statement is a SELECT, INSERT, UPDATE, DELETE or MERGE.
type statement interface {
	proto.Message
	GetWithClause() *pg.WithClause
}

func (r *resolver) visit(root proto.Message, seesOuter bool) {
	ast.Walk(root, func(node proto.Message) bool {
		switch n := node.(type) {
		case *pg.RangeVar:
			if visible := r.visible[n.GetRelname()]; n.GetSchemaname() == "" && len(visible) > 0 {
				r.ctes[n] = visible[len(visible)-1]
				r.ctes[n].Readers++
			}
		case *pg.SubLink:
			r.visit(ast.List(n.GetTestexpr(), n.GetSubselect()), true)
		case *pg.RangeSubselect:
			r.visit(n.GetSubquery(), seesOuter || n.GetLateral())
		case statement:
			r.visitStatement(n, seesOuter)
		default:
			return true
		}
		return false
	})
}

func (r *resolver) visitStatement(stmt statement, seesOuter bool) {
	r.statements++
	number, with := r.statements, stmt.GetWithClause()
	ctes := r.visitWith(with, seesOuter)
	ast.Walk(stmt, func(node proto.Message) bool {
		if node != stmt && node != with {
			r.visit(node, seesOuter)
		}
		return node == stmt
	})
	for _, c := range ctes {
		name := c.Expr.GetCtename()
		c.first, c.last, r.visible[name] = number, r.statements, r.visible[name][:len(r.visible[name])-1]
	}
	if selectStmt, ok := stmt.(*pg.SelectStmt); ok {
		s := &Select{Stmt: selectStmt, SeesOuter: seesOuter, number: number, ctes: r.ctes}
		for _, item := range selectStmt.GetFromClause() {
			s.addSources(item, Source{})
		}
		r.selects = append(r.selects, s)
	}
}

// visitWith makes the CTEs of a clause visible. Each sees those before it, or all of them under RECURSIVE.
func (r *resolver) visitWith(with *pg.WithClause, seesOuter bool) (ctes []*CTE) {
	for _, node := range with.GetCtes() {
		r.declared++
		ctes = append(ctes, &CTE{Expr: node.GetCommonTableExpr(), clause: with, order: r.declared})
	}
	for _, c := range ctes {
		if !with.GetRecursive() {
			r.visit(c.Expr.GetCtequery(), seesOuter)
		}
		r.visible[c.Expr.GetCtename()] = append(r.visible[c.Expr.GetCtename()], c)
	}
	for i := 0; with.GetRecursive() && i < len(ctes); i++ {
		r.visit(ctes[i].Expr.GetCtequery(), seesOuter)
	}
	return ctes
}

// IsCTE reports whether a relation anywhere in the statement is a CTE.
func (s *Select) IsCTE(relation *pg.RangeVar) bool { return s.ctes[relation] != nil }

// WithCTEs finds the CTEs that parts of the SELECT read, directly or not, and do not
// define themselves. It returns the parts followed by those CTEs' queries, and the CTEs, outermost first.
func (s *Select) WithCTEs(parts ...*pg.Node) (all *pg.List, ctes []*CTE) {
	all, read := ast.List(parts...), map[*CTE]bool{}
	for i := 0; i < len(all.Items); i++ {
		for _, relation := range ast.All[*pg.RangeVar](all.Items[i]) {
			if c := s.ctes[relation]; c != nil && !read[c] && c.first <= s.number && s.number <= c.last {
				read[c], ctes, all.Items = true, append(ctes, c), append(all.Items, c.Expr.GetCtequery())
			}
		}
	}
	slices.SortFunc(ctes, func(a, b *CTE) int { return a.order - b.order })
	for i, c := range ctes {
		all.Items[len(all.Items)-len(ctes)+i] = c.Expr.GetCtequery()
	}
	return all, ctes
}

// Standalone wraps a query in the WITH clauses of the CTEs that it reads, so that it can run by itself.
func Standalone(query *pg.Node, ctes []*CTE) *pg.Node {
	var with *pg.WithClause
	for i, c := range slices.Backward(ctes) {
		if i == len(ctes)-1 || c.clause != ctes[i+1].clause {
			with = &pg.WithClause{Recursive: c.clause.GetRecursive()}
			from := &pg.RangeSubselect{Subquery: query, Alias: &pg.Alias{Aliasname: "pgsindi_scope"}}
			query = ast.Select(&pg.SelectStmt{
				WithClause: with,
				TargetList: []*pg.Node{pg.MakeResTargetNodeWithVal(pg.MakeColumnRefNode([]*pg.Node{pg.MakeAStarNode()}, 0), 0)},
				FromClause: []*pg.Node{{Node: &pg.Node_RangeSubselect{RangeSubselect: from}}},
			})
		}
		with.Ctes = append(with.Ctes, &pg.Node{Node: &pg.Node_CommonTableExpr{CommonTableExpr: c.Expr}})
		if i == 0 || c.clause != ctes[i-1].clause {
			slices.Reverse(with.Ctes)
		}
	}
	return query
}
