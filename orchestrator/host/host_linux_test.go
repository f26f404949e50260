package host

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/orchestrator/internal/launcher"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func (w *world) path(at Status, name string) string {
	return must(folderOf(w.home, at.Name)).path(name)
}

func (w *world) stopAndCheck(at Status, processes map[int]string) {
	w.Helper()
	runtimeDir := must(launcher.MakeRuntimeDir(w.path(at, launcherDir)))
	check(w, Stop(w.Context(), w.home, at.Name))
	for pid, start := range processes {
		if startOf(pid) == start {
			w.Errorf("process %d outlives the host", pid)
		}
	}
	if _, err := os.Stat(runtimeDir); !errors.Is(err, fs.ErrNotExist) {
		w.Errorf("the runtime folder outlives the host: %v", err)
	}
	if must(Lookup(w.home, at.Name)).Running {
		w.Error("the host counts as running")
	}
}

func TestLife(t *testing.T) {
	w := newWorld(t)
	wantError(t, errOf(Lookup(w.home, "")), wire.NotFound, "no host local")
	machine := must(MachineKey(w.home, ""))
	t.Setenv("CARD_NUMBER", "4111111111111111")
	var racers sync.WaitGroup
	var started [3]Status
	for i := range started {
		racers.Go(func() {
			started[i] = must(Start(t.Context(), Config{Home: w.home, Settings: Settings{Metrics: "127.0.0.1:0", Limits: Limits{Pool: new(0)}}}))
		})
	}
	racers.Wait()
	at := started[0]
	if at != started[1] || at != started[2] || !at.Running || at.Machine != machine {
		t.Fatalf("racing starts gave %+v", started)
	}
	wantError(t, errOf(Start(t.Context(), Config{Home: w.home, Settings: Settings{Listen: "127.0.0.1:1"}})), wire.Failed, "other settings")
	wantError(t, Run(t.Context(), Config{Home: w.home}), wire.Unavailable, "already running")
	if mode := must(os.Stat(w.path(at, machineKeyFile))).Mode(); mode != 0o600 {
		t.Errorf("the machine key has mode %v", mode)
	}
	if environment := must(os.ReadFile(fmt.Sprintf("/proc/%d/environ", at.LauncherPID))); bytes.Contains(environment, []byte("4111111111111111")) {
		t.Error("the launcher got its starter's environment")
	}
	wantError(t, errOf(hubapi.Connect(t.Context(), nil, at.Address, new(policies.KeyOf(w.shop)), w.alice)), wire.Untrusted, "was expected")

	must(w.ring().AddPublic("shop", policies.KeyOf(w.shop)))
	if w.connect(at, w.shop).Info().Installer || !w.connect(at, w.newKey("later")).Info().Installer {
		t.Error("only the home's own keys, new ones included, may install")
	}
	ref := w.install(at, strings.Repeat("n", 63), w.settings(nil, at))
	check(t, w.call(at, ref))
	for path, want := range map[string]string{"/healthz": "ok", "/metrics": "capsule_guests_running 1"} {
		response, err := http.Get("http://" + at.Metrics + path)
		check(t, err)
		if body := string(must(io.ReadAll(response.Body))); !strings.Contains(body, want) {
			t.Errorf("%s lacks %q: %s", path, want, body)
		}
		response.Body.Close()
	}

	guest := qemus(at.LauncherPID)
	check(t, syscall.Kill(at.HubPID, syscall.SIGKILL))
	eventually(t, "a new hub runs", func() bool { return must(Lookup(w.home, "")).HubPID != at.HubPID })
	check(t, w.call(at, ref))
	if now := qemus(at.LauncherPID); len(guest) != 1 || !slices.Equal(now, guest) {
		t.Fatalf("the guests were %v before the hub's restart, and are %v", guest, now)
	}
	check(t, syscall.Kill(guest[0], syscall.SIGKILL))
	eventually(t, "the guest restarts unasked", func() bool {
		now := qemus(at.LauncherPID)
		return len(now) == 1 && now[0] != guest[0]
	})
	check(t, w.call(at, ref))
	check(t, w.connect(at, w.alice).Configure(t.Context(), ref, hubapi.Resources{MemoryMiB: 40}))
	check(t, w.call(at, ref))
	if command := must(os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", qemus(at.LauncherPID)[0]))); !bytes.Contains(command, []byte(fmt.Sprint(40<<20))) {
		t.Errorf("the guest did not get its new memory: %q", command)
	}
	w.stopAndCheck(at, family(at.LauncherPID))

	again := must(Ensure(t.Context(), w.home, ""))
	if again.Address != at.Address || again.Metrics == "" {
		t.Errorf("the settings were not remembered: %+v", again)
	}
	w.wantLeft(again, ref, "96")
	processes := family(again.LauncherPID)
	check(t, syscall.Kill(again.LauncherPID, syscall.SIGKILL))
	eventually(t, "the hub follows its launcher", func() bool { return startOf(again.HubPID) != processes[again.HubPID] })
	w.stopAndCheck(again, processes)
}

func TestFailedStart(t *testing.T) {
	w := newWorld(t)
	taken := must(net.Listen("tcp", "127.0.0.1:0"))
	defer taken.Close()
	wantError(t, errOf(Start(t.Context(), Config{Home: w.home, Settings: Settings{Listen: taken.Addr().String()}})), wire.Failed, "address already in use")
	wantError(t, errOf(Start(t.Context(), Config{Home: w.home, Settings: Settings{AllowEgress: []string{"lan"}}})), wire.Invalid, "not a range")
	wantError(t, errOf(Start(t.Context(), Config{Home: w.home, Name: "../up"})), wire.Invalid, "host")
	if status := must(Lookup(w.home, "")); status.Running || status.Address != "" {
		t.Errorf("a failed start left %+v", status)
	}

	ctx, cancel := context.WithCancel(t.Context())
	var log bytes.Buffer
	var hub int
	check(t, Run(ctx, Config{Home: w.home, log: &log, Ready: func(status Status) {
		hub = status.HubPID
		cancel()
	}}))
	if hub == 0 || startOf(hub) != "" || !strings.Contains(log.String(), `"msg":"host ready"`) {
		t.Errorf("hub %d; log: %s", hub, &log)
	}
}

func TestLoopbackIsAllowedOnlyOnLoopback(t *testing.T) {
	for listen, want := range map[string]bool{"127.0.0.1:7400": true, "[::1]:7400": true, "[::]:7400": false, "192.0.2.1:7400": false} {
		ranges := must(Settings{Listen: listen}.allowed())
		if got := slices.Contains(ranges, netip.MustParsePrefix("127.0.0.0/8")); got != want {
			t.Errorf("listening on %s allows %v", listen, ranges)
		}
	}
	if ranges := must(Settings{Listen: "127.0.0.1:7400", Vsock: "7400"}.allowed()); len(ranges) > 0 {
		t.Errorf("a host that virtual machines can call allows %v", ranges)
	}
}

func (w *world) snapshot(at Status, ref hubapi.Ref) []byte {
	var file bytes.Buffer
	check(w, w.connect(at, w.alice).Snapshot(w.Context(), ref, &file))
	return file.Bytes()
}

func (w *world) restore(at Status, ref hubapi.Ref, file []byte) error {
	return errOf(w.connect(at, w.alice).Restore(w.Context(), hubapi.Restore{Capsule: ref}, bytes.NewReader(file)))
}

// forge rewrites a snapshot with right checksums.
func forge(file []byte, edit func(*hubapi.SnapshotHeader, map[wire.ID][]byte)) []byte {
	snapshot, blobs := must(hubapi.ReadSnapshot(bytes.NewReader(file))), map[wire.ID][]byte{}
	_ = snapshot.Blobs(func(extent wire.Extent, r io.Reader) error {
		blobs[extent.Blob] = must(io.ReadAll(r))
		return nil
	})
	edit(&snapshot.Header, blobs)
	var forged bytes.Buffer
	_ = hubapi.WriteSnapshot(&forged, snapshot.Header, func(extent wire.Extent) io.Reader { return bytes.NewReader(blobs[extent.Blob]) })
	return forged.Bytes()
}

func TestSnapshots(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	at := w.start("", Settings{})
	settings := w.settings([]string{wire.RightSnapshot}, at)
	ref, other := w.install(at, "one", settings), w.install(at, "other", settings)
	stale, foreign := w.snapshot(at, ref), w.snapshot(at, other)
	check(t, w.call(at, ref))

	shop := w.connect(at, w.shop)
	wantError(t, shop.Snapshot(ctx, ref, io.Discard), wire.Denied, "neither")
	permit := must(ask(w, at, ref, w.shop, wire.OpPermit, wire.PermitRequest{Right: wire.RightSnapshot, Nonce: shop.Info().Nonce}))
	check(t, shop.Permit(ctx, ref, permit))
	var saved bytes.Buffer
	check(t, shop.Snapshot(ctx, ref, &saved))
	newest := saved.Bytes()

	flipped := bytes.Clone(newest)
	flipped[len(flipped)-40] ^= 1
	forged := forge(newest, func(h *hubapi.SnapshotHeader, blobs map[wire.ID][]byte) { blobs[h.State.Blobs[0].Blob][30] ^= 1 })
	refusals := func() {
		t.Helper()
		wantError(t, w.restore(at, ref, stale), wire.Untrusted, "stale")
		wantError(t, w.restore(at, ref, newest[:len(newest)-50]), wire.Untrusted, "truncated")
		wantError(t, w.restore(at, ref, flipped), wire.Untrusted, "altered")
		wantError(t, w.restore(at, ref, forged), wire.Untrusted, "altered")
		wantError(t, w.restore(at, ref, foreign), wire.Untrusted, "foreign")
	}
	refusals()
	w.wantLeft(at, ref, "99")

	check(t, Stop(ctx, w.home, ""))
	check(t, os.RemoveAll(w.path(at, hubDir)))
	at = must(Ensure(ctx, w.home, ""))
	refusals()
	wantError(t, w.call(at, ref), wire.Failed, "the stored state is missing")
	check(t, w.restore(at, ref, newest))
	w.wantLeft(at, ref, "99")
	alice := w.connect(at, w.alice)
	if found := must(alice.Find(ctx, ref.Owner, "one")); found.Ref != ref {
		t.Errorf("the name finds %+v", found)
	}

	// The other capsule's newest state is lost for good, so its owner rewinds.
	check(t, w.restore(at, other, foreign))
	check(t, w.call(at, other))
	check(t, errors.Join(alice.Stop(ctx, ref), alice.Stop(ctx, other)))
	check(t, os.RemoveAll(w.path(at, hubDir)))
	eventually(t, "the hub starts afresh", func() bool { return must(Lookup(w.home, "")).HubPID != at.HubPID })
	alice = w.connect(at, w.alice)
	staged := must(alice.Restore(ctx, hubapi.Restore{Capsule: other, KeepStale: true}, bytes.NewReader(foreign)))
	check(t, errOf(ask(w, at, other, w.alice, wire.OpRewind, wire.Rewind{Head: staged.Head, Declaration: &settings.Declaration, AcceptLoss: true})))
	check(t, alice.Unstage(ctx))
	check(t, alice.Stop(ctx, other))
	wantError(t, w.call(at, other), wire.Denied, "")

	last := w.snapshot(at, other)
	check(t, errOf(ask(w, at, other, w.alice, wire.OpDestroy, wire.None{})))
	wantError(t, w.restore(at, other, last), wire.Untrusted, "destroyed")
	check(t, alice.Remove(ctx, other))
	wantError(t, w.restore(at, other, last), wire.Untrusted, "destroyed")
	if left := qemus(at.LauncherPID); len(left) > 0 {
		t.Errorf("the guests %v still run", left)
	}
}

func TestTransfers(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, b := w.start("a", Settings{}), w.start("b", Settings{Limits: Limits{Pool: new(1)}})
	settings := w.settings([]string{wire.RightMigrate}, a, b)
	ref := w.install(a, "card", settings)
	check(t, w.call(a, ref))
	before := w.snapshot(a, ref)

	wantError(t, w.connect(a, w.shop).Vouch(ctx, ref, wire.NewID()), wire.Denied, "neither")
	carry := must(w.transfer(a, b, ref, w.shop, wire.Begin{Purpose: wire.Migrate}))
	check(t, w.connect(a, w.alice).Carry(ctx, carry))
	if moved, ok := errors.AsType[*hubapi.MovedError](w.call(a, ref)); !ok || moved.To != (hubapi.Location{Address: b.Address, Machine: b.Machine}) {
		t.Fatalf("the old host forwards to %+v", moved)
	}
	w.wantLeft(b, ref, "99")
	wantError(t, w.restore(a, ref, before), wire.Untrusted, "moved")
	eventually(t, "the tombstone goes", func() bool { return len(must(os.ReadDir(w.path(a, launcherDir)+"/instances"))) == 0 })

	must(w.transfer(b, a, ref, w.alice, wire.Begin{Purpose: wire.Migrate}))
	check(t, w.call(a, ref))
	wantError(t, w.restore(a, ref, before), wire.Untrusted, "moved")

	carry = must(w.transfer(a, b, ref, w.alice, wire.Begin{Purpose: wire.Share, Name: "copy"}))
	copied := hubapi.Ref{Owner: ref.Owner, ID: wire.DeriveID(ref.ID, carry.Hello.Transfer)}
	w.wantLeft(a, ref, "49")
	w.wantLeft(b, copied, "49")

	before = w.snapshot(a, ref)
	dir := t.TempDir() + "/layer"
	check(t, builder.InitLayer(dir))
	measurement := must(w.connect(a, w.alice).PutImage(ctx, must(builder.New(buildCache).Build(ctx, dir)).File))
	upgraded := wire.Settings{Declaration: settings.Declaration, Data: []byte(`{"birth_year": 1990}`)}
	upgraded.Declaration.Policy = strings.ReplaceAll(upgraded.Declaration.Policy, "Echo", "AtLeast")
	must(w.transfer(a, a, ref, w.alice, wire.Begin{Purpose: wire.Upgrade, Measurement: &measurement, Settings: &upgraded}))
	w.wantLeft(a, ref, "49")
	wantError(t, w.restore(a, ref, before), wire.Untrusted, "upgraded")
	if all := must(w.connect(a, w.alice).List(ctx)); len(all) != 1 || all[0].Measurement != measurement || all[0].Name != "card" {
		t.Errorf("after the upgrade the host lists %+v", all)
	}
}

func TestSleepAndExpiry(t *testing.T) {
	w := newWorld(t)
	at := w.start("", Settings{Limits: Limits{IdleSeconds: 1}})
	settings := w.settings(nil, at)
	ref, alice := w.install(at, "brief", settings), w.connect(at, w.alice)
	describe := func() hubapi.Capsule { return must(alice.Describe(t.Context(), ref)) }
	check(t, w.call(at, ref))
	eventually(t, "the capsule sleeps", func() bool { return describe().State == hubapi.Sleeping })
	if left := qemus(at.LauncherPID); len(left) > 0 {
		t.Errorf("the guests %v still run", left)
	}
	var blocks int64
	for _, dir := range []string{w.path(at, hubDir) + "/blobs/", w.path(at, launcherDir) + "/instances/"} {
		check(t, filepath.Walk(dir+describe().Instance.String(), func(_ string, info fs.FileInfo, err error) error {
			blocks += info.Sys().(*syscall.Stat_t).Blocks
			return err
		}))
	}
	t.Logf("a sleeping capsule takes %d KiB of disk", blocks/2)

	settings.Declaration.Expires = time.Now().Add(8 * time.Second).Unix()
	check(t, errOf(ask(w, at, ref, w.alice, wire.OpUpdate, settings)))
	check(t, alice.Stop(t.Context(), ref))
	eventually(t, "the capsule is woken to expire", func() bool { return describe().Phase != wire.PhaseServing })
}
