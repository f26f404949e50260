package builder

import (
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// shared serves the tests that do not look into its cache.
var shared *Builder

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "builder-test")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	remove, err := useFreshModuleCache(filepath.Join(dir, "modules"))
	if err != nil {
		log.Fatal(err)
	}
	defer remove()
	shared = New(filepath.Join(dir, "cache"))
	m.Run()
}

// useFreshModuleCache leaves the go command with only the modules that a guest
// imports and no way to get more, so that no test passes by what this machine
// happens to hold. Builds use -trimpath, so Go's build cache still serves them.
func useFreshModuleCache(dir string) (remove func(), err error) {
	settings, err := exec.Command("go", "env", "GOMODCACHE", "GOPROXY").Output()
	if err != nil {
		return nil, err
	}
	usual, proxy, _ := strings.Cut(strings.TrimSpace(string(settings)), "\n")
	os.Setenv("GOMODCACHE", dir)
	os.Setenv("GOPROXY", "file://"+filepath.ToSlash(usual)+"/cache/download,"+proxy)
	fetch := exec.Command("go", "list", "-deps", capsuleModule+"/runtime/guest", capsuleModule+"/images")
	fetch.Env = append(os.Environ(), "GOOS="+guestProgram.system.os, "GOARCH="+guestProgram.system.arch)
	if output, err := fetch.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("fetching the modules of guests: %w\n%s", err, output)
	}
	os.Setenv("GOPROXY", "off")
	return func() {
		clean := exec.Command("go", "clean", "-modcache") // its files are read-only
		clean.Env = append(os.Environ(), "GOMODCACHE="+dir)
		_ = clean.Run()
	}, nil
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, code wire.Code, phrases ...string) {
	t.Helper()
	if wire.CodeOf(err) != code {
		t.Fatalf("got %v, want an error of code %s", err, code)
	}
	for _, phrase := range phrases {
		if text := err.Error() + "\n" + wire.AsError(err).Hint; !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from: %s", phrase, text)
		}
	}
}

func mustBuild(t testing.TB, b *Builder, source string) *Image {
	t.Helper()
	built, err := b.Build(t.Context(), source)
	check(t, err)
	return built
}

func write(t testing.TB, dir string, files map[string]string) string {
	t.Helper()
	converted := tree{}
	for name, text := range files {
		converted[name] = []byte(text)
	}
	check(t, converted.write(dir))
	return dir
}

// layerWith returns the source of a layer with extra imports and declarations.
func layerWith(imports, declarations string) string {
	return `package vault
import ("capsule.example/capsule/runtime/layer"; ` + imports + `)
var Layer = layer.New("vault", layer.Query("Ping", ping))
type data struct { Secret string ` + "`json:\"secret\"`" + ` }
func ping(*layer.Call, *data, struct{}) (struct{}, error) { return struct{}{}, nil }
` + declarations + "\n"
}

// writeProject writes a module with what a real one may have, and returns its layer's folder.
func writeProject(t testing.TB, dir, helperPath string) string {
	write(t, dir, map[string]string{
		"shop/go.mod": "module example.com/shop/v2\ngo 1.26.0\ngodebug panicnil=1\n" +
			"require (\ncapsule.example/capsule v1.2.3\nexample.com/helper v1.0.0\n)\n" +
			"replace capsule.example/capsule => ../nowhere\nreplace example.com/helper => \"" + helperPath + "\"\n",
		"shop/internal/vault/vault.go": layerWith(`"embed"; "example.com/helper"; "example.com/shop/v2/util"`, `
//go:embed texts
var texts embed.FS
func (d *data) Validate() error {
	banned, _ := texts.ReadFile("texts/banned.txt")
	if d.Secret == string(banned) { return layer.Invalid("%s%s", helper.Word, util.Word) }
	return nil
}`),
		"shop/internal/vault/texts/banned.txt": "password",
		"shop/util/util.go":                    "package util\nconst Word = \"weak\"\n",
		"shop/cmd/main.go":                     "this is not even Go",
		"helper/go.mod":                        "module example.com/helper\ngo 1.21\nrequire capsule.example/capsule v0.5.0\n",
		"helper/helper.go":                     "package helper\nconst Word = \"too \"\n",
	})
	return filepath.Join(dir, "shop", "internal", "vault")
}
