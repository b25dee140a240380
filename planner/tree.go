package planner

import (
	"slices"
	"strings"
	"sync"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// parse returns the tree of one statement, without the positions of its
// tokens, so that equal expressions compare equal. It returns nil on an error.
func parse(sql string) *pg.Node {
	tree, err := pg.Parse(sql)
	if err != nil || len(tree.GetStmts()) != 1 {
		return nil
	}
	stmt := tree.GetStmts()[0].GetStmt()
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

// conjuncts returns the conditions that must all hold for a WHERE clause to.
func conjuncts(where *pg.Node) []*pg.Node {
	if where == nil {
		return nil
	}
	if and := where.GetBoolExpr(); and.GetBoolop() == pg.BoolExprType_AND_EXPR {
		return and.GetArgs()
	}
	return []*pg.Node{where}
}

// treeVersion is the version that the deparser wants to find on a tree.
var treeVersion = sync.OnceValue(func() int32 {
	tree, _ := pg.Parse("")
	return tree.GetVersion()
})
