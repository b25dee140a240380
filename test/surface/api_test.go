package surface

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/pgsindi/pgsindi/"

// libraries are the packages that other modules may import.
var libraries = []string{"index", "pgwire", "planner", "simd", "sql"}

// unstable reports whether an exported name of a library is promised to nobody. Package simd
// exports its kernels only so that package index can call them.
func unstable(name string) bool {
	return strings.HasPrefix(name, "simd.") && name != "simd.Kernel" && name != "simd.Err"
}

func TestGoAPI(t *testing.T) {
	t.Parallel()
	list := exec.Command("go", "list", raceFlag(), "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}")
	for _, library := range libraries {
		list.Args = append(list.Args, module+library)
	}
	list.Dir, list.Stderr = *source, os.Stderr
	output, err := list.Output()
	must(t, err)
	exportFiles := map[string]string{}
	for line := range strings.Lines(string(output)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exportFiles[path] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exportFiles[path]) })
	var packages []*types.Package
	for _, library := range libraries {
		loaded, err := loader.Import(module + library)
		must(t, err)
		packages = append(packages, loaded)
	}
	check(t, "api", describeAPI(packages, released(t, "api")))
}

// An api collects the facts that a program can rely on when it imports some packages.
type api struct {
	facts
	// names has the one name under which each of the module's types is described.
	names map[*types.TypeName]string
	// pending are the types that have a name and are still to be described.
	pending []*types.Named
}

// describeAPI describes the exported declarations of the packages. A type that has several names is
// described under the one that the released facts use. So it may be renamed or moved, if an alias stays.
func describeAPI(packages []*types.Package, released facts) facts {
	a := api{names: map[*types.TypeName]string{}}
	var exported []types.Object
	for _, p := range packages {
		for _, name := range p.Scope().Names() {
			if object := p.Scope().Lookup(name); object.Exported() && !unstable(nameOf(object)) {
				exported = append(exported, object)
			}
		}
	}
	wasReleased := func(object types.Object) bool {
		return slices.ContainsFunc(released, func(fact string) bool { return strings.HasPrefix(fact, nameOf(object)+" is a type") })
	}
	isDefinition := func(object types.Object) bool { return !object.(*types.TypeName).IsAlias() }
	isAny := func(types.Object) bool { return true }
	for _, preferred := range []func(types.Object) bool{wasReleased, isDefinition, isAny} {
		for _, object := range exported {
			_, isType := object.(*types.TypeName)
			if named, ok := types.Unalias(object.Type()).(*types.Named); ok && isType && named.TypeArgs() == nil && preferred(object) {
				a.nameType(named, nameOf(object))
			}
		}
	}

	for _, object := range exported {
		name, typ := nameOf(object), a.format(object.Type())
		switch object := object.(type) {
		case *types.Const:
			a.add("%s is a constant: %s = %s", name, typ, object.Val().ExactString())
		case *types.Var:
			a.add("%s is a variable: %s", name, typ)
		case *types.Func:
			a.add("%s is a function: %s", name, typ)
		case *types.TypeName:
			if typ != name {
				a.add("%s is an alias: %s", name, typ)
			}
		}
	}
	for i := 0; i < len(a.pending); i++ { // describing a type can add others
		a.describeType(a.pending[i])
	}
	return a.facts
}

func nameOf(object types.Object) string {
	if object.Pkg() == nil {
		return object.Name()
	}
	return strings.TrimPrefix(object.Pkg().Path(), module) + "." + object.Name()
}

// nameType gives a type of this module a name, unless it has one, and returns the name to use for it.
func (a *api) nameType(named *types.Named, name string) string {
	object := named.Obj()
	if object.Pkg() == nil || !strings.HasPrefix(object.Pkg().Path(), module) {
		return nameOf(object)
	}
	if a.names[object] == "" {
		a.names[object] = name
		a.pending = append(a.pending, named.Origin())
	}
	return a.names[object]
}

func (a *api) describeType(named *types.Named) {
	name := a.names[named.Obj()]
	definition := a.format(named.Underlying())
	switch underlying := named.Underlying().(type) {
	case *types.Struct:
		definition = "struct" // it may gain fields
		a.describeFields(name, named)
	case *types.Interface:
		// An interface that others can implement may not gain a method, so its definition stays whole.
		if slices.ContainsFunc(slices.Collect(underlying.Methods()), func(method *types.Func) bool { return !method.Exported() }) {
			definition = "sealed interface"
		}
	}
	a.add("%s is a type: %s%s", name, a.formatTypeParams(named.TypeParams()), definition)
	if types.Comparable(named) {
		a.add("%s is comparable", name)
	}
	for receiver, typ := range map[string]types.Type{"value": named, "pointer": types.NewPointer(named)} {
		for method := range types.NewMethodSet(typ).Methods() {
			if method.Obj().Exported() {
				a.add("%s.%s is a method of the %s: %s", name, method.Obj().Name(), receiver, a.format(method.Type()))
			}
		}
	}
}

// describeFields describes the exported fields of a struct, including those of the structs that it embeds.
func (a *api) describeFields(name string, named *types.Named) {
	visited := map[*types.Struct]bool{}
	var visit func(types.Type, string)
	visit = func(typ types.Type, kind string) {
		if pointer, ok := typ.Underlying().(*types.Pointer); ok {
			typ = pointer.Elem()
		}
		fields, ok := typ.Underlying().(*types.Struct)
		if !ok || visited[fields] {
			return
		}
		visited[fields] = true
		for field := range fields.Fields() {
			if selected, _, _ := types.LookupFieldOrMethod(named, true, nil, field.Name()); field.Exported() && selected == field {
				a.add("%s.%s is a %s: %s", name, field.Name(), kind, a.format(field.Type()))
			}
			if field.Embedded() {
				visit(field.Type(), "promoted field")
			}
		}
	}
	visit(named, "field")
}

// format writes a type as Go does, but without the names of parameters, which may change.
func (a *api) format(typ types.Type) string {
	switch typ := types.Unalias(typ).(type) {
	case *types.Named:
		name := a.nameType(typ, nameOf(typ.Obj()))
		if typ.TypeArgs() != nil {
			name += "[" + join(slices.Collect(typ.TypeArgs().Types()), a.format) + "]"
		}
		return name
	case *types.Basic:
		return types.Typ[typ.Kind()].String() // byte is uint8
	case *types.TypeParam:
		return fmt.Sprint("T", typ.Index())
	case *types.Pointer:
		return "*" + a.format(typ.Elem())
	case *types.Slice:
		return "[]" + a.format(typ.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", typ.Len(), a.format(typ.Elem()))
	case *types.Map:
		return fmt.Sprintf("map[%s]%s", a.format(typ.Key()), a.format(typ.Elem()))
	case *types.Chan:
		return map[types.ChanDir]string{types.SendRecv: "chan ", types.SendOnly: "chan<- ", types.RecvOnly: "<-chan "}[typ.Dir()] + a.format(typ.Elem())
	case *types.Signature:
		typeOf := func(v *types.Var) string { return a.format(v.Type()) }
		params := join(slices.Collect(typ.Params().Variables()), typeOf)
		if typ.Variadic() {
			params += "..."
		}
		signature := fmt.Sprintf("func%s(%s) (%s)", a.formatTypeParams(typ.TypeParams()), params, join(slices.Collect(typ.Results().Variables()), typeOf))
		return strings.TrimSuffix(signature, " ()")
	case *types.Interface:
		if typ.IsMethodSet() {
			return "interface{" + join(slices.Collect(typ.Methods()), func(method *types.Func) string {
				if !method.Exported() {
					return "unexported"
				}
				return method.Name() + " " + a.format(method.Type())
			}) + "}"
		}
	}
	return typ.String()
}

func (a *api) formatTypeParams(params *types.TypeParamList) string {
	if params == nil {
		return ""
	}
	return "[" + join(slices.Collect(params.TypeParams()), func(param *types.TypeParam) string { return a.format(param.Constraint()) }) + "]"
}

func join[T any](items []T, format func(T) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = format(item)
	}
	return strings.Join(texts, ", ")
}

func TestOnlyIncompatibleChangesOfTheAPIFail(t *testing.T) {
	t.Parallel()
	describe := func(declarations string, released facts) facts {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "", "package p; "+declarations, 0)
		must(t, err)
		checked, err := new(types.Config).Check(module+"p", files, []*ast.File{file}, nil)
		must(t, err)
		return describeAPI([]*types.Package{checked}, released)
	}
	for _, change := range []struct {
		before, after string
		breaks        bool
	}{
		{"func F(a int) {}", "func F(b int) {}; func G() {}", false},
		{"type T struct{ A int }", "type T struct{ b, A, C int }; func (T) M() {}", false},
		{"type T int; func (*T) M() {}", "type T int; func (T) M() {}", false},
		{"type T int; func F(T) {}", "type A int; type T = A; func F(A) {}", false},
		{"type I interface{ A(); a() }", "type I interface{ A(); B(); b() }", false},
		{"func F[A any](A, byte) {}", "func F[B any](B, uint8) {}", false},

		{"func F() {}", "", true},
		{"func F(int) {}", "func F(int64) {}", true},
		{"func F(int) {}", "func F(int, ...int) {}", true},
		{"func F([]int) {}", "func F(...int) {}", true},
		{"func F() (n int) { return }", "func F() (n int, err error) { return }", true},
		{"func F[T any](T) {}", "func F[T comparable](T) {}", true},
		{"var V func()", "func V() {}", true},
		{"var V chan int", "var V <-chan int", true},
		{"const C = 1", "const C = 2", true},
		{"const C = 1", "const C int = 1", true},
		{"type T int", "type T uint", true},
		{"type T = int", "type T int", true},
		{"type T int; type U int", "type T int; type U = T", true},
		{"type T struct{ A int }", "type T struct{ B int }", true},
		{"type T struct{ A int }", "type T struct{ A int; b []int }", true},
		{"type T struct{ A int }", "type T struct{ e }; type e struct{ A int }", true},
		{"type T struct{ *e }; type e struct{ A int }", "type T struct{ *e }; type e struct{}", true},
		{"type T int; func (T) M() {}", "type T int; func (*T) M() {}", true},
		{"type I interface{ A() }", "type I interface{ A(); B() }", true},
		{"type I interface{ A() }", "type I interface{ A(); b() }", true},
		{"type I interface{ A(); a() }", "type I interface{ a() }", true},
		{"var V t; type t int; func (t) M() {}", "var V t; type t int", true},
	} {
		before := describe(change.before, nil)
		if missing := before.missingFrom(describe(change.after, before)); (len(missing) > 0) != change.breaks {
			t.Errorf("from %q to %q: the facts that went missing are %q", change.before, change.after, missing)
		}
	}
}
