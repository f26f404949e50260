//go:build linux

package hosttpm

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"capsule.example/capsule/internal/tpmtest"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, code wire.Code, text string) {
	t.Helper()
	if wire.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %q: %v; want %q: …%s…", wire.CodeOf(err), err, code, text)
	}
}

type machine struct {
	testing.TB
	tpm *tpmtest.TPM
	id  Identity
	dir string
}

func newMachine(t testing.TB, pcrs ...int) *machine {
	m := &machine{TB: t, tpm: tpmtest.New(t), dir: t.TempDir()}
	m.id = must(Create(m.tpm.Path, pcrs, m.dir))
	return m
}

func (m *machine) open() *Anchor { return must(Open(m.id, m.dir)) }

func (m *machine) refuses(text string) {
	m.Helper()
	wantError(m, errOf(Open(m.id, m.dir)), wire.Untrusted, text)
}

func (m *machine) use(work func(device)) {
	check(m, use(m.tpm.Path, func(d device) error { work(d); return nil }))
}

func (m *machine) counter() (value uint64) {
	m.use(func(d device) { value = must(d.readCounter(m.id.Counter)) })
	return value
}

// backup returns the function that puts the anchor's folder back as it is now.
func (m *machine) backup() func() {
	saved := m.TempDir()
	check(m, os.CopyFS(saved, os.DirFS(m.dir)))
	return func() { check(m, errors.Join(os.RemoveAll(m.dir), os.CopyFS(m.dir, os.DirFS(saved)))) }
}

// tapped returns the identity with a TPM that shows tap each command and response.
// The connection is cut at the first for which tap returns false.
func (m *machine) tapped(tap func(message []byte) bool) Identity {
	id := m.id
	id.Device = m.tpm.Path + "-" + wire.NewID().String()
	listener := must(net.Listen("unix", id.Device))
	m.Cleanup(func() { listener.Close() })
	pass := func(from io.Reader, to io.Writer) bool {
		message, err := readResponse(from)
		return err == nil && tap(message) && errOf(to.Write(message)) == nil
	}
	go func() {
		for {
			user, err := listener.Accept()
			if err != nil {
				return
			}
			tpm := must(net.Dial("unix", m.tpm.Path))
			for open := true; open; {
				open = pass(user, tpm) && pass(tpm, user)
			}
			tpm.Close()
			user.Close()
		}
	}()
	return id
}

var first, second = wire.ID{1}, wire.ID{2}

func store(a *Anchor, instance wire.ID, state string) (stored []byte) {
	if err := a.Guard(instance, wire.Digest{}).Store([]byte(state), func(data []byte) error { stored = data; return nil }); err != nil {
		panic(err)
	}
	return stored
}

func admit(a *Anchor, instance wire.ID, stored []byte) error {
	return errOf(a.Guard(instance, wire.Digest{}).Admit(stored))
}

func TestTheKeyNeedsItsTPMAndItsBoot(t *testing.T) {
	m := newMachine(t, 0, 4)
	key := m.open().MachineKey()
	if policies.KeyOf(key) != m.id.Machine {
		t.Fatal("the key is not the identity's")
	}
	m.tpm.Boot("another")
	m.refuses("PCRs [4] differ")

	// The TPM itself refuses, whatever the file says and the program does.
	genuine := m.id
	m.id.Boot = Boot{genuine.Boot[0], {4, tpmtest.PCR("another")}}
	m.refuses("not this TPM's")
	m.id.Boot = nil
	m.refuses("not this TPM's")
	m.id = genuine
	m.use(func(d device) {
		parent := must(d.primary(tpm2.TPMRHOwner, tpm2.ECCSRKTemplate))
		root := must(tpm2.Load{ParentHandle: parent.NamedHandle, InPublic: tpm2.New2B(must(rootPublic(m.id.Boot, m.id.Unique))), InPrivate: tpm2.TPM2BPrivate{Buffer: m.id.Wrapped}}.Execute(d))
		_, err := tpm2.Hmac{Handle: tpm2.AuthHandle{Handle: root.ObjectHandle, Name: root.Name, Auth: tpm2.PasswordAuth(nil)}, HashAlg: tpm2.TPMAlgSHA256}.Execute(d)
		if !errors.Is(err, tpm2.TPMRCAuthUnavailable) {
			t.Errorf("using the root without its policy gave %v", err)
		}
	})

	// More power cuts than a TPM allows before it locks other keys out.
	for range 5 {
		m.tpm.Boot("expected")
		if !m.open().MachineKey().Equal(key) {
			t.Fatal("the key has changed")
		}
	}
	m.id.Device = tpmtest.New(t).Path
	m.refuses("not this TPM's")
}

func TestWithoutPCRsAnyBootWillDo(t *testing.T) {
	m := newMachine(t)
	m.tpm.Boot("another")
	check(t, errOf(Open(m.id, m.dir)))
}

func TestNoSecretIsOnTheBusOrTheDisk(t *testing.T) {
	for _, pcrs := range [][]int{nil, {4}} {
		m := newMachine(t, pcrs...)
		messages := make(chan []byte, 1000)
		a := must(Open(m.tapped(func(message []byte) bool { messages <- message; return true }), m.dir))
		seen := append(must(os.ReadFile(filepath.Join(m.dir, epochFile))), m.id.Wrapped...)
		for len(messages) > 0 {
			seen = append(seen, <-messages...)
		}
		if !bytes.Contains(seen, m.id.Unique) || bytes.Contains(seen, a.secret) || bytes.Contains(seen, a.MachineKey().Seed()) {
			t.Errorf("with the PCRs %v the tap saw nothing, or a secret", pcrs)
		}
	}
}

func TestBadChoicesMakeNoKey(t *testing.T) {
	tpm, dir := tpmtest.New(t), t.TempDir()
	for _, pcrs := range [][]int{{16}, {23}, {-1}, {4, 4}, {4, 0}} {
		wantError(t, errOf(Create(tpm.Path, pcrs, dir)), wire.Invalid, "between 0 and 15")
	}
	wantError(t, errOf(Create(tpm.Path, []int{0, 9}, dir)), wire.Invalid, "nothing into PCR 9")
	wantError(t, errOf(Create(dir, nil, dir)), wire.Failed, "neither a device nor a socket")
	wantError(t, errOf(Create(filepath.Join(dir, "none"), nil, dir)), wire.Failed, "no such file")
}

func TestAnOldFolderIsRefused(t *testing.T) {
	m := newMachine(t)
	a := m.open()
	putBackOld := m.backup()
	store(a, first, "new")
	check(t, a.Settle())
	putBackNewest, before := m.backup(), m.counter()

	putBackOld()
	m.refuses("not the newest copy")
	path := filepath.Join(m.dir, epochFile)
	check(t, os.WriteFile(path, append(make([]byte, sha256.Size), wire.Encode(epochRecord{Version: epochVersion, Epoch: before})...), 0o600))
	m.refuses("missing or was changed")
	check(t, os.Remove(path))
	m.refuses("missing or was changed")

	putBackNewest()
	if m.counter() != before {
		t.Fatal("a refusal stepped the counter")
	}
	m.open()
	putBackNewest()
	m.refuses("not the newest copy")
}

func TestNoOtherIndexStandsInForTheCounter(t *testing.T) {
	m := newMachine(t)
	putBack, old, genuine := m.backup(), m.counter(), m.id.Counter
	m.open()
	putBack()

	m.id.Counter ^= 1
	m.use(func(d device) {
		if value := must(d.defineCounter(m.id.Counter)); value != old {
			t.Fatalf("the second counter is at %d, so the test shows nothing", value)
		}
	})
	m.refuses("not this TPM's")
	m.id.Counter = genuine

	undefine := func(d device) {
		must(tpm2.NVUndefineSpace{AuthHandle: tpm2.TPMRHOwner, NVIndex: counterHandle(genuine, true)}.Execute(d))
	}
	m.use(undefine)
	m.refuses("removed from the TPM or replaced")
	m.use(func(d device) { must(d.defineCounter(genuine)) })
	m.refuses("not the newest copy")
	m.use(func(d device) {
		undefine(d)
		public := counterPublic(genuine, false)
		public.Attributes.NT = tpm2.TPMNTOrdinary
		must(tpm2.NVDefineSpace{AuthHandle: tpm2.TPMRHOwner, PublicInfo: tpm2.New2B(public)}.Execute(d))
		index := tpm2.NamedHandle{Handle: genuine, Name: *must(tpm2.NVName(&public))}
		must(tpm2.NVWrite{AuthHandle: index, NVIndex: index, Data: tpm2.TPM2BMaxNVBuffer{Buffer: binary.BigEndian.AppendUint64(nil, old)}}.Execute(d))
	})
	m.refuses("removed from the TPM or replaced")
}

func TestOneOldVTPMIsRefused(t *testing.T) {
	m := newMachine(t)
	a := m.open()
	check(t, admit(a, first, nil))
	old, newest, gone := store(a, first, "old"), store(a, first, "newest"), store(a, second, "gone")
	check(t, a.Forget(second))
	forged := bytes.Clone(old)
	forged[sha256.Size]++
	for range 2 {
		wantError(t, admit(a, first, old), wire.Untrusted, "older than")
		wantError(t, admit(a, first, nil), wire.Untrusted, "older than")
		wantError(t, admit(a, second, gone), wire.Untrusted, "older than")
		wantError(t, admit(a, first, forged), wire.Untrusted, "not written by this host")
		wantError(t, admit(a, wire.ID{3}, old), wire.Untrusted, "not written by this host")
		wantError(t, errOf(a.Guard(first, wire.Digest{1}).Admit(newest)), wire.Untrusted, "not written by this host")
		if state := must(a.Guard(first, wire.Digest{}).Admit(newest)); string(state) != "newest" {
			t.Fatalf("the state is %q", state)
		}
		check(t, a.Settle())
		a = m.open()
	}
	check(t, os.WriteFile(filepath.Join(m.dir, pageFile(a.floors.stored[first[0]])), nil, 0o600))
	wantError(t, admit(m.open(), first, old), wire.Untrusted, "missing or was changed")
}

func TestTheWindowAfterAKill(t *testing.T) {
	m := newMachine(t)
	a := m.open()
	settled := store(a, first, "settled")
	check(t, a.Settle())
	lost, early, late := store(a, first, "lost"), store(a, second, "early"), store(a, second, "late")
	failure := errors.New("disk full")
	if err := a.Guard(second, wire.Digest{}).Store(nil, func([]byte) error { return failure }); !errors.Is(err, failure) {
		t.Fatal(err)
	}
	check(t, admit(a, second, late))

	a = m.open()
	// What was not settled can be undone, but then cannot come back.
	check(t, admit(a, first, settled))
	store(a, first, "instead")
	wantError(t, admit(a, first, lost), wire.Untrusted, "older than")
	// Waking is enough to close the window.
	check(t, admit(a, second, late))
	check(t, a.Settle())
	wantError(t, admit(m.open(), second, early), wire.Untrusted, "older than")
}

func isIncrement(message []byte) bool {
	return tpm2.TPMCC(binary.BigEndian.Uint32(message[codeOffset:])) == tpm2.TPMCCNVIncrement
}

func TestAFolderKeptFromAKilledStartIsRefused(t *testing.T) {
	m := newMachine(t)
	wantError(t, errOf(Open(m.tapped(func(message []byte) bool { return !isIncrement(message) }), m.dir)), wire.Failed, "step the counter")
	putBack := m.backup()
	m.open()
	putBack()
	m.refuses("not the newest copy")
}

func TestAKillAtAnyInstantStillStarts(t *testing.T) {
	m := newMachine(t, 4)
	stored := store(m.open(), first, "state")
	for cut, finished := 0, false; !finished; cut++ {
		left := cut
		a, err := Open(m.tapped(func([]byte) bool { left--; return left >= 0 }), m.dir)
		if err == nil {
			stored = store(a, first, "state")
			finished = a.Settle() == nil
		}
		if a, err = Open(m.id, m.dir); err != nil {
			t.Fatalf("after a cut at message %d: %v", cut, err)
		}
		check(t, admit(a, first, stored))
	}
	if files := must(os.ReadDir(m.dir)); len(files) != 2 {
		t.Errorf("the folder holds %v, not an epoch and one page", files)
	}
}

func TestTheCounterStepsOnlyForCommits(t *testing.T) {
	m := newMachine(t)
	a := m.open()
	before := m.counter()
	check(t, errors.Join(a.Settle(), a.Settle()))
	store(a, first, "one")
	stored := store(a, second, "two")
	check(t, errors.Join(a.Settle(), admit(a, second, stored), a.Settle()))
	if steps := m.counter() - before; steps != 1 {
		t.Fatalf("%d steps, want 1", steps)
	}
}

func TestWatchSettlesUntilACopyStarts(t *testing.T) {
	m := newMachine(t)
	a := m.open()
	before, ended := m.counter(), make(chan error, 1)
	store(a, first, "state")
	go func() { ended <- a.Watch(t.Context(), 10*time.Millisecond) }()
	for giveUp := time.Now().Add(time.Minute); m.counter() == before; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatal("the epoch never ended")
		}
	}
	m.open()
	select {
	case err := <-ended:
		wantError(t, err, wire.Untrusted, "something else has stepped")
	case <-time.After(time.Minute):
		t.Fatal("two copies of the host run on")
	}
}

func TestAKilledUserLeavesNoSlotTaken(t *testing.T) {
	m := newMachine(t, 4)
	m.tpm.Use(func(tpm transport.TPM) {
		for range 3 {
			must(tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHOwner, InPublic: tpm2.New2B(tpm2.ECCSRKTemplate)}.Execute(tpm))
			_, _, err := tpm2.PolicySession(tpm, tpm2.TPMAlgSHA256, nonceSize)
			check(t, err)
		}
	})
	var id Identity
	check(t, json.Unmarshal(must(json.Marshal(m.id)), &id))
	check(t, errOf(Open(id, m.dir)))
}

func FuzzReadResponse(f *testing.F) {
	f.Add([]byte{0x80, 1, 0, 0, 0, 11, 0, 0, 0, 0, 7})
	f.Fuzz(func(t *testing.T, data []byte) {
		if response, err := readResponse(bytes.NewReader(data)); err == nil && (len(response) < headerSize || !bytes.HasPrefix(data, response)) {
			t.Fatalf("read %x", response)
		}
	})
}

func BenchmarkOpen(b *testing.B) {
	for _, instances := range []int{1, 10000} {
		b.Run(fmt.Sprint(instances), func(b *testing.B) {
			m := newMachine(b, 0, 4)
			a := m.open()
			for range instances {
				store(a, wire.NewID(), "state")
			}
			check(b, a.Settle())
			for b.Loop() {
				m.open()
			}
		})
	}
}
