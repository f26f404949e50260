package builder

import (
	_ "embed"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"capsule.example/capsule/runtime/wire"
)

var (
	//go:embed templates/starter.go.txt
	starterLayer string
	//go:embed templates/starter_test.go.txt
	starterTest []byte
)

// starterSourceDir holds the copy of capsule that a starter's own tests use.
const starterSourceDir = ".capsule"

// starterRequirements are the modules that packages layer and layertest import.
var starterRequirements = []string{"github.com/fxamacker/cbor/v2", "github.com/x448/float16"}

// InitLayer writes a Go module with a small data layer and its unit test into
// dir, which it makes if need be. It overwrites nothing.
func InitLayer(dir string) error {
	absolute, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	files, err := starter(starterName(filepath.Base(absolute)))
	if err != nil {
		return err
	}
	for _, name := range []string{"go.mod", "go.sum", "layer.go", "layer_test.go", starterSourceDir} {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return wire.Errorf(wire.Invalid, "%q already exists", filepath.Join(dir, name)).WithHint("choose a new or empty folder")
		}
	}
	if err := files.write(dir); err != nil {
		return fmt.Errorf("writing the data layer: %w", err)
	}
	return nil
}

// starterName makes of a folder's name one that suits a module and a layer.
func starterName(folder string) string {
	words := regexp.MustCompile(`[a-z0-9]+`).FindAllString(strings.ToLower(folder), -1)
	if len(words) == 0 {
		return "custom"
	}
	return strings.Join(words, "-")
}

func starter(name string) (tree, error) {
	guest, err := guestSource()
	if err != nil {
		return nil, err
	}
	w, err := newWorkspace(name)
	if err != nil {
		return nil, err
	}
	// The suffix keeps a folder called v2 or con from making a bad module path.
	definition := fmt.Appendf(nil, "module example.com/%s-layer\n\ngo %s\n\nrequire (\n\t%s v0.0.0\n", name, w.goVersion, capsuleModule)
	var sums []byte
	for _, required := range starterRequirements {
		definition = fmt.Appendf(definition, "\t%s %s // indirect\n", required, w.versions[required])
		for line := range strings.Lines(string(guest["go.sum"])) {
			if strings.HasPrefix(line, required+" "+w.versions[required]) {
				sums = append(sums, line...)
			}
		}
	}
	definition = fmt.Appendf(definition, ")\n\nreplace %s => ./%s\n", capsuleModule, starterSourceDir)

	files := tree{"go.mod": definition, "go.sum": sums, "layer.go": fmt.Appendf(nil, starterLayer, name), "layer_test.go": starterTest}
	files.add(starterSourceDir, guest)
	return files, nil
}
