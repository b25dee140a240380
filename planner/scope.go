package planner

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// A site is a SELECT and what it can see of the statement around it.
type site struct {
	stmt *pg.SelectStmt
	// ctes are those in scope, its own included, outermost first.
	ctes []*cte
	// exposed is set if it can refer to the columns of an outer query.
	exposed bool
	// named has, for the whole statement, the relations that are CTEs.
	named map[*pg.RangeVar]*cte
}

// A cte is an item of a WITH clause.
type cte struct {
	node   *pg.Node
	clause *pg.WithClause
}

func (c *cte) query() *pg.Node { return c.node.GetCommonTableExpr().GetCtequery() }

// findSites returns each SELECT after those in it, and after the CTEs before it.
func findSites(root *pg.Node) []*site {
	f := siteFinder{named: map[*pg.RangeVar]*cte{}}
	f.visit(root, nil, false)
	return f.sites
}

type siteFinder struct {
	sites []*site
	named map[*pg.RangeVar]*cte
}

func (f *siteFinder) visit(root proto.Message, ctes []*cte, exposed bool) {
	descend(root, func(node proto.Message) bool {
		switch n := node.(type) {
		case *pg.RangeVar:
			for _, c := range ctes {
				if n.GetSchemaname() == "" && n.GetRelname() == c.node.GetCommonTableExpr().GetCtename() {
					f.named[n] = c
				}
			}
		case *pg.SubLink:
			f.visit(list(n.GetTestexpr(), n.GetSubselect()), ctes, true)
		case *pg.RangeSubselect:
			f.visit(n.GetSubquery(), ctes, exposed || n.GetLateral())
		case statement:
			f.visitStatement(n, ctes, exposed)
		default:
			return true
		}
		return false
	})
}

// A statement is a SELECT, INSERT, UPDATE, DELETE or MERGE.
type statement interface {
	proto.Message
	GetWithClause() *pg.WithClause
}

func (f *siteFinder) visitStatement(stmt statement, outer []*cte, exposed bool) {
	with, ctes := stmt.GetWithClause(), slices.Clone(outer)
	for _, node := range with.GetCtes() {
		ctes = append(ctes, &cte{node, with})
	}
	for i, c := range ctes[len(outer):] {
		if with.GetRecursive() {
			f.visit(c.query(), ctes, exposed)
		} else {
			f.visit(c.query(), ctes[:len(outer)+i], exposed)
		}
	}
	descend(stmt, func(node proto.Message) bool {
		if _, isWith := node.(*pg.WithClause); node != proto.Message(stmt) && !isWith {
			f.visit(node, ctes, exposed)
		}
		return node == proto.Message(stmt)
	})
	if selected, ok := stmt.(*pg.SelectStmt); ok {
		f.sites = append(f.sites, &site{stmt: selected, ctes: ctes, exposed: exposed, named: f.named})
	}
}

// needed returns the CTEs in scope that some nodes read, directly or not.
func (at *site) needed(nodes ...*pg.Node) []*cte {
	read := map[*cte]bool{}
	for pending := list(nodes...).GetItems(); len(pending) > 0; pending = pending[1:] {
		for _, relation := range collect[*pg.RangeVar](pending[0]) {
			if c := at.named[relation]; !read[c] && slices.Contains(at.ctes, c) {
				read[c], pending = true, append(pending, c.query())
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(at.ctes), func(c *cte) bool { return !read[c] })
}

// keepInline lets a CTE be read more often than it was. Postgres folds one with
// a single reader into that, and would otherwise compute all its rows.
func (at *site) keepInline(c *cte) {
	readers := 0
	for _, named := range at.named {
		if named == c {
			readers++
		}
	}
	if expr := c.node.GetCommonTableExpr(); readers == 1 && expr.GetCtematerialized() == pg.CTEMaterialize_CTEMaterializeDefault {
		expr.Ctematerialized = pg.CTEMaterialize_CTEMaterializeNever
	}
}

// withQueries returns some nodes and the queries of the CTEs that they need.
func (at *site) withQueries(nodes ...*pg.Node) *pg.List {
	all := list(nodes...)
	for _, c := range at.needed(nodes...) {
		all.Items = append(all.Items, c.query())
	}
	return all
}

// aliasesIn returns the names that the sources in root bring in.
func aliasesIn(root proto.Message) map[string]bool {
	known := map[string]bool{}
	walk(root, func(node proto.Message) {
		switch n := node.(type) {
		case *pg.Alias:
			known[n.GetAliasname()] = true
		case *pg.RangeVar:
			known[aliasOf(n)] = true
		case *pg.RangeFunction:
			for _, call := range collect[*pg.FuncCall](n) {
				_, name := splitName(call.GetFuncname())
				known[name] = true
			}
		}
	})
	return known
}

// refersOutside reports whether a column in root is qualified by a name that root does not bring in.
func refersOutside(root proto.Message) bool {
	known := aliasesIn(root)
	return slices.ContainsFunc(collect[*pg.ColumnRef](root), func(column *pg.ColumnRef) bool {
		qualifier, _ := splitName(column.GetFields())
		return qualifier != "" && !known[qualifier]
	})
}

// inScope returns a statement for the rows of a SELECT, which reads some of a site's CTEs.
func inScope(query *pg.Node, ctes []*cte) *pg.Node {
	for end := len(ctes); end > 0; {
		clause := ctes[end-1].clause
		with := &pg.WithClause{Recursive: clause.GetRecursive()}
		start := slices.IndexFunc(ctes, func(c *cte) bool { return c.clause == clause })
		for _, c := range ctes[start:end] {
			with.Ctes = append(with.Ctes, c.node)
		}
		from := &pg.RangeSubselect{Subquery: query, Alias: &pg.Alias{Aliasname: "pgsindi_scope"}}
		query = selection(&pg.SelectStmt{
			WithClause: with,
			TargetList: []*pg.Node{pg.MakeResTargetNodeWithVal(pg.MakeColumnRefNode([]*pg.Node{pg.MakeAStarNode()}, 0), 0)},
			FromClause: []*pg.Node{{Node: &pg.Node_RangeSubselect{RangeSubselect: from}}},
		})
		end = start
	}
	return query
}
