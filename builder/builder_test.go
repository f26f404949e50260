package builder

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"time"

	"capsule.example/capsule/images"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

func TestBuiltinImage(t *testing.T) {
	t.Chdir(write(t, t.TempDir(), map[string]string{"echo/decoy.go": "package decoy"}))
	built := mustBuild(t, shared, "echo")
	t.Logf("echo has %d bytes", len(built.File))
	if built.Measurement != sha256.Sum256(built.File) || !sameManifest(built.Manifest, images.Builtin["echo"].Manifest()) {
		t.Errorf("got measurement %s and manifest %+v", built.Measurement, built.Manifest)
	}

	check(t, os.WriteFile("copy.img", built.File, 0o600))
	if !reflect.DeepEqual(mustBuild(t, shared, "copy.img"), built) {
		t.Error("the image reads differently from a file")
	}
	manifest, err := shared.Describe(t.Context(), "copy.img")
	if err != nil || !sameManifest(manifest, built.Manifest) {
		t.Errorf("described as %+v, %v", manifest, err)
	}
	_, err = shared.Rebuild(t.Context(), "copy.img")
	wantError(t, err, wire.Invalid, "not the source")
	_, err = image.Inspect(built.File[:len(built.File)/2])
	wantError(t, err, wire.Invalid, "not a capsule image")
}

func TestFolderImage(t *testing.T) {
	root := t.TempDir()
	source := writeProject(t, root, "../helper")
	before, err := withoutTests(os.DirFS(root))
	check(t, err)

	built := mustBuild(t, shared, source)
	if _, found := built.Manifest.Method("Ping"); !found || built.Manifest.Layer != "vault" {
		t.Errorf("got manifest %+v", built.Manifest)
	}
	check(t, shared.Validate(t.Context(), source, []byte(`{"secret": "fine"}`)))
	wantError(t, shared.Validate(t.Context(), source, []byte(`{"secret": "password"}`)), wire.Invalid, "too weak")
	after, err := withoutTests(os.DirFS(root))
	check(t, err)
	if before.digest() != after.digest() {
		t.Error("the user's files changed")
	}

	write(t, root, map[string]string{"shop/util/util.go": "package util\nconst Word = \"short\"\n"})
	if mustBuild(t, shared, source).Measurement == built.Measurement {
		t.Error("a change in an imported package left the measurement as it was")
	}

	// Of an image file, only the fields are known.
	file := filepath.Join(write(t, t.TempDir(), map[string]string{"vault.img": string(built.File)}), "vault.img")
	check(t, shared.Validate(t.Context(), file, []byte(`{"secret": "password", "other": null}`)))
	for data, want := range map[string]string{`{}`: `lacks "secret"`, `{"secret": "", "other": 1}`: `has "other"`, `[4111`: "not a JSON object"} {
		wantError(t, shared.Validate(t.Context(), file, []byte(data)), wire.Invalid, want)
	}
}

func TestFolderOfACheckoutIsBuiltAsItLies(t *testing.T) {
	root := write(t, t.TempDir(), map[string]string{"go.mod": "module " + capsuleModule, "images/echo/other.go": layerWith("", "")})
	manifest, err := shared.Describe(t.Context(), filepath.Join(root, "images", "echo"))
	if err != nil || manifest.Layer != "vault" {
		t.Errorf("got %+v, %v", manifest, err)
	}
}

func TestEmbeddedTestsAreLeftOut(t *testing.T) {
	files, err := withoutTests(fstest.MapFS{"a/a.go": {}, "a/a_test.go": {}, "a/testdata/b.go": {}})
	if _, kept := files["a/a.go"]; err != nil || !kept || len(files) != 1 {
		t.Errorf("got %v, %v", files, err)
	}
}

func TestCache(t *testing.T) {
	dir := t.TempDir()
	var results [4]*Image
	var group sync.WaitGroup
	builders := []*Builder{New(dir), New(dir)}
	for i := range results {
		group.Go(func() {
			var err error
			if results[i], err = builders[i%2].Build(t.Context(), "echo"); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	for _, result := range results {
		if result == nil || result.Measurement != results[0].Measurement {
			t.Fatal("concurrent builds disagree")
		}
	}

	cannotCompile := New(dir)
	tools, err := cannotCompile.findToolchain(t.Context())
	check(t, err)
	tools.program = filepath.Join(dir, "no-such-go")
	if mustBuild(t, cannotCompile, "echo").Measurement != results[0].Measurement {
		t.Error("the cached image differs")
	}
	tools.version += "-other"
	if _, err := cannotCompile.Build(t.Context(), "echo"); err == nil {
		t.Error("another version of Go got the cached image")
	}

	entries, err := filepath.Glob(filepath.Join(dir, programsDir, "*", "*"))
	if err != nil || len(entries) != 1 {
		t.Fatalf("the cache holds %v, %v", entries, err)
	}
	damaged, err := os.ReadFile(entries[0])
	check(t, err)
	damaged[len(damaged)/2]++
	check(t, os.WriteFile(entries[0], damaged, 0o600))
	abandoned, err := builders[0].cache.workDir()
	check(t, err)
	check(t, os.Chtimes(abandoned, time.Time{}, time.Now().Add(-2*workLifetime)))
	if mustBuild(t, builders[0], "echo").Measurement != results[0].Measurement {
		t.Error("a damaged entry was used")
	}
	if left, _ := os.ReadDir(filepath.Join(dir, workDirs)); len(left) != 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestWithoutGo(t *testing.T) {
	built := mustBuild(t, shared, "echo")
	t.Setenv("PATH", "")
	_, err := New(t.TempDir()).Build(t.Context(), "echo")
	wantError(t, err, wire.Failed, "needs Go", "install Go 1.")

	for _, place := range []string{"share/capsule/images/echo.img", "bin/images/echo.img"} {
		root := write(t, t.TempDir(), map[string]string{"bin/capsule": "", place: string(built.File)})
		link := filepath.Join(t.TempDir(), "capsule")
		check(t, os.Symlink(filepath.Join(root, "bin", "capsule"), link))
		b := New(t.TempDir())
		b.prebuiltDirs = prebuiltDirs(link)
		if mustBuild(t, b, "echo").Measurement != built.Measurement {
			t.Errorf("%s was not used", place)
		}
		_, err := b.Describe(t.Context(), "echo")
		check(t, errors.Join(err, b.Validate(t.Context(), "echo", []byte("{}"))))
		wantError(t, b.Validate(t.Context(), "echo", []byte(`{"x": 1}`)), wire.Invalid, `"x"`)
		_, err = b.Rebuild(t.Context(), "echo")
		wantError(t, err, wire.Failed, "needs Go")

		write(t, root, map[string]string{place: string(bytes.ReplaceAll(built.File, []byte(`"layer":"echo"`), []byte(`"layer":"ohce"`)))})
		_, err = b.Build(t.Context(), "echo")
		wantError(t, err, wire.Failed, "not the echo image", "install capsule again")
	}
}

func TestCancelledBuild(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := New(t.TempDir()).Build(ctx, "echo"); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestBadSources(t *testing.T) {
	_, err := shared.Build(t.Context(), "ecko")
	wantError(t, err, wire.Invalid, `"ecko"`, "echo")
	_, err = shared.Build(t.Context(), os.DevNull)
	wantError(t, err, wire.Invalid, "not a regular file")

	for want, files := range map[string]map[string]string{
		"holds no Go package":                  {"a_test.go": "package a"},
		"unknown directive":                    {"a.go": "package a", "go.mod": "modul a"},
		"var Layer = ":                         {"a.go": "package a"},
		"other than main":                      {"a.go": "package main\nfunc main() {}"},
		"DIR/a.go:2:9: undefined: nope":        {"a.go": "package a\nvar _ = nope"},
		"go mod tidy":                          {"a.go": layerWith(`_ "example.com/absent"`, "")},
		`imports "` + capsuleModule + `/layr"`: {"a.go": layerWith(`_ "`+capsuleModule+`/layr"`, "")},
		"DIR/b/b.go:2:8 imports":               {"a.go": layerWith(`_ "`+looseModule+`/b"`, ""), "b/b.go": "package b\nimport \"example.com/absent\""},
		"fails as it starts: panic: bad":       {"a.go": layerWith("", `func init() { panic("b\x1bad") }`)},
	} {
		dir, err := filepath.EvalSymlinks(write(t, t.TempDir(), files))
		check(t, err)
		_, err = shared.Build(t.Context(), dir)
		wantError(t, err, wire.Invalid, strings.Replace(want, "DIR/", dir+string(filepath.Separator), 1))
	}
}

func TestImportsThatNoGuestCompilesNeedNoModule(t *testing.T) {
	_, err := folderWorkspace(write(t, t.TempDir(), map[string]string{
		"a.go":      layerWith("", ""),
		"gen.go":    "//go:build ignore\n\npackage main\nimport _ \"" + looseModule + "/tool\"\n",
		"tool/t.go": "package tool\nimport _ \"example.com/absent\"\n",
	}))
	check(t, err)
}

func TestDataReachesNoErrorOrFile(t *testing.T) {
	const secret = "4111111111111111"
	t.Setenv("OTHER_SECRET", secret)
	dir := write(t, t.TempDir(), map[string]string{"a.go": layerWith(`"fmt"; "os"; "strings"`, `
func (d *data) Validate() error {
	fmt.Print(d.Secret)
	if d.Secret[0] == '4' && !strings.Contains(fmt.Sprint(os.Args, os.Environ()), d.Secret) {
		println(d.Secret)
		os.Exit(1)
	}
	return nil
}`)})
	check(t, shared.Validate(t.Context(), dir, []byte(`{"secret": "printed without a newline"}`)))
	err := shared.Validate(t.Context(), dir, []byte(`{"secret": "`+secret+`"}`))
	wantError(t, err, wire.Invalid, "crashed")
	cached, readErr := withoutTests(os.DirFS(shared.cache.dir))
	check(t, readErr)
	cached["the error"] = []byte(err.Error())
	for name, content := range cached {
		if bytes.Contains(content, []byte(`"`+secret)) || name == "the error" && bytes.Contains(content, []byte(secret)) {
			t.Errorf("the data is in %s", name)
		}
	}
}

func TestUnusableImportsAreNamed(t *testing.T) {
	root := write(t, t.TempDir(), map[string]string{
		"go.mod": "module example.com/bad\ngo 1.26.0\nrequire example.com/dep v1.0.0\nreplace example.com/dep => ./dep\n",
		"a.go": layerWith(`disk "os"; "net"; _ "plugin"; _ "example.com/dep"; _ "example.com/dep/c"; _ "example.com/dep/fine"`,
			"var _, _ = disk.ReadFile, net.Dial"),
		"dep/go.mod":           "module example.com/dep\ngo 1.26.0\n",
		"dep/dep.go":           "package dep\nimport _ \"os/exec\"\n",
		"dep/c/c.go":           "package c\nimport \"C\"\n",
		"dep/fine/fast.go":     "package fine\nimport \"C\"\n",
		"dep/fine/slow.go":     "//go:build !cgo\n\npackage fine\nimport \"os\"\nvar _ = os.ErrClosed\nfunc f(os struct{ Open int }) int { return os.Open }\n",
		"dep/fine/a_darwin.go": "package fine\nimport _ \"os/exec\"\n",
	})
	_, err := shared.Build(t.Context(), root)
	wantError(t, err, wire.Invalid,
		"example.com/bad uses os.ReadFile (a.go:6)", "example.com/bad uses net.Dial", "example.com/bad imports plugin (a.go:2)",
		"example.com/dep imports os/exec (dep.go:2)", `example.com/dep/c imports "C" (c.go)`)
	if strings.Contains(err.Error(), "dep/fine") {
		t.Errorf("a package that works is named: %v", err)
	}
}

func TestStarter(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "My Layer!")
	check(t, InitLayer(dir))
	lines := 0
	for _, name := range []string{"go.mod", "layer.go", "layer_test.go"} {
		text, err := os.ReadFile(filepath.Join(dir, name))
		check(t, err)
		lines += bytes.Count(text, []byte("\n"))
	}
	if lines >= 60 {
		t.Errorf("the starter has %d lines", lines)
	}
	test := exec.Command("go", "test", "-trimpath", "-vet=off", "-v", "./...")
	test.Dir, test.Env = dir, append(os.Environ(), "GOFLAGS=-mod=readonly", "GOWORK=off", "CGO_ENABLED=0")
	if output, err := test.CombinedOutput(); err != nil || !bytes.Contains(output, []byte("--- PASS: TestAtLeast")) {
		t.Errorf("go test: %v\n%s", err, output)
	}
	if manifest := mustBuild(t, shared, dir).Manifest; manifest.Layer != "my-layer" {
		t.Errorf("got manifest %+v", manifest)
	}
	wantError(t, InitLayer(dir), wire.Invalid, "already exists")
}

// BenchmarkBuild sets a build from the cache beside one from Go's own warm cache.
func BenchmarkBuild(b *testing.B) {
	mustBuild(b, shared, "echo")
	b.Run("cached", func(b *testing.B) {
		for b.Loop() {
			mustBuild(b, New(shared.cache.dir), "echo")
		}
	})
	b.Run("rebuilt", func(b *testing.B) {
		for b.Loop() {
			_, err := shared.Rebuild(b.Context(), "echo")
			check(b, err)
		}
	})
}
