//go:build linux

package launcher

import (
	"testing"

	"capsule.example/capsule/internal/tpmtest"
	"capsule.example/capsule/orchestrator/internal/hosttpm"
	"capsule.example/capsule/runtime/wire"
)

// A hub can destroy an instance whose guest has committed no last word.
func TestTheNewestStateOfADestroyedInstanceIsRefused(t *testing.T) {
	succeed := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	identity, err := hosttpm.Create(tpmtest.New(t).Path, nil, dir)
	succeed(err)
	anchor, err := hosttpm.Open(identity, dir)
	succeed(err)
	l := &Launcher{config: Config{Anchor: anchor}, instances: instanceStore{dir: t.TempDir(), scratch: t.TempDir()}}
	id, err := l.instances.create(wire.Digest{}, 32)
	succeed(err)
	succeed(l.instances.save(id, record{Version: recordVersion, Provisioned: true}))

	var stored []byte
	guard := anchor.Guard(id, wire.Digest{})
	succeed(guard.Store([]byte("newest"), func(data []byte) error { stored = data; return nil }))
	succeed(l.destroy(id))
	if _, err := guard.Admit(stored); wire.CodeOf(err) != wire.Untrusted {
		t.Fatalf("admitting it gave %v", err)
	}
}
