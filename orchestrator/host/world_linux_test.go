package host

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

var buildCache string

func TestMain(m *testing.M) {
	if RunChild() || runProbe() {
		return
	}
	buildCache = must(os.MkdirTemp("", "capsule-host-test"))
	defer os.RemoveAll(buildCache)
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(fmt.Sprintf("%v (%+v)", err, *wire.AsError(err)))
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func wantError(t testing.TB, err error, code wire.Code, text string) {
	t.Helper()
	if wire.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %q: %v; want %q: …%s…", wire.CodeOf(err), err, code, text)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(3 * time.Minute); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

var echoImage = sync.OnceValue(func() []byte {
	return must(builder.New(buildCache).Build(context.Background(), "echo")).File
})

// world is a home with real hosts.
type world struct {
	*testing.T
	home        string
	alice, shop ed25519.PrivateKey
}

func newWorld(t *testing.T) *world {
	w := &world{T: t, home: filepath.Join(t.TempDir(), "closed", strings.Repeat("deep", 50))}
	check(t, os.MkdirAll(w.home, 0o700))
	w.alice = w.newKey("alice")
	_, w.shop, _ = ed25519.GenerateKey(nil)
	t.Cleanup(func() {
		for _, status := range must(List(w.home)) {
			if t.Failed() {
				log, _ := os.ReadFile(status.LogFile)
				t.Logf("%s", log)
			}
			check(t, Stop(context.Background(), w.home, status.Name))
		}
	})
	return w
}

func (w *world) ring() *keyring.Keyring { return keyring.Open(home.Home(w.home)) }

func (w *world) newKey(name string) ed25519.PrivateKey {
	must(w.ring().Generate(name, ""))
	return must(w.ring().Private(name))
}

func (w *world) start(name string, settings Settings) Status {
	w.Helper()
	if settings.Limits.Pool == nil {
		settings.Limits.Pool = new(0)
	}
	status, err := Start(w.Context(), Config{Home: w.home, Name: name, Settings: settings})
	check(w, err)
	return status
}

func (w *world) connect(at Status, key ed25519.PrivateKey) *hubapi.Control {
	w.Helper()
	c, err := hubapi.Connect(w.Context(), nil, at.Address, &at.Machine, key)
	check(w, err)
	w.Cleanup(func() { c.Close() })
	return c
}

// settings lets the shop make 100 calls and hold rights, and the hosts host.
func (w *world) settings(rights []string, hosts ...Status) wire.Settings {
	alice, shop := policies.KeyValue(policies.KeyOf(w.alice)), policies.KeyValue(policies.KeyOf(w.shop))
	policy := fmt.Sprintf("%s says CanInvoke(Echo, %s) state calls = 100 spend 1.\n", alice, shop)
	for _, right := range rights {
		policy += fmt.Sprintf("%s says CanInvoke(%s, %s).\n", alice, right, shop)
	}
	for _, at := range hosts {
		policy += fmt.Sprintf("%s says CanHost(%s).\n", alice, policies.KeyValue(at.Machine))
	}
	return wire.Settings{Declaration: wire.Declaration{Policy: policy}, Data: []byte("{}")}
}

func (w *world) install(at Status, name string, settings wire.Settings) hubapi.Ref {
	w.Helper()
	ctx, c := w.Context(), w.connect(at, w.alice)
	ref := hubapi.Ref{Owner: policies.KeyOf(w.alice), ID: wire.NewID()}
	measurement, err := c.PutImage(ctx, echoImage())
	check(w, err)
	target, err := c.Create(ctx, hubapi.Create{Purpose: wire.Install, Capsule: ref, Name: name, Measurement: measurement})
	check(w, err)
	decision, err := hosting.Installer{
		Owner: w.alice, Capsule: ref.ID, Name: name, Measurement: measurement, Pieces: []wire.Piece{{Settings: &settings}},
		Allow: hosting.AllowHost(ref.Owner, settings.Declaration, nil, time.Now()),
	}.Prepare(ctx, c.Peer(target))
	check(w, err)
	target, err = c.Admit(ctx, ref)
	check(w, err)
	check(w, errOf(wire.OpConclude.Do(ctx, c.Peer(target), decision)))
	return ref
}

// ask performs one operation in a session of its own.
func ask[In, Out any](w *world, at Status, ref hubapi.Ref, key ed25519.PrivateKey, op wire.Op[In, Out], in In) (out Out, err error) {
	raw, err := hubapi.OpenSession(w.Context(), nil, at.Address, ref)
	if err != nil {
		return out, err
	}
	conn := tls.Client(raw, &tls.Config{
		Certificates: []tls.Certificate{hosting.Certificate(key)}, NextProtos: []string{wire.SessionALPN}, InsecureSkipVerify: true,
	})
	defer conn.Close()
	if _, err := wire.ReadFrame[wire.Greeting](conn, wire.MaxResponse); err != nil {
		return out, err
	}
	return op.Do(w.Context(), hosting.NewStream(conn), in)
}

func (w *world) call(at Status, ref hubapi.Ref) error {
	return errOf(ask(w, at, ref, w.shop, wire.OpCall, wire.Call{Method: "Echo", Args: map[string]string{"text": "hi"}}))
}

func (w *world) wantLeft(at Status, ref hubapi.Ref, want string) {
	w.Helper()
	status, err := ask(w, at, ref, w.alice, wire.OpStatus, wire.None{})
	check(w, err)
	if left := status.Budgets[0].Left.String(); left != want {
		w.Fatalf("%s calls are left, want %s", left, want)
	}
}

// transfer has who begin a transfer, and alice provide its target.
func (w *world) transfer(from, to Status, ref hubapi.Ref, who ed25519.PrivateKey, begin wire.Begin) (hubapi.Carry, error) {
	ctx, source, destination := w.Context(), w.connect(from, who), w.connect(to, w.alice)
	begin.Machine = to.Machine
	hello := must(ask(w, from, ref, who, wire.OpBegin, begin))
	check(w, source.Vouch(ctx, ref, hello.Transfer))
	capsule := must(source.Describe(ctx, ref))
	create := hubapi.Create{Purpose: begin.Purpose, Capsule: ref, Name: begin.Name, Resources: capsule.Resources}
	if create.Measurement = must(destination.PutImage(ctx, must(source.GetImage(ctx, capsule.Measurement)))); begin.Measurement != nil {
		create.Measurement = *begin.Measurement
	}
	carry := hubapi.Carry{Source: ref, Hello: hello, Target: must(destination.Create(ctx, create))}
	return carry, source.Carry(ctx, carry)
}

// family returns the start of each descendant of a process, and of itself, by pid.
func family(ancestor int) map[int]string {
	parents := map[int]int{}
	for _, path := range must(filepath.Glob("/proc/[0-9]*/stat")) {
		if stat, err := os.ReadFile(path); err == nil && len(stat) > 0 {
			fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
			parents[must(strconv.Atoi(filepath.Base(filepath.Dir(path))))] = must(strconv.Atoi(fields[1]))
		}
	}
	members := map[int]string{}
	for pid := range parents {
		for up := pid; up > 1; up = parents[up] {
			if start := startOf(pid); up == ancestor && start != "" {
				members[pid] = start
			}
		}
	}
	return members
}

func qemus(launcher int) (pids []int) {
	for pid := range family(launcher) {
		if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid)); strings.HasPrefix(string(name), "qemu-") {
			pids = append(pids, pid)
		}
	}
	slices.Sort(pids)
	return pids
}
