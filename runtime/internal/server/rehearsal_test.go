package server

import (
	"crypto/ed25519"
	"testing"

	"capsule.example/capsule/runtime/internal/vtpm/vtpmtest"
	"capsule.example/capsule/runtime/wire"
)

// guardedTPM lends only its quotes.
type guardedTPM struct {
	*vtpmtest.TPM
	t *testing.T
}

func (g guardedTPM) SealingKey() ([32]byte, error) {
	g.t.Error("the key was read")
	return [32]byte{}, nil
}
func (g guardedTPM) ReadAnchor() ([]byte, error) { g.t.Error("the anchor was read"); return nil, nil }
func (g guardedTPM) WriteAnchor([]byte) error    { g.t.Error("the anchor was written"); return nil }

func TestARehearsalRunsToItsEndAndTouchesNoState(t *testing.T) {
	machine := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	if err := rehearse(guardedTPM{vtpmtest.New(machine, nil, wire.Digest{1}), t}, 1<<20); err != nil {
		t.Fatal(err)
	}
}
