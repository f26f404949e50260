//go:build linux

package swtpm

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// The fixture is a vTPM that was made with swtpm 0.7.1 and libtpms 0.9.2. A guest
// that gets another key or anchor from it has lost its state.
func TestAVTPMOfVersion1ServesAGuest(t *testing.T) {
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/v1/tpm")))
	key, err := os.ReadFile("testdata/v1/sealing-key")
	check(t, err)
	g := boot(t, start(t, existing(dir)))
	if got := g.call("SealingKey", nil).Data; !bytes.Equal(got, key) {
		t.Errorf("the sealing key is %x", got)
	}
	if got := g.call("ReadAnchor", nil).Data; !bytes.Equal(got, anchorOf(7)) {
		t.Errorf("the anchor is %x", got)
	}
	g.call("WriteAnchor", anchorOf(8))
}

func TestAVTPMOfANewerReleaseIsRefused(t *testing.T) {
	half := func(fields map[int]any) []byte {
		return append(frameRecord(wire.Encode(fields)), make([]byte, blockSize)...)[:blockSize]
	}
	known := half(map[int]any{1: storeVersion, 2: 1, 4: []byte("state")})
	alike := half(map[int]any{1: storeVersion + 1, 2: 2, 4: []byte("state")})
	unlike := half(map[int]any{1: storeVersion + 1, 2: "a field of another type"})
	for name, content := range map[string][]byte{
		"the same fields": slices.Concat(alike, alike), "other fields": slices.Concat(unlike, unlike), "one copy": slices.Concat(known, unlike),
	} {
		path := filepath.Join(t.TempDir(), storeFile)
		check(t, os.WriteFile(path, content, 0o600))
		if _, _, err := openStore(filepath.Dir(path), wire.Digest{}); err == nil || !strings.Contains(err.Error(), "has format version 2") {
			t.Errorf("%s: got %v", name, err)
		}
		if now, _ := os.ReadFile(path); !bytes.Equal(now, content) {
			t.Errorf("%s: the file was changed", name)
		}
	}
}
