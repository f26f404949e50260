package contract

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

var supported = []string{"client", "policies", "runtime/layer", "runtime/layer/layertest"}

var addAPI = flag.Bool("add-api", false, "add new names to testdata/api.txt")

func TestTheSupportedAPIIsAsListed(t *testing.T) {
	const path = "testdata/api.txt"
	listed := strings.FieldsFunc(string(must(os.ReadFile(path))), func(r rune) bool { return r == '\n' || r == '\r' })
	present := presentAPI()
	for _, line := range listed {
		if !present[line] {
			t.Errorf("gone or changed, which breaks programs: %s", line)
		}
		delete(present, line)
	}
	added := slices.Sorted(maps.Keys(present))
	if *addAPI {
		if err := os.WriteFile(path, []byte(strings.Join(slices.Sorted(slices.Values(append(listed, added...))), "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if len(added) > 0 {
		t.Errorf("new, and to be kept for good once listed with -add-api:\n%s", strings.Join(added, "\n"))
	}
}

// listing has a line for each exported name of the supported packages, and of
// the types elsewhere in this module that those lead to.
type listing struct {
	lines map[string]bool
	seen  map[types.Object]bool
	// load imports a package whole. Another's export data has only the names that it uses.
	load func(path string) *types.Package
}

func presentAPI() map[string]bool {
	list := exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}")
	list.Stderr = os.Stderr
	for _, name := range supported {
		list.Args = append(list.Args, module+"/"+name)
	}
	exports := map[string]string{}
	for line := range strings.Lines(string(must(list.Output()))) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	l := listing{map[string]bool{}, map[types.Object]bool{}, func(path string) *types.Package { return must(compiled.Import(path)) }}
	for _, name := range supported {
		scope := l.load(module + "/" + name).Scope()
		for _, name := range scope.Names() {
			l.declare(scope.Lookup(name))
		}
	}
	// The errors of layertest have this type, which no signature shows.
	l.declare(l.load(module + "/runtime/wire").Scope().Lookup("Error"))
	return l.lines
}

func (l listing) add(format string, args ...any) { l.lines[fmt.Sprintf(format, args...)] = true }

func (l listing) declare(object types.Object) {
	if l.seen[object] || !object.Exported() || !strings.HasPrefix(object.Pkg().Path(), module) {
		return
	}
	l.seen[object] = true
	name := object.Pkg().Name() + "." + object.Name()
	switch object := object.(type) {
	case *types.Const:
		l.add("%s const %s", name, l.text(object.Type()))
	case *types.Var:
		l.add("%s var %s", name, l.text(object.Type()))
	case *types.Func:
		l.add("%s %s", name, l.text(object.Type()))
	case *types.TypeName:
		if object.IsAlias() {
			l.add("%s type = %s", name, l.text(types.Unalias(object.Type())))
		} else {
			l.declareType(name, object.Type().(*types.Named))
		}
	}
}

func (l listing) declareType(name string, named *types.Named) {
	if structure, isStruct := named.Underlying().(*types.Struct); isStruct {
		l.add("%s type%s struct", name, l.typeParameters(named.TypeParams()))
		for field := range structure.Fields() {
			if field.Exported() {
				l.add("%s.%s field %s", name, field.Name(), l.text(field.Type()))
			}
		}
	} else {
		l.add("%s type%s %s", name, l.typeParameters(named.TypeParams()), l.text(named.Underlying()))
	}
	ofValue := types.NewMethodSet(named)
	for selection := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		if method := selection.Obj(); method.Exported() {
			kind := "method"
			if ofValue.Lookup(method.Pkg(), method.Name()) == nil {
				kind = "pointer method"
			}
			l.add("%s.%s %s %s", name, method.Name(), kind, l.text(method.Type()))
		}
	}
	scope := l.load(named.Obj().Pkg().Path()).Scope()
	for _, name := range scope.Names() {
		if constant, ok := scope.Lookup(name).(*types.Const); ok && types.Identical(constant.Type(), named) {
			l.declare(constant)
		}
	}
}

// text spells a type without the names of parameters, and declares what it names.
func (l listing) text(t types.Type) string {
	switch t := t.(type) {
	case *types.Alias:
		l.declareUnlessInternal(t.Obj())
	case *types.Named:
		l.declareUnlessInternal(t.Obj())
		for argument := range t.TypeArgs().Types() {
			l.text(argument)
		}
	case *types.Map:
		return fmt.Sprintf("map[%s]%s", l.text(t.Key()), l.text(t.Elem()))
	case interface{ Elem() types.Type }:
		l.text(t.Elem())
	case *types.Signature:
		text := "func" + l.typeParameters(t.TypeParams()) + l.tuple(t.Params(), t.Variadic())
		if t.Results().Len() > 0 {
			text += " " + l.tuple(t.Results(), false)
		}
		return text
	}
	return types.TypeString(t, (*types.Package).Name)
}

// No outside program can name a type of an internal package.
func (l listing) declareUnlessInternal(name *types.TypeName) {
	if name.Pkg() != nil && !strings.Contains(name.Pkg().Path(), "/internal/") {
		l.declare(name)
	}
}

func (l listing) tuple(variables *types.Tuple, variadic bool) string {
	var parts []string
	for variable := range variables.Variables() {
		parts = append(parts, l.text(variable.Type()))
	}
	if variadic {
		parts[len(parts)-1] = strings.Replace(parts[len(parts)-1], "[]", "...", 1)
	}
	return "(" + strings.Join(parts, ", ") + ")"
}

func (l listing) typeParameters(list *types.TypeParamList) string {
	var parts []string
	for parameter := range list.TypeParams() {
		parts = append(parts, parameter.String()+" "+l.text(parameter.Constraint()))
	}
	if parts == nil {
		return ""
	}
	return "[" + strings.Join(parts, ", ") + "]"
}
