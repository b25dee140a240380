package planner

import (
	"slices"
	"strings"
	"sync"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// parse returns the tree of one statement, or nil on an error.
func parse(sql string) *pg.Node {
	tree, err := pg.Parse(sql)
	if err != nil || len(tree.GetStmts()) != 1 {
		return nil
	}
	return unplaced(tree.GetStmts()[0].GetStmt())
}

// unplaced clears the positions of a tree's tokens, so that equal expressions compare equal.
func unplaced(stmt *pg.Node) *pg.Node {
	walk(stmt, func(node proto.Message) {
		m := node.ProtoReflect()
		if location := m.Descriptor().Fields().ByName("location"); location != nil {
			m.Clear(location)
		}
	})
	return stmt
}

// walk visits root and everything below it, parents first and fields in their order.
func walk(root proto.Message, visit func(proto.Message)) {
	descend(root, func(node proto.Message) bool {
		visit(node)
		return true
	})
}

// descend is a walk that goes below a node only if visit returns true.
func descend(root proto.Message, visit func(proto.Message) bool) {
	m := root.ProtoReflect()
	if _, wrapper := root.(*pg.Node); wrapper {
		if field := m.WhichOneof(m.Descriptor().Oneofs().Get(0)); field != nil {
			descend(m.Get(field).Message().Interface(), visit)
		}
		return
	}
	if !visit(root) {
		return
	}
	fields := m.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		switch {
		case field.Kind() != protoreflect.MessageKind || !m.Has(field):
		case field.IsList():
			list := m.Get(field).List()
			for j := range list.Len() {
				descend(list.Get(j).Message().Interface(), visit)
			}
		default:
			descend(m.Get(field).Message().Interface(), visit)
		}
	}
}

// collect returns the nodes of one type in and below root.
func collect[T proto.Message](root proto.Message) (found []T) {
	walk(root, func(node proto.Message) {
		if match, ok := node.(T); ok {
			found = append(found, match)
		}
	})
	return found
}

// splitName returns the last part of a dotted name and the one before it. A star is "".
func splitName(parts []*pg.Node) (qualifier, name string) {
	for _, part := range parts {
		qualifier, name = name, part.GetString_().GetSval()
	}
	return qualifier, name
}

// quote returns the dotted name of the parts that are not empty.
func quote(parts ...string) string {
	parts = slices.DeleteFunc(parts, func(part string) bool { return part == "" })
	for i, part := range parts {
		parts[i] = `"` + strings.ReplaceAll(part, `"`, `""`) + `"`
	}
	return strings.Join(parts, ".")
}

// atThisLevel is collect without what lies in subqueries.
func atThisLevel[T proto.Message](nodes ...*pg.Node) (found []T) {
	descend(list(nodes...), func(node proto.Message) bool {
		if match, ok := node.(T); ok {
			found = append(found, match)
		}
		_, subquery := node.(*pg.SelectStmt)
		return !subquery
	})
	return found
}

func has[T proto.Message](root proto.Message) bool { return len(collect[T](root)) > 0 }

// list makes one root of the nodes that are not nil.
func list(nodes ...*pg.Node) *pg.List {
	return &pg.List{Items: slices.DeleteFunc(slices.Clone(nodes), func(node *pg.Node) bool { return node == nil })}
}

// conjuncts returns the conditions that must all hold for a WHERE clause to.
func conjuncts(where *pg.Node) (all []*pg.Node) {
	and := where.GetBoolExpr()
	if where != nil && and.GetBoolop() != pg.BoolExprType_AND_EXPR {
		return []*pg.Node{where}
	}
	for _, arg := range and.GetArgs() {
		all = append(all, conjuncts(arg)...)
	}
	return all
}

// and undoes conjuncts.
func and(conditions ...*pg.Node) *pg.Node {
	switch len(conditions) {
	case 0:
		return nil
	case 1:
		return conditions[0]
	}
	return pg.MakeBoolExprNode(pg.BoolExprType_AND_EXPR, conditions, 0)
}

// treeVersion is the version that the deparser wants to find on a tree.
var treeVersion = sync.OnceValue(func() int32 {
	tree, _ := pg.Parse("")
	return tree.GetVersion()
})

// deparse returns the text of a statement, or "" unless that text parses back to the same tree.
func deparse(root *pg.Node) string {
	sql, err := pg.Deparse(&pg.ParseResult{Version: treeVersion(), Stmts: []*pg.RawStmt{{Stmt: root}}})
	if err != nil || len(sql) > maxTwinText || !proto.Equal(parse(sql), root) {
		return ""
	}
	return sql
}

// selection returns a statement of the parts that are set in stmt.
func selection(stmt *pg.SelectStmt) *pg.Node {
	stmt.Op, stmt.LimitOption = pg.SetOperation_SETOP_NONE, pg.LimitOption_LIMIT_OPTION_DEFAULT
	if stmt.GetLimitCount() != nil {
		stmt.LimitOption = pg.LimitOption_LIMIT_OPTION_COUNT
	}
	return &pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: stmt}}
}
