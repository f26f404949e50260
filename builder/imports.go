package builder

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/build"
	"go/parser"
	"go/token"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"capsule.example/capsule/runtime/wire"
)

const (
	noFiles     = "a guest has no files"
	noProcesses = "a guest runs no other program"
	noNetwork   = "a guest has no network but Call.DialTLS and Call.Dial"
)

// unusablePackages says why nothing in a package works in a guest.
var unusablePackages = map[string]string{
	"log/syslog":   noNetwork,
	"net/http/cgi": noProcesses,
	"os/exec":      noProcesses,
	"os/signal":    "a guest gets no signals",
	"os/user":      "a guest has no users",
	"plugin":       "a guest loads no code",
	"runtime/cgo":  "a guest has no C library",
}

// unusableNames lists what cannot work in packages that are otherwise of use.
var unusableNames = []struct{ importPath, names, reason string }{
	{"os", "Chdir Chmod Chown Chtimes CopyFS Create CreateTemp DirFS Link Lstat Mkdir MkdirAll MkdirTemp Open OpenFile " +
		"OpenInRoot OpenRoot Pipe ReadDir ReadFile Readlink Remove RemoveAll Rename Stat Symlink Truncate WriteFile", noFiles},
	{"os", "FindProcess StartProcess", noProcesses},
	{"io/ioutil", "ReadDir ReadFile TempDir TempFile WriteFile", noFiles},
	{"path/filepath", "EvalSymlinks Glob Walk WalkDir", noFiles},
	{"syscall", "Creat Open Openat", noFiles},
	{"syscall", "Exec ForkExec StartProcess", noProcesses},
	{"syscall", "Socket", noNetwork},
	{"crypto/x509", "SystemCertPool", noFiles},
	{"crypto/tls", "LoadX509KeyPair", noFiles},
	{"crypto/tls", "Dial DialWithDialer Listen", noNetwork},
	{"net", "Dial DialIP DialTCP DialTimeout DialUDP DialUnix Listen ListenIP ListenPacket ListenTCP ListenUDP ListenUnix " +
		"LookupAddr LookupCNAME LookupHost LookupIP LookupMX LookupNS LookupSRV LookupTXT", noNetwork},
	{"net/http", "Get Head ListenAndServe ListenAndServeTLS Post PostForm", noNetwork},
	{"net/smtp", "Dial SendMail", noNetwork},
}

// listedPackage is a part of what `go list` says of a package.
type listedPackage struct {
	ImportPath string
	Dir        string
	Standard   bool
	GoFiles    []string
	Imports    []string
}

// checkImports names all that the layer or its dependencies use in vain. It
// saves a surprise at run time, and is no sandbox.
func checkImports(ctx context.Context, tools *toolchain, dir string, w *workspace) error {
	listing, err := tools.run(ctx, dir, guestProgram.system, "list", "-e", "-deps", "-json=ImportPath,Dir,Standard,GoFiles,Imports", "--", w.layer)
	if err != nil {
		return err
	}
	packages := map[string]listedPackage{}
	for decoder := json.NewDecoder(bytes.NewReader(listing)); decoder.More(); {
		var p listedPackage
		if err := decoder.Decode(&p); err != nil {
			return fmt.Errorf("reading the output of go list: %w", err)
		}
		packages[p.ImportPath] = p
	}

	var problems []string
	for queue := []string{w.layer}; len(queue) > 0; queue = queue[1:] {
		p := packages[queue[0]]
		delete(packages, queue[0])
		if p.Dir != "" && !p.Standard && !strings.HasPrefix(p.ImportPath, capsuleModule+"/runtime/") {
			problems = append(problems, p.problems()...)
			queue = append(queue, p.Imports...)
		}
	}
	if len(problems) == 0 {
		return nil
	}
	return wire.Errorf(wire.Invalid, "the data layer %q uses what cannot work in a guest:\n  %s", w.source, strings.Join(problems, "\n  ")).
		WithHint("keep files in the owner's data or in go:embed, state in a layer.Table, and connect from a layer.Proxy method")
}

func (p listedPackage) problems() (problems []string) {
	if file, needed := p.needsCgo(); needed {
		problems = append(problems, fmt.Sprintf(`%s imports "C" (%s): a guest has no cgo`, p.ImportPath, file))
	}
	positions := token.NewFileSet()
	for _, name := range p.GoFiles {
		file, err := parser.ParseFile(positions, filepath.Join(p.Dir, name), nil, 0)
		if err != nil {
			continue // the compiler reports it
		}
		findUnusable(file, func(at token.Pos, what, reason string) {
			problems = append(problems, fmt.Sprintf("%s %s (%s:%d): %s", p.ImportPath, what, name, positions.Position(at).Line, reason))
		})
	}
	return problems
}

// needsCgo finds a file that uses cgo in a package that has no files for doing without.
func (p listedPackage) needsCgo() (file string, needed bool) {
	withCgo := build.Context{
		GOOS: guestProgram.system.os, GOARCH: guestProgram.system.arch,
		Compiler: "gc", CgoEnabled: true, ReleaseTags: build.Default.ReleaseTags,
	}
	parsed, _ := withCgo.ImportDir(p.Dir, 0) // the compiler reports what is wrong
	hasFallback := slices.ContainsFunc(p.GoFiles, func(name string) bool { return slices.Contains(parsed.IgnoredGoFiles, name) })
	if len(parsed.CgoFiles) == 0 || hasFallback {
		return "", false
	}
	return parsed.CgoFiles[0], true
}

func findUnusable(file *ast.File, report func(at token.Pos, what, reason string)) {
	imported := map[string]string{}
	for _, spec := range file.Imports {
		importPath, _ := strconv.Unquote(spec.Path.Value) // the parser has checked it
		if reason, unusable := unusablePackages[importPath]; unusable {
			report(spec.Pos(), "imports "+importPath, reason)
		}
		if spec.Name != nil {
			imported[spec.Name.Name] = importPath
		} else {
			imported[path.Base(importPath)] = importPath
		}
	}
	for node := range ast.Preorder(file) {
		selector, isSelector := node.(*ast.SelectorExpr)
		if !isSelector {
			continue
		}
		// A name that the parser resolved is a variable that hides the import.
		qualifier, isName := selector.X.(*ast.Ident)
		if !isName || qualifier.Obj != nil {
			continue
		}
		for _, unusable := range unusableNames {
			if unusable.importPath == imported[qualifier.Name] && slices.Contains(strings.Fields(unusable.names), selector.Sel.Name) {
				report(selector.Pos(), "uses "+unusable.importPath+"."+selector.Sel.Name, unusable.reason)
			}
		}
	}
}
