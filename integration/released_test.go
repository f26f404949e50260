//go:build linux

package integration

import (
	"compress/gzip"
	"io"
	"os"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

// The fixture is the echo image as the first release built it. Never rebuild it.
func TestAReleasedImageRunsAndUpgrades(t *testing.T) {
	t.Parallel()
	file := harness.Must(os.Open("testdata/echo-v1.img.gz"))
	defer file.Close()
	h := newOwner(t)
	h.Write("v1.img", string(harness.Must(io.ReadAll(harness.Must(gzip.NewReader(file))))))
	declaration := echoCapsule("old", 9, "")
	h.Apply(edit(declaration, `image = "echo"`, `image = "v1.img"`))
	first := func() {
		h.OK("call", "old", "Echo", "text=hi", "--id", "first", "--as", "shop").Prints(`{"text":"hi"}`)
	}
	first()
	// It could not say whether it has forgotten an id, and after it nor can its successor.
	repeat := func(id string) harness.Result { return echo(h, "old", "--id", id, "--repeat") }
	repeat("first").Exits(unknown).Says("too old")
	h.Fails(invalid, "reset-clock", "old").Says("too old")
	h.OK("snapshot", "old", "-o", "snapshot")
	h.OK("stop", "old")
	h.OK("restore", "old", "snapshot")
	first()

	writeLayerAround(h)
	h.Apply(edit(declaration, `image = "echo"`, `image = "./again"`)).Says("1 upgraded")
	first()
	repeat("first").Exits(0)
	repeat("another").Exits(unknown).Says("may have forgotten")
	wantLeft(t, h, "old", "calls", "8")
	want(t, "the log", audit(h, "old"), "alice install done, shop Echo done, alice upgrade done")
}

// writeLayerAround gives echo another measurement, even if no guest code has changed.
func writeLayerAround(h *harness.Home) {
	h.Write("again/go.mod", "module again\n\ngo 1.26\n")
	h.Write("again/again.go", `package again

import "capsule.example/capsule/runtime/layer"

type message struct {
	Text string `+"`json:\"text\"`"+`
}

var Layer = layer.New("echo", layer.Query("Echo", func(_ *layer.Call, _ *struct{}, in message) (message, error) { return in, nil }))
`)
}
