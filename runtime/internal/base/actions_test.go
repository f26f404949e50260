package base_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/wire"
)

// This file is what owners, callers and couriers do in the world.

type args = map[string]string

// impatient is the context of every session: nothing else could end a pause.
var impatient = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

func resolve(text string) []policies.Statement {
	statements, err := policies.Parse("test", []byte(text))
	if err == nil {
		statements, err = policies.Resolve(statements, func(name string) (policies.Key, bool) { return named(name).key, true })
	}
	if err != nil {
		panic(err)
	}
	return statements
}

const hosts = `alice says CanHost(east). alice says CanHost(west).`

func settings(policy string) wire.Settings {
	return wire.Settings{
		Declaration: wire.Declaration{Policy: policies.Format(resolve(policy)), Egress: []string{gatewayAddress}},
		Data:        []byte(`{"secret": "` + secret + `"}`),
	}
}

func installer(owner principal, s wire.Settings, w *world) hosting.Installer {
	return hosting.Installer{
		Owner: owner.private, Capsule: wire.NewID(), Name: "wallet", Measurement: image,
		Allow: hosting.AllowHost(owner.key, s.Declaration, nil, w.now), Pieces: []wire.Piece{{Settings: &s}},
	}
}

func (n *node) install(in hosting.Installer) error {
	commit, err := in.Prepare(context.Background(), n)
	if err == nil {
		_, err = wire.OpConclude.Do(context.Background(), n, commit)
	}
	return err
}

func (w *world) install(owner principal, s wire.Settings) *node {
	w.t.Helper()
	n := w.newNode(east, image)
	check(w.t, n.install(installer(owner, s, w)))
	return n
}

// start installs alice's wallet on east.
func start(t *testing.T, policy string) (*world, *node) {
	t.Helper()
	w := newWorld(t)
	return w, w.install(alice, settings(hosts+policy))
}

func (n *node) as(who principal) *base.Session { return n.running().guest.Session(who.key) }

func (n *node) identity() wire.Identity {
	n.world.t.Helper()
	face, err := n.running().guest.Face()
	check(n.world.t, err)
	return must(face.Greeting.Chain.Verify())(n.world.t)
}

func (n *node) phase() wire.Phase {
	n.world.t.Helper()
	return must(wire.OpWake.Do(context.Background(), n, wire.None{}))(n.world.t).Phase
}

func call(s *base.Session, method string, arguments args) (string, error) {
	return callWithID(s, "", method, arguments)
}

func callWithID(s *base.Session, id, method string, arguments args) (string, error) {
	answer, err := s.Call(impatient, wire.Call{Method: method, Args: arguments, ID: id}).Wait()
	return string(answer), err
}

func (n *node) pay(amount, tag string) error {
	_, err := call(n.as(shop), "Pay", args{"amount": amount, "tag": tag})
	return err
}

func (n *node) note(tag string) {
	n.world.t.Helper()
	must(call(n.as(alice), "Note", args{"tag": tag}))(n.world.t)
}

func (n *node) notes() (map[string]int, error) {
	answer, err := call(n.as(alice), "Notes", nil)
	var all notes
	if err == nil {
		err = json.Unmarshal([]byte(answer), &all)
	}
	return all.Counts, err
}

func (n *node) wantNotes(want string) {
	n.world.t.Helper()
	if got := fmt.Sprint(must(n.notes())(n.world.t)); got != "map["+want+"]" {
		n.world.t.Fatalf("the notes are %s, want %s", got, want)
	}
}

func (n *node) wantLeft(want string) {
	n.world.t.Helper()
	status := must(wire.OpStatus.Do(impatient, n.as(alice), wire.None{}))(n.world.t)
	if got := status.Budgets[0].Left.String(); got != want {
		n.world.t.Fatalf("the budget has %s left, want %s", got, want)
	}
}

func (n *node) audit() []wire.AuditEntry {
	n.world.t.Helper()
	return must(n.readAudit())(n.world.t)
}

// readAudit returns the verified log.
func (n *node) readAudit() (entries []wire.AuditEntry, err error) {
	var raw [][]byte
	var page wire.JournalPage
	for page.Head == nil {
		if page, err = wire.OpAudit.Do(impatient, n.as(alice), page.Next); err != nil {
			return nil, err
		}
		raw = append(raw, page.Entries...)
	}
	check(n.world.t, hosting.VerifyJournal(wire.Audit, alice.key, n.identity().Capsule, raw, page))
	for _, entry := range raw {
		entries = append(entries, must(wire.Decode[wire.AuditEntry](entry))(n.world.t))
	}
	return entries, nil
}

// transfer runs a whole transfer with an honest courier.
func (n *node) transfer(who principal, request wire.Begin, target *node) error {
	if request.Machine == (wire.Key{}) {
		request.Machine = target.machine.key
	}
	hello, err := wire.OpBegin.Do(impatient, n.as(who), request)
	if err == nil {
		_, err = hosting.Carry(context.Background(), n, target, hello)
	}
	return err
}

func (n *node) moveTo(machine principal, request wire.Begin) *node {
	n.world.t.Helper()
	target := n.world.newNode(machine, n.tpm.Measurement())
	check(n.world.t, n.transfer(alice, request, target))
	return target
}

type snapshot struct {
	head  []byte
	blobs disk
}

func (n *node) snapshot() (snapshot, error) {
	described, err := wire.OpSnapshot.Do(context.Background(), n, wire.None{})
	s := snapshot{described.Head, disk{}}
	for _, extent := range described.Blobs {
		blob := n.disk[extent.Blob]
		s.blobs[extent.Blob] = blob[:min(int(extent.Size), len(blob))]
	}
	return s, err
}

func (n *node) restore(s snapshot) (wire.Restored, error) {
	n.staged = s.blobs
	return wire.OpRestore.Do(context.Background(), n, s.head)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func errOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, err error, code wire.Code, part string) {
	t.Helper()
	if wire.CodeOf(err) != code || !strings.Contains(err.Error(), part) {
		t.Fatalf("got %q (%v), want %q with %q", wire.CodeOf(err), err, code, part)
	}
}
