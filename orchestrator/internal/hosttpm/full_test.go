//go:build linux

package hosttpm

import (
	"bytes"
	"context"
	"io/fs"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

func TestAFullDiskHoldsCommitsBackUntilTheEpochEnds(t *testing.T) {
	m := newMachine(t)
	a := m.open()
	old := store(a, first, "old")
	store(a, first, "new")
	full := true
	var drafts [][]byte
	a.floors.writeFile = func(path string, data []byte, mode fs.FileMode) error {
		if filepath.Base(path) == epochFile {
			if drafts = append(drafts, data); full {
				return syscall.ENOSPC
			}
		}
		return home.WriteFile(path, data, mode)
	}
	wantError(t, a.Settle(), wire.Failed, "disk is full")
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	check(t, a.Watch(ctx, time.Millisecond))
	wantError(t, a.Guard(first, wire.Digest{}).Store(nil, func([]byte) error { return nil }), wire.Failed, "disk is full")
	check(t, a.Forget(second))

	full = false
	before := m.counter()
	store(a, first, "newer")
	if m.counter() != before+1 || !bytes.Equal(drafts[0], drafts[len(drafts)-1]) {
		t.Error("the epoch has not ended, or had two sets of floors")
	}
	wantError(t, admit(m.open(), first, old), wire.Untrusted, "older")
}
