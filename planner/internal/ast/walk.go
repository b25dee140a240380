package ast

import (
	"reflect"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// The functions here use Go's reflection on the exported fields of the generated
// structs. Protobuf's own Equal and Clone are many times slower on these trees,
// because every node is wrapped in a pg.Node with over 250 alternatives.

// Steps is nil except in tests, which use it to count the nodes that the planner visits.
var Steps *int

func step() {
	if Steps != nil {
		*Steps++
	}
}

// Walk visits root and the nodes below it, parents first, but not the pg.Node
// that wraps each. It skips the children of a node for which visit returns false.
func Walk(root proto.Message, visit func(proto.Message) bool) { walk(reflect.ValueOf(root), visit) }

func walk(v reflect.Value, visit func(proto.Message) bool) {
	switch v.Kind() {
	case reflect.Interface:
		walk(v.Elem(), visit)
	case reflect.Slice:
		for i := range v.Len() {
			walk(v.Index(i), visit)
		}
	case reflect.Pointer:
		if node := nodeOf(v); v.IsNil() || node != nil && !visit(node) {
			return
		}
		v = v.Elem()
		for i := range v.NumField() {
			if field := v.Field(i); field.CanSet() {
				walk(field, visit)
			}
		}
	}
}

// nodeOf returns the node that a pointer points to, or nil for a wrapper or a nil pointer.
func nodeOf(pointer reflect.Value) proto.Message {
	if pointer.IsNil() {
		return nil
	}
	node, _ := pointer.Interface().(proto.Message)
	if _, wrapper := node.(*pg.Node); wrapper || node == nil {
		return nil
	}
	step()
	return node
}

// All returns the nodes of type T in and below root.
func All[T proto.Message](root proto.Message) []T { return find[T](root, true) }

// OutsideSubqueries returns the nodes of type T in and below nodes, except those inside a SELECT.
func OutsideSubqueries[T proto.Message](nodes ...*pg.Node) []T {
	return find[T](&pg.List{Items: nodes}, false)
}

func find[T proto.Message](root proto.Message, inSubqueries bool) (found []T) {
	Walk(root, func(node proto.Message) bool {
		if match, ok := node.(T); ok {
			found = append(found, match)
		}
		_, subquery := node.(*pg.SelectStmt)
		return inSubqueries || !subquery
	})
	return found
}

// Has reports whether there is a node of type T in or below root.
func Has[T proto.Message](root proto.Message) (found bool) {
	Walk(root, func(node proto.Message) bool {
		_, match := node.(T)
		found = found || match
		return !found
	})
	return found
}

// Size measures what a tree costs to print, to keep, and for Postgres to plan. It is the sum of OwnSize over the nodes.
func Size(root proto.Message) (size int) {
	Walk(root, func(node proto.Message) bool {
		size += OwnSize(node)
		return true
	})
	return size
}

// OwnSize is one for a node, plus one for each 128 bytes of a constant, or for each value of a folded list.
func OwnSize(node proto.Message) int {
	constant, _ := node.(*pg.A_Const)
	if values, ok := FoldedText(constant); ok {
		return 1 + strings.Count(values, ",")
	}
	return 1 + (len(constant.GetSval().GetSval())+len(constant.GetFval().GetFval())+len(constant.GetBsval().GetBsval()))/128
}

// Equal reports whether two trees are the same.
func Equal(a, b proto.Message) bool { return equal(reflect.ValueOf(a), reflect.ValueOf(b), nil) }

// EqualButForParams reports whether two trees are the same except for the
// numbers of their parameters, and returns the numbers that differ, in pairs.
func EqualButForParams(a, b proto.Message) (pairs [][2]int, ok bool) {
	ok = equal(reflect.ValueOf(a), reflect.ValueOf(b), &pairs)
	return pairs, ok
}

func equal(a, b reflect.Value, pairs *[][2]int) bool {
	switch a.Kind() {
	case reflect.Slice:
		same := a.Len() == b.Len()
		for i := 0; same && i < a.Len(); i++ {
			same = equal(a.Index(i), b.Index(i), pairs)
		}
		return same
	case reflect.Interface, reflect.Pointer:
		if a.IsNil() || b.IsNil() || a.Type() != b.Type() {
			return a.IsNil() && b.IsNil()
		}
	default:
		return a.Equal(b)
	}
	if a.Kind() == reflect.Interface {
		return equal(a.Elem(), b.Elem(), pairs)
	}
	if param, ok := nodeOf(a).(*pg.ParamRef); ok && pairs != nil {
		if other := b.Interface().(*pg.ParamRef); other.GetNumber() != param.GetNumber() {
			*pairs = append(*pairs, [2]int{int(param.GetNumber()), int(other.GetNumber())})
		}
		return true
	}
	a, b = a.Elem(), b.Elem()
	for i := range a.NumField() {
		if field := a.Field(i); field.CanSet() && !equal(field, b.Field(i), pairs) {
			return false
		}
	}
	return true
}

// Shallow returns a copy of a node that shares its children.
func Shallow[T proto.Message](node T) T { return shallow(reflect.ValueOf(node)).Interface().(T) }

func shallow(pointer reflect.Value) reflect.Value {
	from, to := pointer.Elem(), reflect.New(pointer.Type().Elem())
	for i := range from.NumField() {
		if field := from.Field(i); field.CanSet() {
			to.Elem().Field(i).Set(field)
		}
	}
	return to
}

// Replace returns a tree in which each node is replaced by the result of with,
// unless that is nil. It goes on into the children of a replacement, which must
// have the type of the node that it replaces. Unchanged parts are shared with root.
func Replace[T proto.Message](root T, with func(proto.Message) proto.Message) T {
	result, _ := replace(reflect.ValueOf(root), with)
	return result.Interface().(T)
}

func replace(v reflect.Value, with func(proto.Message) proto.Message) (result reflect.Value, changed bool) {
	switch result = v; {
	case v.Kind() == reflect.Interface:
		return replace(v.Elem(), with)
	case v.Kind() == reflect.Slice:
		for i := range v.Len() {
			if item, ok := replace(v.Index(i), with); ok {
				if !changed {
					result, changed = reflect.AppendSlice(reflect.Zero(v.Type()), v), true
				}
				result.Index(i).Set(item)
			}
		}
	case v.Kind() == reflect.Pointer && !v.IsNil():
		if node := nodeOf(v); node != nil {
			if replacement := with(node); replacement != nil {
				result, changed = shallow(reflect.ValueOf(replacement)), true
			}
		}
		for i := range result.Elem().NumField() {
			if field := result.Elem().Field(i); !field.CanSet() {
				continue
			} else if child, ok := replace(field, with); ok {
				if !changed {
					result, changed = shallow(v), true
				}
				result.Elem().Field(i).Set(child)
			}
		}
	}
	return result, changed
}
