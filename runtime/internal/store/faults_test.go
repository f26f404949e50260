package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"capsule.example/capsule/runtime/wire"
)

// outside is a vTPM and a hub in memory.
type outside struct {
	anchor []byte
	blobs  map[wire.ID][]byte
	// before, if set, runs ahead of each step and may fail it.
	before func(step string) error
}

const readAnchor, wroteAnchor = "read anchor", "wrote anchor"

var errOutside = wire.Errorf(wire.Unavailable, "the outside fails")

func newOutside() *outside { return &outside{blobs: map[wire.ID][]byte{}} }

func (o *outside) vault() Vault { return NewVault(o, o, [32]byte{1}) }

// failOnce fails the next step of that name.
func (o *outside) failOnce(name string, err error) {
	o.before = func(step string) error {
		if step != name {
			return nil
		}
		o.before = nil
		return err
	}
}

func (o *outside) step(name string) error {
	if o.before == nil {
		return nil
	}
	return o.before(name)
}

func (o *outside) ReadAnchor() ([]byte, error) {
	if err := o.step(readAnchor); err != nil {
		return nil, err
	}
	return o.anchor, nil
}

// WriteAnchor writes even if it then fails.
func (o *outside) WriteAnchor(anchor []byte) error {
	o.anchor = anchor
	return o.step(wroteAnchor)
}

func (o *outside) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	if err := o.step(op); err != nil {
		return nil, err
	}
	hub := wire.Handlers{}
	wire.OpRead.Handle(hub, func(_ context.Context, read wire.Read) ([]byte, error) {
		rest := o.blobs[read.Blob][min(int(read.Offset), len(o.blobs[read.Blob])):]
		return rest[:min(read.Size, len(rest))], nil
	})
	wire.OpWrite.Handle(hub, func(_ context.Context, write wire.Write) (wire.Room, error) {
		blob := make([]byte, write.Offset)
		copy(blob, o.blobs[write.Blob])
		o.blobs[write.Blob] = append(blob, write.Data...)
		return wire.Room{}, nil
	})
	wire.OpKeep.Handle(hub, func(_ context.Context, keep []wire.ID) (wire.None, error) {
		maps.DeleteFunc(o.blobs, func(id wire.ID, _ []byte) bool { return !slices.Contains(keep, id) })
		return wire.None{}, nil
	})
	return hub.Do(ctx, op, body)
}

func everyTable(string) bool { return true }

func rowOf(key string, size int) Change {
	return Change{Rows: []wire.Row{{Table: "t", Key: []byte(key), Value: make([]byte, size)}}}
}

func auditOf(count, size int) Change {
	return Change{Entries: [journalCount][][]byte{wire.Audit: slices.Repeat([][]byte{make([]byte, size)}, count)}}
}

// stored returns a store that has committed each change in turn.
func (o *outside) stored(t *testing.T, changes ...Change) *Store {
	t.Helper()
	s := must(o.vault().Fresh(false))
	for _, change := range changes {
		if err := s.Wait(s.Stage(change)); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

// archived returns a store whose audit log is three chunks of one entry.
func (o *outside) archived(t *testing.T) *Store {
	t.Helper()
	return o.stored(t, auditOf(3, frameTarget), Change{})
}

func errOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, err error, code wire.Code, part string) {
	t.Helper()
	if wire.CodeOf(err) != code || !strings.Contains(err.Error(), part) {
		t.Errorf("got %q (%v), want %q with %q", wire.CodeOf(err), err, code, part)
	}
}

func TestAnUnreadableAnchorIsNeverTakenForAnEmptyOne(t *testing.T) {
	o := newOutside()
	head, anchor := o.stored(t, rowOf("k", 1)).Snapshot().Head, o.anchor
	for name, operation := range map[string]func(Vault) error{
		"load":    func(v Vault) error { return errOf(v.Load()) },
		"fresh":   func(v Vault) error { return errOf(v.Fresh(false)) },
		"erase":   func(v Vault) error { return errOf(v.Erase()) },
		"inspect": func(v Vault) error { _, _, err := v.Inspect(head, everyTable); return err },
	} {
		o.failOnce(readAnchor, errOutside)
		if err := operation(o.vault()); !errors.Is(err, errOutside) || !bytes.Equal(o.anchor, anchor) {
			t.Errorf("%s gives %v, or has written the anchor", name, err)
		}
	}
	o.anchor = anchor[:8]
	wantError(t, errOf(o.vault().Load()), wire.Untrusted, "anchor")
}

func TestTheFirstStateHasASaltOfItsOwn(t *testing.T) {
	if first, second := newOutside().stored(t), newOutside().stored(t); first.head.Salt == second.head.Salt {
		t.Error("two states have one salt")
	}
}

func TestAHubDoesNotChooseTheCodeOfItsFailure(t *testing.T) {
	for said, seen := range map[wire.Code]wire.Code{wire.Unavailable: wire.Unavailable, wire.NotFound: wire.Failed, wire.Unknown: wire.Failed} {
		o := newOutside()
		s := o.stored(t, Change{})
		o.before = func(step string) error {
			if step == readAnchor {
				return nil
			}
			return wire.Errorf(said, "no")
		}
		wantError(t, s.Wait(s.Stage(Change{})), seen, "nothing was changed")
		wantError(t, errOf(o.vault().Load()), seen, "nothing was changed")
		wantError(t, o.vault().Promote(), seen, "nothing was changed")
	}
}

// The commit is a checkpoint that takes several writes for its archive and its log.
func TestACommitFailsWithAnyOfItsWrites(t *testing.T) {
	for failing := 1; ; failing++ {
		o, writes := newOutside(), 0
		s := o.stored(t, auditOf(14, frameTarget))
		before := slices.Collect(maps.Keys(o.blobs))
		o.before = func(step string) error {
			if step == string(wire.OpWrite) {
				if writes++; writes == failing {
					return errOutside
				}
			}
			return nil
		}
		for _, key := range "abcdef" {
			s.Stage(rowOf(string(key), frameTarget))
		}
		err := s.Sync()
		rows := len(must(o.vault().Load()).Keys("t"))
		if writes < failing {
			if err != nil || rows != 6 || writes < 4 || len(o.blobs) != 2 {
				t.Errorf("%d good writes give %v, %d rows and %d blobs", writes, err, rows, len(o.blobs))
			}
			return
		}
		if after := slices.Collect(maps.Keys(o.blobs)); err == nil || rows != 0 || !slices.Equal(after, before) {
			t.Errorf("a failure of write %d gives %v, %d rows and %d blobs", failing, err, rows, len(after))
		}
	}
}

func TestOneCommitRunsAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOutside()
		s := o.stored(t, Change{})
		waiting := make(chan chan struct{}, 2)
		o.before = func(string) error {
			resume := make(chan struct{})
			waiting <- resume
			<-resume
			return nil
		}
		var callers sync.WaitGroup
		for _, key := range []string{"first", "second"} {
			callers.Go(func() { _ = s.Wait(s.Stage(rowOf(key, 1))) })
			synctest.Wait()
		}
		if len(waiting) != 1 {
			t.Errorf("%d commits write at once", len(waiting))
		}
		o.before = nil
		for len(waiting) > 0 {
			close(<-waiting)
		}
		callers.Wait()
		if keys := must(o.vault().Load()).Keys("t"); len(keys) != 2 {
			t.Errorf("the rows are %v", keys)
		}
	})
}

func TestACommitOfAnySizeLoadsAgain(t *testing.T) {
	const large = maxFrame * 5 / 8
	o := newOutside()
	change := rowOf("a", large)
	change.Rows = append(change.Rows, rowOf("b", large).Rows...)
	change.Entries[wire.History] = [][]byte{make([]byte, large)}
	o.stored(t, change)
	s, err := o.vault().Load()
	if err != nil || len(s.Keys("t")) != 2 || s.Length(wire.History) != 1 {
		t.Errorf("loading gives %v, or not all of it", err)
	}
}

func TestSmallItemsShareAFrame(t *testing.T) {
	o, change := newOutside(), auditOf(2, 1)
	change.Rows, change.Entries[wire.History] = rowOf("k", 1).Rows, [][]byte{{1}, {2}}
	log := o.blobs[o.stored(t, change).head.Log]
	if first := lengthSize + int(binary.BigEndian.Uint32(log)); first != len(log) {
		t.Errorf("the first frame has %d bytes of %d", first, len(log))
	}
}

func TestADeletedRowIsGone(t *testing.T) {
	s := newOutside().stored(t, rowOf("k", 1), Change{Rows: []wire.Row{{Table: "t", Key: []byte("k")}}})
	if keys := s.Keys("t"); len(keys) > 0 || len(s.tables) > 0 || s.size != 0 {
		t.Errorf("%v is left, in %d tables of %d bytes", keys, len(s.tables), s.size)
	}
}

func TestAFrameIsRefusedBeforeItsClaimedLengthIsRead(t *testing.T) {
	o := newOutside()
	s := o.stored(t, auditOf(3, maxFrame/2))
	for _, length := range []int64{maxFrame, s.head.Size} {
		binary.BigEndian.PutUint32(o.blobs[s.head.Log], uint32(length))
		reads := 0
		o.before = func(step string) error {
			if step == string(wire.OpRead) {
				reads++
			}
			return nil
		}
		if _, err := o.vault().Load(); !errors.Is(err, errAltered) || reads != 1 {
			t.Errorf("a length of %d gives %v after %d reads", length, err, reads)
		}
	}
}

func TestOnlyACursorOfTheJournalIsFollowed(t *testing.T) {
	o := newOutside()
	s := o.archived(t)
	archive := s.journals[wire.Audit].archive
	second := must(s.Read(wire.Audit, wire.Cursor{})).Next
	for _, c := range []struct {
		from wire.Cursor
		want error
	}{
		{second, nil},
		{wire.Cursor{Index: 4}, errCursor},
		{wire.Cursor{Offset: second.Offset}, errCursor},
		{wire.Cursor{Offset: -1}, errAltered},
		{wire.Cursor{Offset: archive.Size}, errAltered},
	} {
		if _, err := s.Read(wire.Audit, c.from); !errors.Is(err, c.want) {
			t.Errorf("%+v gives %v, want %v", c.from, err, c.want)
		}
	}
	o.blobs[archive.Blob][lengthSize] ^= 1
	wantError(t, errOf(s.Read(wire.Audit, wire.Cursor{})), wire.Untrusted, "altered")
}

func TestAWalkEndsWithItsVisitorsFailure(t *testing.T) {
	wantError(t, newOutside().archived(t).Walk(wire.Audit, func([][]byte) error { return errOutside }), wire.Unavailable, "outside")
}

func TestEntriesAreImportedOnlyAheadOfAllOthers(t *testing.T) {
	entries := [][]byte{{1}}
	staged := newOutside().stored(t)
	staged.Stage(auditOf(1, 1))
	wantError(t, staged.Import(wire.Audit, entries), wire.Invalid, "cannot be imported")
	wantError(t, newOutside().stored(t, Change{}).Import(wire.Audit, entries), wire.Invalid, "cannot be imported")
	wantError(t, newOutside().stored(t).Import(journalCount, entries), wire.Invalid, "cannot be imported")
}

func TestEveryFaultOfASnapshotIsCalledAnAlteration(t *testing.T) {
	// reseal puts other content of the same length into a blob's first frame, as only a guest can.
	reseal := func(o *outside, s *Store, blob wire.ID, change func(plain []byte)) {
		cipher := s.vault.cipher(s.head.Salt, blob)
		sealed := o.blobs[blob][lengthSize:][:binary.BigEndian.Uint32(o.blobs[blob])]
		plain := must(cipher.Open(nil, nil, sealed, place(0)))
		change(plain)
		copy(sealed, cipher.Seal(nil, nil, plain, place(0)))
	}
	spoil := func(plain []byte) { plain[0] = 0xff }
	for name, damage := range map[string]func(*outside, *Store){
		"a changed bit":   func(o *outside, s *Store) { o.blobs[s.head.Log][lengthSize] ^= 1 },
		"a sibling frame": func(o *outside, s *Store) { reseal(o, s, s.head.Log, func([]byte) {}) },
		"a bad chunk":     func(o *outside, s *Store) { reseal(o, s, s.journals[wire.Audit].archive.Blob, spoil) },
	} {
		o := newOutside()
		s := o.archived(t)
		damage(o, s)
		if _, _, err := o.vault().Inspect(s.Snapshot().Head, everyTable); wire.CodeOf(err) != wire.Untrusted || err.Error() != "the snapshot was altered" {
			t.Errorf("%s gives %v", name, err)
		}
	}
}

// Only a guest can seal these, so they stand for a format that is still to come.
func TestSealedBytesOfAnotherFormatAreRefused(t *testing.T) {
	o := newOutside()
	s := o.archived(t)
	v, h := s.vault, s.head
	sealAs := func(blob wire.ID) (sealed []byte, size int64) {
		w := blobWriter{vault: v, cipher: v.cipher(h.Salt, blob), blob: blob}
		sealed = bytes.Clone(must(w.add(wire.Encode("another format"))))
		if err := w.flush(); err != nil {
			t.Fatal(err)
		}
		return sealed, w.size
	}
	sealAs(s.journals[wire.Audit].archive.Blob)
	s.journals[wire.Audit].archive.Size = int64(len(o.blobs[s.journals[wire.Audit].archive.Blob]))
	wantError(t, errOf(s.Read(wire.Audit, wire.Cursor{})), wire.Invalid, "cursor")

	sealed, size := sealAs(h.Log)
	h.Size, h.Hash = size, wire.ExtendHash(wire.Digest{}, sealed)
	o.anchor = h.encode()
	wantError(t, errOf(v.Load()), wire.Untrusted, "altered")

	s.head.Version++
	_, _, err := v.Inspect(s.Snapshot().Head, everyTable)
	wantError(t, err, wire.Untrusted, "version")
}

func TestADeferredRowIsListed(t *testing.T) {
	s := newOutside().stored(t)
	s.Stage(Change{Deferred: Deferred{"t", func() wire.Row { return rowOf("k", 1).Rows[0] }}})
	if keys := s.Keys("t"); len(keys) != 1 {
		t.Errorf("the keys are %v", keys)
	}
}

func TestNothingIsTidiedAfterACommitThatMayHaveHappened(t *testing.T) {
	o := newOutside()
	s := o.stored(t, auditOf(3, frameTarget))
	o.failOnce(wroteAnchor, errOutside)
	wantError(t, s.Wait(s.Stage(Change{})), wire.Unknown, "vTPM")
	s.Tidy()
	if _, err := o.vault().Load(); err != nil {
		t.Errorf("the checkpoint that was anchored gives %v", err)
	}
}
