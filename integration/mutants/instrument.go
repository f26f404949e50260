//go:build linux

package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/build"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A test binary reads from these which mutant to be, and where to list those that it reaches.
const (
	activeVariable  = "CAPSULE_MUTANT"
	reachedVariable = "CAPSULE_MUTANTS_REACHED"
)

// hookSource is added to each target. The condition is still evaluated, since it
// may do more than check.
const hookSource = `package %s

import (
	"os"
	"strconv"
	"sync/atomic"
)

var (
	mutantActive, _ = strconv.Atoi(os.Getenv(%q))
	mutantList, _   = os.OpenFile(os.Getenv(%q), os.O_WRONLY|os.O_APPEND, 0)
	mutantListed    [%d]atomic.Bool
)

func mutantHook(id int, forced, value bool) bool {
	if id == mutantActive {
		return forced
	}
	if mutantList != nil && value != forced && !mutantListed[id].Swap(true) {
		if _, err := mutantList.WriteString(strconv.Itoa(id) + "\n"); err != nil {
			panic(err)
		}
	}
	return value
}
`

// A mutant is the program with one condition or operand fixed, or one statement removed.
type mutant struct {
	// id counts from 1.
	id  int
	dir string
	// name outlasts edits elsewhere in the file, which position does not.
	name, position string

	reached bool
	// killer is the first test that failed.
	killer string
}

// instrument writes copies of the targets that hold all mutants at once, and
// returns the file that lists them for `go build -overlay`.
func instrument(work string, targets []target) (mutants []*mutant, overlay string, err error) {
	sources := map[string][]byte{}
	for _, t := range targets {
		pkg, err := build.ImportDir(t.dir, 0)
		if err != nil {
			return nil, "", err
		}
		if len(t.files) == 0 {
			t.files = pkg.GoFiles
		}
		for _, name := range t.files {
			path := filepath.Join(t.dir, name)
			source, err := os.ReadFile(path)
			if err != nil {
				return nil, "", err
			}
			if sources[path], mutants, err = rewrite(path, source, mutants); err != nil {
				return nil, "", err
			}
		}
		sources[filepath.Join(t.dir, "mutant_hook.go")] = fmt.Appendf(nil, hookSource, pkg.Name, activeVariable, reachedVariable, len(mutants)+1)
	}
	replace := map[string]string{}
	for path, source := range sources {
		replace[path] = filepath.Join(work, strings.ReplaceAll(path, "/", "_"))
		if err := os.WriteFile(replace[path], source, 0o600); err != nil {
			return nil, "", err
		}
	}
	listing, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return nil, "", err
	}
	overlay = filepath.Join(work, "overlay.json")
	return mutants, overlay, os.WriteFile(overlay, listing, 0o600)
}

// rewriter puts the hook around the checks of one file.
type rewriter struct {
	files   *token.FileSet
	mutants []*mutant
	inserts []insert

	// function is the one being read, and errOrigin the call that last set its err.
	function, errOrigin string
	// names counts the mutants of each name.
	names map[string]int
}

type insert struct {
	offset int
	text   string
}

// rewrite returns source with its hooks, and mutants with those of source.
func rewrite(path string, source []byte, mutants []*mutant) ([]byte, []*mutant, error) {
	r := rewriter{files: token.NewFileSet(), mutants: mutants, names: map[string]int{}}
	file, err := parser.ParseFile(r.files, path, source, parser.SkipObjectResolution)
	if err != nil {
		return nil, nil, err
	}
	for _, declaration := range file.Decls {
		if function, ok := declaration.(*ast.FuncDecl); ok {
			r.function, r.errOrigin = file.Name.Name+".", ""
			if function.Recv != nil {
				r.function += strings.TrimPrefix(types.ExprString(function.Recv.List[0].Type), "*") + "."
			}
			r.function += function.Name.Name
			r.read(function)
		}
	}
	slices.SortStableFunc(r.inserts, func(a, b insert) int { return cmp.Compare(a.offset, b.offset) })
	var out bytes.Buffer
	copied := 0
	for _, in := range r.inserts {
		out.Write(source[copied:in.offset])
		out.WriteString(in.text)
		copied = in.offset
	}
	out.Write(source[copied:])
	return out.Bytes(), r.mutants, nil
}

// read finds the checks in node, in the order of the source.
func (r *rewriter) read(node ast.Node) {
	conditions := map[ast.Node]bool{}
	ast.Inspect(node, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.AssignStmt:
			if call, ok := node.Rhs[0].(*ast.CallExpr); ok && len(node.Rhs) == 1 {
				if slices.ContainsFunc(node.Lhs, func(variable ast.Expr) bool { return types.ExprString(variable) == "err" }) {
					callee := types.ExprString(call.Fun)
					r.errOrigin = strings.TrimPrefix(callee[strings.LastIndex(callee, ")")+1:], ".")
				}
			}
		case *ast.BlockStmt:
			r.readEffects(node.List)
		case *ast.CaseClause:
			r.readEffects(node.Body)
		case *ast.IfStmt:
			conditions[node.Cond] = true
		case *ast.SwitchStmt:
			for _, clause := range node.Body.List {
				for _, condition := range clause.(*ast.CaseClause).List {
					conditions[condition] = node.Tag == nil
				}
			}
		case ast.Expr:
			// Without each of its operands in turn, an || is never true.
			if conditions[node] && operator(node) != token.LOR {
				// What follows "err == nil" is guarded by it, so that check goes by being true.
				r.hook(node, types.ExprString(node) == "err == nil")
			}
			if binary, ok := node.(*ast.BinaryExpr); ok && operator(binary) != token.ILLEGAL {
				for _, operand := range []ast.Expr{binary.X, binary.Y} {
					if operator(operand) != binary.Op {
						r.hook(operand, binary.Op == token.LAND)
					}
				}
			}
		}
		return true
	})
}

// operator returns the && or || at the top of e, or else token.ILLEGAL.
func operator(e ast.Expr) token.Token {
	if binary, ok := ast.Unparen(e).(*ast.BinaryExpr); ok && (binary.Op == token.LAND || binary.Op == token.LOR) {
		return binary.Op
	}
	return token.ILLEGAL
}

// readEffects adds a mutant without each statement that is there for its effect.
func (r *rewriter) readEffects(statements []ast.Stmt) {
	for _, statement := range statements {
		if effect := effectOf(statement); effect != "" {
			id := r.add(statement, effect+" -> removed")
			r.wrap(statement, fmt.Sprintf("if mutantHook(%d, false, true) { ", id), " }")
		}
	}
}

// notRemoved are the calls that a function needs to compile, and those whose
// absence is for the race detector to find.
var notRemoved = regexp.MustCompile(`^panic$|(?i)lock$`)

// effectOf names a call, a loop over a range, or a change to a field or an
// element. It returns "" for any other statement.
func effectOf(statement ast.Stmt) string {
	switch s := statement.(type) {
	case *ast.ExprStmt:
		if call, ok := s.X.(*ast.CallExpr); ok && !notRemoved.MatchString(types.ExprString(call.Fun)) {
			return types.ExprString(call.Fun) + "()"
		}
	case *ast.RangeStmt:
		return "range " + types.ExprString(s.X)
	case *ast.IncDecStmt:
		return types.ExprString(s.X) + s.Tok.String()
	case *ast.AssignStmt:
		for _, changed := range s.Lhs {
			if _, variable := changed.(*ast.Ident); !variable {
				return types.ExprString(changed) + " " + s.Tok.String()
			}
		}
	}
	return ""
}

// hook adds the mutant in which e is always forced.
func (r *rewriter) hook(e ast.Expr, forced bool) {
	text := types.ExprString(e)
	if r.errOrigin != "" && (text == "err != nil" || text == "err == nil") {
		text += " (of " + r.errOrigin + ")"
	}
	id := r.add(e, fmt.Sprintf("%s -> %t", text, forced))
	r.wrap(e, fmt.Sprintf("mutantHook(%d, %t, ", id, forced), ")")
}

func (r *rewriter) add(node ast.Node, change string) (id int) {
	name := r.function + ": " + change
	if r.names[name]++; r.names[name] > 1 {
		name += fmt.Sprintf(" #%d", r.names[name])
	}
	at, id := r.files.Position(node.Pos()), len(r.mutants)+1
	r.mutants = append(r.mutants, &mutant{id: id, dir: filepath.Dir(at.Filename), name: name, position: fmt.Sprintf("%s:%d", at.Filename, at.Line)})
	return id
}

// wrap is called for outer nodes first, so the latest opens last and closes first.
func (r *rewriter) wrap(node ast.Node, before, after string) {
	r.inserts = append(r.inserts, insert{r.files.Position(node.Pos()).Offset, before})
	r.inserts = slices.Insert(r.inserts, 0, insert{r.files.Position(node.End()).Offset, after})
}
