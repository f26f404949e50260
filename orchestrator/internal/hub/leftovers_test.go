package hub

import (
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestFailedCheckpointsDoNotUseUpTheQuota(t *testing.T) {
	s := newSite(t, func(s *site) { s.config.Limits.DiskBytes = 100 })
	card, log := s.install(alice, "card"), wire.NewID()
	check(t, s.fake.with(card.instance, func(g *fakeGuest) { g.snapshot.Blobs = []wire.Extent{{Blob: log, Size: 10}} }))
	_, hub := s.asGuest(card.instance)
	write := func(blob wire.ID, offset int64, size int) error {
		return errOf(wire.OpWrite.Do(t.Context(), hub, wire.Write{Blob: blob, Offset: offset, Data: make([]byte, size)}))
	}
	check(t, write(log, 0, 10))
	checkpoint := wire.NewID()
	check(t, write(checkpoint, 0, 80))
	wantError(t, write(checkpoint, 80, 80), wire.Limit, "quota")
	eventually(t, "only the log is left", func() bool { return must(s.as(alice).Describe(t.Context(), card.Ref)).DiskBytes == 10 })
	check(t, write(log, 10, 80))
}
