//go:build linux

package swtpm

import (
	"bytes"
	"os"
	"path/filepath"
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
	dir, half := t.TempDir(), make([]byte, blockSize)
	copy(half, encodeRecord(record{Version: storeVersion + 1, Sequence: 1, State: []byte("state")}))
	check(t, os.WriteFile(filepath.Join(dir, storeFile), bytes.Repeat(half, 2), 0o600))
	if _, _, err := openStore(dir, wire.Digest{}); err == nil || !strings.Contains(err.Error(), "has version 2") {
		t.Errorf("got %v", err)
	}
}
