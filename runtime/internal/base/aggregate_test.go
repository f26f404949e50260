package base_test

import (
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/wire"
)

// memberWith installs a member whose declaration is changed.
func (w *world) memberWith(owner string, change func(*wire.Declaration)) *node {
	s := terms{owner: owner}.settings()
	change(&s.Declaration)
	return w.install(named(owner), s)
}

func (n *node) releaseError() error { return errOf(call(n.as(shop), "Release", nil)) }

func TestAnAggregateExpiresWithItsFirstMember(t *testing.T) {
	for _, days := range [][]int{{20, 25, 0}, {0, 25, 20}} {
		w := newWorld(t)
		var members []*node
		for i, number := range days {
			members = append(members, w.memberWith(fmt.Sprint("owner", i), func(d *wire.Declaration) {
				if number != 0 {
					d.Expires = day(time.January, number).Unix()
				}
			}))
		}
		aggregate := w.aggregateOf(members...)
		if !aggregate.running().guest.Expiring() {
			t.Error("the aggregate is not watched")
		}
		w.now = day(time.January, 19)
		check(t, aggregate.releaseError())
		w.now = day(time.January, 20)
		wantError(t, aggregate.releaseError(), wire.NotFound, "expired")
	}
}

func TestAnAggregateMovesToAProcessOnlyIfEveryMemberConsents(t *testing.T) {
	for _, consents := range [][2]bool{{true, true}, {true, false}, {false, true}} {
		w := newWorld(t)
		aggregate := w.aggregateOf(
			w.memberWith("alice", func(d *wire.Declaration) { d.AcceptProcess = consents[0] }),
			w.memberWith("bob", func(d *wire.Declaration) { d.AcceptProcess = consents[1] }),
		)
		if err := aggregate.acceptAsProcess(operator, migration, image); (err == nil) != (consents[0] && consents[1]) {
			t.Errorf("the consents %v give %v", consents, err)
		}
	}
}

func TestTimeNeverRunsBackwardsForAnAggregate(t *testing.T) {
	w := newWorld(t)
	timed := terms{owner: "alice", policy: hosts + `alice says CanInvoke(Release, shop) if Between(now, "2030-01-15", "2030-01-31").`}
	aggregate := w.aggregateOf(w.member(timed), w.member(terms{owner: "bob", policy: hosts}))
	// The first member allows the call by the time, and the second denies it whatever the time.
	w.now = day(time.January, 20)
	wantError(t, aggregate.releaseError(), wire.Denied, "every member")
	aggregate.crash()
	w.now = day(time.January, 10)
	if got := aggregate.statusFor(shop).Time; got != day(time.January, 20).UnixMilli() {
		t.Errorf("the time went back to %v", time.UnixMilli(got))
	}
}

func TestNoBudgetIsSpentThroughAnAggregate(t *testing.T) {
	w := newWorld(t)
	metered := terms{owner: "alice", policy: hosts + `alice says CanInvoke(Release, shop) state releases = 5 spend 1.`}
	wantError(t, w.aggregateOf(w.member(metered), w.member(terms{owner: "bob"})).releaseError(), wire.Denied, "without a budget")
}

func TestAnAggregateThatMergesIsUsedUp(t *testing.T) {
	w := newWorld(t)
	first := w.member(terms{owner: "alice", clicks: 1})
	if crowd := first.statusFor(shop).Crowd; crowd == nil {
		t.Fatal("a member names no crowd")
	}
	small, large := w.aggregateOf(first), w.aggregateOf(w.member(terms{owner: "bob", clicks: 2}))
	check(t, small.transfer(operator, merge, large))
	wantError(t, small.releaseError(), wire.Moved, "moved")
	wantError(t, errOf(call(large.as(shop), "Release", args{"x": "1"})), wire.Invalid, "no parameters")
	if status := large.statusFor(shop); status.Members != 2 || *status.Crowd != *first.statusFor(shop).Crowd {
		t.Fatalf("the status is %+v", status)
	}

	old := must(large.snapshot())(t)
	large.wantRelease(3, 2)
	wantError(t, large.beginError(operator, merge), wire.Denied, "released")
	large.staged = old.blobs
	wantError(t, errOf(wire.OpRewind.Do(impatient, large.as(named("bob")), wire.Rewind{Head: old.head})), wire.Denied, "aggregate has none")

	moved := w.newNode(west, image)
	check(t, large.transfer(operator, migration, moved))
	moved.crash()
	moved.wantRelease(3, 2)
}

func TestOnlyAServingAggregateTakesAMerge(t *testing.T) {
	w := newWorld(t)
	member := w.member(terms{owner: "alice"})
	prepared := w.member(terms{owner: "bob"}).opened(merge, w.newNode(east, image)).relay().to
	wantError(t, errOf(wire.OpOffer.Do(impatient, member, freshHello(t, wire.Merge))), wire.Denied, "takes no other")
	wantError(t, errOf(wire.OpOffer.Do(impatient, prepared, freshHello(t, wire.Merge))), wire.Denied, "takes no other")
	wantError(t, errOf(wire.OpOffer.Do(impatient, w.aggregateOf(member), freshHello(t, wire.Install))), wire.Denied, "takes no other")
}

func TestAnAggregateTakesPartInOneTransferAtATime(t *testing.T) {
	w := newWorld(t)
	aggregate := w.aggregateOf(w.member(terms{owner: "alice"}))
	joining := w.member(terms{owner: "bob"}).opened(merge, aggregate).relay()
	wantError(t, errOf(wire.OpOffer.Do(impatient, aggregate, freshHello(t, wire.Merge))), wire.Unavailable, "another merge")
	wantError(t, aggregate.beginError(operator, merge), wire.Unavailable, "another merge")
	joining.conclude()

	aggregate.opened(migration, w.newNode(west, image)).relay()
	wantError(t, w.member(terms{owner: "carol"}).transfer(operator, merge, aggregate), wire.Unavailable, "another merge")
}

func TestAMalformedContributionIsRefused(t *testing.T) {
	type member struct {
		Owner  wire.Key `cbor:"1,keyasint"`
		Policy string   `cbor:"2,keyasint"`
	}
	type contribution[T any] struct {
		Key      []byte   `cbor:"1,keyasint"`
		Members  []member `cbor:"2,keyasint"`
		Total    []byte   `cbor:"3,keyasint"`
		Released T        `cbor:"4,keyasint"`
	}
	padded := func(body []byte) []byte {
		return append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
	}
	key, one, some := []byte(crowdKey), []member{{Owner: mallory.key}}, wire.Encode(1)
	send := func(to *node, value []byte) error {
		return errOf(to.approach(wire.Merge).send(wire.Piece{Rows: []wire.Row{{Table: "$capsule", Key: []byte("aggregate"), Value: value}}}))
	}
	w := newWorld(t)
	aggregate := w.aggregateOf(w.member(terms{owner: "alice"}))
	for _, c := range []struct {
		value []byte
		code  wire.Code
		want  string
	}{
		{[]byte{0}, wire.Failed, "cannot read"},
		{[]byte{0, 0, 1, 0}, wire.Failed, "cannot read"},
		{padded(wire.Encode(contribution[string]{key, one, some, "text"})), wire.Failed, "cannot read"},
		{padded(wire.Encode(contribution[bool]{key, nil, some, false})), wire.Failed, "cannot read"},
		{padded(wire.Encode(contribution[bool]{key, []member{{mallory.key, "and"}}, some, false})), wire.Invalid, "policy:"},
		{padded(wire.Encode(contribution[bool]{key, one, some, true})), wire.Denied, "released"},
	} {
		wantError(t, send(aggregate, c.value), c.code, c.want)
	}
	wantError(t, send(w.newNode(east, image), []byte{0}), wire.Failed, "refuses")

	// Whatever it is sent as, an aggregate has no layer to set up and no ledger.
	must(w.newNode(east, image).approach(wire.Upgrade).send(wire.Piece{Rows: []wire.Row{
		{Table: "$capsule", Key: []byte("aggregate"), Value: padded(wire.Encode(contribution[bool]{key, one, some, false}))},
		{Table: "$capsule", Key: []byte("ledger"), Value: []byte("never read")},
	}}))(t)
}

func TestALayersFailureEndsAMergeOrARelease(t *testing.T) {
	w := newWorld(t)
	w.seen = nil
	member := func(owner, secret string, size int) *node {
		return w.installOf(fussyLayer, named(owner), withWallet(terms{owner: owner}.settings(), "lean "+secret, size))
	}
	aggregate := w.blankOf(fussyLayer, image)
	join := func(n *node) error { return n.transfer(operator, merge, aggregate) }
	check(t, join(member("alice", "shy", 100_000)))
	wantError(t, join(member("bob", "mute", 0)), wire.Invalid, "is mute")
	wantError(t, join(member("bob", "aloof", 0)), wire.Invalid, "is aloof")
	wantError(t, join(member("bob", "", 1_000_000)), wire.Limit, "an aggregate")

	aggregate.rebootWith(func(config *base.Config) { config.MaxState = 200_000 })
	bob := member("bob", "", 0)
	wantError(t, join(bob), wire.Limit, "state would pass its limit")
	aggregate.crash()
	check(t, join(bob))
	wantError(t, aggregate.releaseError(), wire.Invalid, "is shy")
}

func TestAMembersPolicyThatCannotBeDecidedIsNoDenial(t *testing.T) {
	policy := hosts + `alice says CanInvoke(Release, shop) if At($a), $a < 0.
		alice says At(0). alice says At($b) if At($a), Edge($a, $b).`
	for i := range 1100 {
		policy += fmt.Sprintf(" alice says Edge(%d, %d).", i, i+1)
	}
	w := newWorld(t)
	wantError(t, w.aggregateOf(w.member(terms{owner: "alice", policy: policy})).releaseError(), wire.Limit, "policy limit")
}

func TestAMembersRevocationHoldsInItsAggregate(t *testing.T) {
	for _, revoked := range []bool{false, true} {
		w := newWorld(t)
		const delegation = hosts + `alice says shop can say CanInvoke(Release, $partner).`
		aggregate, second := w.aggregateOf(w.member(terms{owner: "alice", policy: delegation})), w.member(terms{owner: "bob", policy: delegation})
		statement := say(t, shop, `shop says CanInvoke(Release, mallory).`, policies.Scope{Capsules: [][16]byte{aggregate.identity().Capsule}})
		if revoked {
			must(wire.OpRevoke.Do(impatient, second.as(named("bob")), must(policies.Inspect(statement))(t).ID))(t)
		}
		check(t, second.transfer(operator, merge, aggregate))
		session := aggregate.as(mallory)
		must(wire.OpPresent.Do(impatient, session, [][]byte{statement}))(t)
		if _, err := call(session, "Release", nil); (wire.CodeOf(err) == wire.Denied) != revoked {
			t.Errorf("with the statement revoked (%t), the release gives %v", revoked, err)
		}
	}
}

func TestANewMemberEndsAMoveThatItHasNotAllowed(t *testing.T) {
	w := newWorld(t)
	aggregate := w.aggregateOf(w.member(terms{owner: "alice"}))
	move := aggregate.opened(migration, w.newNode(west, image))
	check(t, w.member(terms{owner: "bob", policy: `alice says CanHost(east).`}).transfer(operator, merge, aggregate))
	wantError(t, errOf(move.pull(1)), wire.Unavailable, "given this transfer up")
}
