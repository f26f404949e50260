//go:build unix

package builder

import (
	"archive/zip"
	"bytes"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/dirhash"

	"capsule.example/capsule/runtime/wire"
)

// TestPublishedDependency starts with an empty module cache, as on a machine
// that has only the installed program. Folders serve as the module proxies.
func TestPublishedDependency(t *testing.T) {
	const definition = "module example.com/lib\ngo 1.26.0\nrequire capsule.example/capsule v1.4.0\n"
	var archive bytes.Buffer
	zipper := zip.NewWriter(&archive)
	for name, text := range map[string]string{
		"go.mod": definition,
		"lib.go": "package lib\nimport \"capsule.example/capsule/runtime/layer\"\nvar Err = layer.Invalid(\"from the library\")\n",
	} {
		file, err := zipper.Create("example.com/lib@v1.0.0/" + name)
		check(t, err)
		_, err = io.WriteString(file, text)
		check(t, err)
	}
	check(t, zipper.Close())
	proxy := write(t, t.TempDir(), map[string]string{
		"example.com/lib/@v/v1.0.0.info": `{"Version": "v1.0.0"}`,
		"example.com/lib/@v/v1.0.0.mod":  definition,
		"example.com/lib/@v/v1.0.0.zip":  archive.String(),
	})
	archiveSum, err := dirhash.HashZip(filepath.Join(proxy, "example.com/lib/@v/v1.0.0.zip"), dirhash.Hash1)
	check(t, err)
	definitionSum, err := dirhash.Hash1([]string{"go.mod"}, func(string) (io.ReadCloser, error) {
		return io.NopCloser(strings.NewReader(definition)), nil
	})
	check(t, err)

	downloaded, err := exec.Command("go", "env", "GOMODCACHE").Output()
	check(t, err)
	t.Setenv("GOPROXY", "file://"+proxy+",file://"+strings.TrimSpace(string(downloaded))+"/cache/download")
	t.Setenv("GOSUMDB", "off")
	t.Setenv("GOMODCACHE", t.TempDir())
	t.Cleanup(func() { check(t, exec.Command("go", "clean", "-modcache").Run()) }) // its files are read-only

	validate := func(archiveSum string) error {
		dir := write(t, t.TempDir(), map[string]string{
			"go.mod": "module example.com/vault\ngo 1.26.0\nrequire example.com/lib v1.0.0\n",
			"go.sum": "example.com/lib v1.0.0 " + archiveSum + "\nexample.com/lib v1.0.0/go.mod " + definitionSum,
			"a.go":   layerWith(`"example.com/lib"`, "func (*data) Validate() error { return lib.Err }"),
		})
		return New(t.TempDir()).Validate(t.Context(), dir, []byte(`{"secret": ""}`))
	}
	wantError(t, validate(definitionSum), wire.Untrusted, "checksum mismatch")
	wantError(t, validate(archiveSum), wire.Invalid, "from the library")
}
