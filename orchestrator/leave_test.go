package orchestrator

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/records"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func declarationOf(policy string) wire.Declaration {
	statements := must(policies.Parse("test", []byte(policy)))
	resolved := must(policies.Resolve(statements, func(name string) (policies.Key, bool) { return fake.Public(name), true }))
	return wire.Declaration{Policy: policies.Format(resolved)}
}

func changeOf(have, want string) *Change {
	c := &Change{expected: contents{declaration: declarationOf(have)}}
	c.capsule.OwnerKey, c.capsule.Settings.Declaration = fake.Public("alice"), declarationOf(want)
	return c
}

const (
	onEast     = `alice says CanHost(east).`
	onWest     = `alice says CanHost(west).`
	delegation = `alice says ca can say CanHost($m).`
)

func TestWhenACapsuleMustLeaveItsHost(t *testing.T) {
	at := wire.Identity{Link: wire.Link{Machine: fake.Public("east"), Driver: "kvm"}}
	for _, test := range []struct {
		have, want string
		leaves     bool
	}{
		{onEast, onEast + onWest, false},
		{onEast + delegation, onWest + delegation, true},
		{onWest, onWest, true}, // an earlier apply changed the policy and failed to move it
		{onWest + delegation, onWest + delegation + `alice says CanInvoke(Echo, shop).`, false},
		{onWest + delegation, onWest + `alice says other can say CanHost($m).`, true},
	} {
		if c := changeOf(test.have, test.want); c.mustLeave(c.expected.declaration, at) != test.leaves {
			t.Errorf("%+v", test)
		}
	}
}

func TestTheHostThatIsLeftGetsNoNewRuleButTheWayOut(t *testing.T) {
	const friends = `alice says CanInvoke(Charge, $p) if Friend($p).`
	if changeOf(onEast+friends, onWest).bringsSecrets() {
		t.Error("another host and fewer rules count as secrets")
	}
	c := changeOf(onEast+friends, onWest+`alice says Friend(eve).`)
	interim := must(c.interim(fake.Public("west")))
	if !c.bringsSecrets() || interim.Data != nil || interim.Declaration.Policy != declarationOf(onWest+onEast+friends).Policy {
		t.Errorf("the interim settings are %+v", interim)
	}
	if _, err := c.interim(fake.Public("north")); wire.CodeOf(err) != wire.Denied {
		t.Errorf("a host that the new policy does not allow: %v", err)
	}
	c = changeOf(onEast, onWest)
	if c.capsule.Settings.Declaration.Crowd = (&wire.Crowd{Key: []byte("new")}); !c.bringsSecrets() {
		t.Error("a crowd's key is no secret")
	}
}

// The host that is being left has its guest's key, and can sign a link to any machine.
func TestAForgedMoveGetsNoSettings(t *testing.T) {
	forged := fake.NewGuest("alice", wire.ID{1}).Migrated()
	o, record := Open(home.Home(t.TempDir())), fake.NewHub(t, forged).Record(wire.ID{1})
	record.Machine = fake.Public("west")
	c := &Change{record: record, expected: contents{data: wire.Digest{1}}}
	forged.Status = wire.Status{Phase: wire.PhaseServing, Declaration: &c.expected.declaration, Data: &c.expected.data}
	_, _, confirmErr := o.confirm(t.Context(), record, Actor{})
	_, rewindErr := o.rewind(t.Context(), record, Actor{}, nil, true)
	for i, err := range []error{confirmErr, rewindErr, o.compare(t.Context(), c, false), o.send(t.Context(), c, wire.Settings{Data: []byte("{}")})} {
		if wire.CodeOf(err) != wire.Untrusted {
			t.Errorf("step %d: %v", i, err)
		}
	}
	for _, request := range forged.Requests() {
		if request.Op != string(wire.OpStatus) && request.Op != string(wire.OpAttest) {
			t.Errorf("it was sent %s", request.Op)
		}
	}
}

func TestNoSettingsGoToACapsuleThatChangedAfterThePlan(t *testing.T) {
	guest := fake.NewGuest("alice", wire.ID{1})
	o, record := Open(home.Home(t.TempDir())), fake.NewHub(t, guest).Record(wire.ID{1})
	guest.Status = wire.Status{Phase: wire.PhaseServing, Declaration: &wire.Declaration{}, Data: &wire.Digest{}}
	elsewhere := record
	elsewhere.Machine = fake.Public("west")
	for _, planned := range []struct {
		record records.Record
		contents
	}{{record, contents{data: wire.Digest{1}}}, {record, contents{declaration: wire.Declaration{Expires: 1}}}, {elsewhere, contents{}}} {
		err := o.send(t.Context(), &Change{record: planned.record, expected: planned.contents}, wire.Settings{})
		if !strings.Contains(fmt.Sprint(err), "after the plan was made") {
			t.Errorf("%+v: %v", planned, err)
		}
	}
}

func TestClockDrift(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for want, status := range map[string]wire.Status{
		"[]":             {Time: now.Add(4 * time.Minute).UnixMilli()},
		"365 days ahead": {Time: now.AddDate(1, 0, 0).UnixMilli()},
		"3 hours behind": {Time: now.Add(-3 * time.Hour).UnixMilli()},
		"the owner's]":   {Time: now.Add(-3 * time.Hour).UnixMilli(), ClockStopped: true},
	} {
		if got := fmt.Sprint(clockDrift("card", status, now)); !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
