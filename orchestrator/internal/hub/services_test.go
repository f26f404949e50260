package hub

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// asGuest opens a stream as the launcher does for a guest.
func (s *site) asGuest(instance wire.ID) (net.Conn, wire.Peer) {
	near, far := connPair()
	s.Cleanup(func() { near.Close() })
	s.hub.spawn(func() {
		defer far.Close()
		s.hub.serveGuest(far)
	})
	must(near.Write(instance[:]))
	return near, hosting.NewStream(near)
}

// The dialer is a stand-in throughout: none of these addresses is ever reached.
func TestEgress(t *testing.T) {
	var mu sync.Mutex
	var dialled []string
	resolved := map[string][]string{
		"gateway.example": {"192.0.2.10"}, "mixed.example": {"10.0.0.1", "192.0.2.11"}, "inside.example": {"169.254.7.7", "::ffff:10.0.0.1"},
	}
	s := newSite(t, func(s *site) {
		s.config.Allowed = []netip.Prefix{netip.MustParsePrefix("10.9.0.0/16")}
		s.config.Resolve = func(_ context.Context, host string) (ips []netip.Addr, _ error) {
			for _, ip := range resolved[host] {
				ips = append(ips, netip.MustParseAddr(ip))
			}
			return ips, nil
		}
		s.config.Dial = func(_ context.Context, _, address string) (net.Conn, error) {
			mu.Lock()
			defer mu.Unlock()
			dialled = append(dialled, address)
			near, far := connPair()
			go func() {
				defer far.Close()
				request, _ := io.ReadAll(far)
				_, _ = far.Write(request)
			}()
			return near, nil
		}
	})
	open := []string{"gateway.example:443", "mixed.example:443", "10.9.1.1:443"}
	closed := []string{
		"inside.example:443", "127.0.0.1:443", "[::1]:443", "0.0.0.0:443", "[::]:443", "10.0.0.1:443", "172.16.0.1:443", "192.168.0.1:443",
		"169.254.7.7:443", "100.64.0.1:443", "[fe80::1]:443", "[fd00::1]:443", "[::ffff:127.0.0.1]:443", "[64:ff9b::a00:1]:443",
		"[2002:a00:1::]:443", "224.0.0.1:443", "255.255.255.255:443", "[2001:db8::1%lo]:443",
	}
	card := s.install(alice, "card", slices.Concat(open, closed)...)
	dial := func(address string) (net.Conn, error) {
		conn, hub := s.asGuest(card.instance)
		return conn, errOf(wire.OpDial.Do(t.Context(), hub, address))
	}
	for _, address := range closed {
		wantError(t, errOf(dial(address)), wire.Denied, "not a public address")
	}
	for _, address := range []string{"gateway.example:25", "192.0.2.10:443"} {
		wantError(t, errOf(dial(address)), wire.Denied, "declared")
	}
	wantError(t, errOf(s.hub.dialGuarded(t.Context(), "169.254.7.7:443", isPeer)), wire.Denied, "not a public address")
	for _, address := range open {
		conn := must(dial(address))
		must(io.WriteString(conn, "request"))
		check(t, conn.(*net.TCPConn).CloseWrite())
		if answer := must(io.ReadAll(conn)); string(answer) != "request" {
			t.Errorf("%s answered %q", address, answer)
		}
	}
	mu.Lock()
	if want := []string{"192.0.2.10:443", "192.0.2.11:443", "10.9.1.1:443"}; !slices.Equal(dialled, want) {
		t.Errorf("dialled %q, want %q", dialled, want)
	}
	mu.Unlock()
	eventually(t, "the connections are counted out", func() bool { return s.hub.egress.Load() == 0 })
	for range maxGuestConnections {
		must(dial(open[0]))
	}
	wantError(t, errOf(dial(open[0])), wire.Limit, "too many")
}

func TestAzuresPlatformAddressIsNotPublic(t *testing.T) {
	if ip := netip.MustParseAddr("168.63.129.16"); isPublic(ip) || isPeer(ip) || !isPublic(ip.Next()) {
		t.Errorf("%s counts as public, or its neighbour does not", ip)
	}
}

func TestALateWriteBringsNoFolderBack(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card := s.install(alice, "card")
	check(t, s.as(alice).Remove(ctx, card.Ref))
	eventually(t, "the hub forgets the guest", func() (forgotten bool) {
		s.hub.locked(func() { forgotten = s.hub.guests[card.instance] == nil })
		return forgotten
	})
	_, hub := s.asGuest(card.instance)
	if errOf(wire.OpWrite.Do(ctx, hub, wire.Write{Data: []byte("sealed")})) == nil {
		t.Error("the write was taken")
	}
	if left := must(listIDs(s.config.Dir, blobsDir)); len(left) > 0 {
		t.Errorf("there are the folders %v", left)
	}
}

func TestStorage(t *testing.T) {
	s, ctx := newSite(t, func(s *site) { s.config.Limits.DiskBytes = 100 }), t.Context()
	_, hers := s.asGuest(s.install(alice, "card").instance)
	_, his := s.asGuest(s.install(bob, "card").instance)
	write := func(blob byte, offset int64, data string) error {
		return errOf(wire.OpWrite.Do(ctx, hers, wire.Write{Blob: wire.ID{blob}, Offset: offset, Data: []byte(data)}))
	}
	wantBlob := func(guest wire.Peer, blob byte, want string) {
		t.Helper()
		if got := must(wire.OpRead.Do(ctx, guest, wire.Read{Blob: wire.ID{blob}, Size: 200})); string(got) != want {
			t.Errorf("read %q, want %q", got, want)
		}
	}
	check(t, write(1, 0, "abcdef"))
	check(t, write(1, 2, "X"))
	wantError(t, write(1, 4, "gap"), wire.Failed, "shorter")
	wantError(t, write(1, -1, "x"), wire.Invalid, "a write")
	wantError(t, write(2, 0, string(make([]byte, 98))), wire.Limit, "quota")
	wantError(t, errOf(wire.OpRead.Do(ctx, hers, wire.Read{Size: 1 << 30})), wire.Invalid, "a read")
	wantBlob(hers, 1, "abX")
	wantBlob(his, 1, "")
	for blob := range byte(maxBlobs - 1) {
		check(t, write(2+blob, 0, ""))
	}
	wantError(t, write(200, 0, ""), wire.Limit, "quota")
	must(wire.OpKeep.Do(ctx, hers, []wire.ID{{2}}))
	wantBlob(hers, 1, "")
	check(t, write(2, 0, string(make([]byte, 100))))
	wantError(t, storageError(&fs.PathError{Op: "write", Path: "blobs", Err: syscall.ENOSPC}), wire.Failed, "disk is full")
}

func TestAFullCapsuleHasABoundedReserve(t *testing.T) {
	const quota = 100
	root := must(os.OpenRoot(t.TempDir()))
	defer root.Close()
	b := newBlobs(root, wire.ID{}, quota)
	hub := (&guest{hub: newSite(t).hub, blobs: b}).storage()
	write := func(blob byte, size int, reserve bool) (wire.Room, error) {
		return wire.OpWrite.Do(t.Context(), hub, wire.Write{Blob: wire.ID{blob}, Data: make([]byte, size), Reserve: reserve})
	}
	if must(write(1, quota-1, true)).Full || !must(write(2, 2, true)).Full || !must(wire.OpRoom.Do(t.Context(), hub, wire.None{})).Full {
		t.Fatal("the guest is not told when the quota is reached")
	}
	wantError(t, errOf(write(3, quota, true)), wire.Limit, "quota")

	// A guest that does not ask for the reserve gets it only while it decides to leave.
	wantError(t, errOf(write(3, 1, false)), wire.Limit, "quota")
	b.leaving.Add(1)
	must(write(3, 1, false))

	must(wire.OpKeep.Do(t.Context(), hub, []wire.ID{{3}}))
	if must(wire.OpRoom.Do(t.Context(), hub, wire.None{})).Full {
		t.Fatal("room that was freed does not count")
	}
}

func TestRestoresDoNotPileUp(t *testing.T) {
	s, ctx := newSite(t, func(s *site) { s.config.Limits.DiskBytes = 100 }), t.Context()
	card, c := s.install(alice, "card"), s.as(alice)
	largest := 100 + int64(must(s.hub.records.instance(card.instance)).Resources.MemoryMiB)<<20
	_, hub := s.asGuest(card.instance)
	restore := func() error {
		var file bytes.Buffer
		header := hubapi.SnapshotHeader{
			Instance: card.instance, Chain: *s.guest(card).state.Chain, State: wire.Snapshot{Blobs: []wire.Extent{{Blob: wire.NewID(), Size: largest}}},
		}
		check(t, hubapi.WriteSnapshot(&file, header, func(wire.Extent) io.Reader { return bytes.NewReader(make([]byte, largest)) }))
		return errOf(c.Restore(ctx, hubapi.Restore{Capsule: card.Ref, KeepStale: true}, &file))
	}
	for range 2 {
		check(t, restore())
		must(wire.OpPromote.Do(ctx, hub, wire.None{}))
	}
	wantError(t, restore(), wire.Limit, "quota")
}

func FuzzGuestRequest(f *testing.F) {
	f.Add("write", wire.Encode(wire.Write{Data: []byte("sealed")}))
	f.Add("read", wire.Encode(wire.Read{Offset: 1 << 62, Size: 5}))
	f.Add("keep", wire.Encode([]wire.ID{{}}))
	root := must(os.OpenRoot(f.TempDir()))
	defer root.Close()
	g := &guest{hub: newSite(f).hub, blobs: newBlobs(root, wire.ID{}, 64)}
	f.Fuzz(func(t *testing.T, op string, body []byte) {
		_, _ = g.storage().Do(t.Context(), op, body)
		if size := must(g.blobs.size()); size > 2*64 {
			t.Fatalf("%d bytes are stored", size)
		}
	})
}

// BenchmarkWrite compares a guest's commit with a bare write and sync.
func BenchmarkWrite(b *testing.B) {
	root, data := must(os.OpenRoot(b.TempDir())), make([]byte, 256)
	defer root.Close()
	b.Run("baseline", func(b *testing.B) {
		file := must(root.Create("plain"))
		defer file.Close()
		for b.Loop() {
			must(file.Write(data))
			check(b, file.Sync())
		}
	})
	b.Run("blob", func(b *testing.B) {
		blobs, write := newBlobs(root, wire.NewID(), 1<<40), wire.Write{Data: data}
		for ; b.Loop(); write.Offset += int64(len(data)) {
			check(b, blobs.write(write))
		}
	})
}
