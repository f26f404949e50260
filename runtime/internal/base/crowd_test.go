package base_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

const crowdKey = "a key that the members share"

var merge = wire.Begin{Purpose: wire.Merge, Name: "crowd"}

type terms struct {
	owner           string
	clicks, minimum int
	key, policy     string
}

func (m terms) settings() wire.Settings {
	if m.policy == "" {
		m.policy = hosts + `alice says CanInvoke(Release, shop). alice says CanInvoke(Merge, shop).`
	}
	s := settings(strings.ReplaceAll(m.policy, "alice", m.owner))
	s.Data = fmt.Appendf(nil, `{"secret": "s", "clicks": %d}`, m.clicks)
	s.Declaration.Crowd = &wire.Crowd{Key: []byte(crowdKey + m.key), Minimum: max(m.minimum, 2)}
	return s
}

func (w *world) member(m terms) *node { return w.install(named(m.owner), m.settings()) }

func (w *world) aggregateOf(members ...*node) *node {
	w.t.Helper()
	aggregate := w.newNode(east, image)
	for _, member := range members {
		check(w.t, member.transfer(operator, merge, aggregate))
	}
	return aggregate
}

func (n *node) wantRelease(clicks, members int) {
	n.world.t.Helper()
	if got := must(call(n.as(shop), "Release", nil))(n.world.t); got != fmt.Sprintf(`{"clicks":%d,"members":%d}`, clicks, members) {
		n.world.t.Fatalf("the release is %s, want %d clicks of %d members", got, clicks, members)
	}
}

func TestHundredMembersMergeInAnyOrder(t *testing.T) {
	w, random := newWorld(t), rand.New(rand.NewPCG(1, 1))
	w.seen = nil
	var parts []*node
	for i := range 100 {
		member := w.member(terms{owner: fmt.Sprint("owner", i), clicks: i + 1, minimum: i + 1})
		if len(parts) > 0 && random.IntN(3) > 0 {
			check(t, member.transfer(shop, merge, parts[random.IntN(len(parts))]))
			continue
		}
		parts = append(parts, member.moveToAs(shop, []principal{east, west}[i%2]))
	}
	for len(parts) > 1 {
		random.Shuffle(len(parts), func(i, j int) { parts[i], parts[j] = parts[j], parts[i] })
		parts[1].crash()
		check(t, parts[0].transfer(shop, merge, parts[1]))
		wantError(t, errOf(call(parts[0].as(shop), "Release", nil)), wire.Moved, "moved")
		parts = slices.Delete(parts, 0, 1)
	}
	parts[0].wantRelease(5050, 100)
}

func (n *node) moveToAs(who, machine principal) *node {
	target := n.world.newNode(machine, image)
	check(n.world.t, n.transfer(who, merge, target))
	return target
}

func TestAContributionIsUsedOnce(t *testing.T) {
	w := newWorld(t)
	first := w.member(terms{owner: "alice", clicks: 1})
	before := must(first.snapshot())(t)
	forked := first.moveTo(east, wire.Begin{Purpose: wire.Share, Name: "copy"})
	aggregate := w.aggregateOf(first, w.member(terms{owner: "bob", clicks: 2}))

	again := func(n *node) error { return n.transfer(operator, merge, w.newNode(east, image)) }
	wantError(t, again(first), wire.Denied, "no contribution left")
	wantError(t, again(forked), wire.Denied, "no contribution left")
	first.crash()
	first.disk = disk{}
	must(first.restore(before))(t)
	d := terms{owner: "alice"}.settings().Declaration
	must(wire.OpRewind.Do(impatient, first.as(alice), wire.Rewind{Head: before.head, Declaration: &d, AcceptLoss: true}))(t)
	wantError(t, again(first), wire.Denied, "no contribution left")

	twin := w.member(terms{owner: "bob", clicks: 50})
	wantError(t, twin.transfer(operator, merge, aggregate), wire.Denied, "count twice")
	wantError(t, w.member(terms{owner: "carol", key: "!"}).transfer(operator, merge, aggregate), wire.Denied, "same crowd")
	wantError(t, aggregate.transfer(operator, wire.Begin{Purpose: wire.Share, Name: "copy"}, w.newNode(east, image)), wire.Denied, "cannot be shared")
	wantError(t, twin.transfer(operator, merge, w.newNode(east, nextImage)), wire.Untrusted, "approved")
	check(t, again(twin))
	aggregate.wantRelease(3, 2)
}

func TestReleaseClosesTheAggregate(t *testing.T) {
	w := newWorld(t)
	lone, late := w.member(terms{owner: "alice", clicks: 1}), w.member(terms{owner: "carol", clicks: 4})
	wantError(t, errOf(call(lone.as(alice), "Release", nil)), wire.Denied, "only an aggregate")
	aggregate := w.aggregateOf(lone, w.member(terms{owner: "bob", clicks: 2}))

	// A merge that is prepared must not slip in after a release.
	hello := must(wire.OpBegin.Do(impatient, late.as(operator), wire.Begin{Purpose: wire.Merge, Name: "crowd", Machine: east.key}))(t)
	cut := peerFunc(func(ctx context.Context, op string, body []byte) ([]byte, error) {
		if op == string(wire.OpConclude) {
			return nil, errLost
		}
		return aggregate.Do(ctx, op, body)
	})
	wantError(t, errOf(hosting.Carry(context.Background(), late, cut, hello)), wire.Unavailable, "lost")
	aggregate.crash()
	wantError(t, errOf(call(aggregate.as(shop), "Release", nil)), wire.Unavailable, "another merge")
	must(hosting.Finish(context.Background(), late, aggregate, hello.Transfer))(t)
	aggregate.wantRelease(7, 3)

	aggregate.crash()
	wantError(t, w.member(terms{owner: "dave"}).transfer(operator, merge, aggregate), wire.Denied, "released")
	wantError(t, aggregate.transfer(operator, merge, w.aggregateOf(w.member(terms{owner: "erin"}))), wire.Denied, "released")
	aggregate.wantRelease(7, 3)
}

func TestAnAggregateObeysEveryMemberAndHasNoOwner(t *testing.T) {
	w := newWorld(t)
	strict := terms{owner: "bob", minimum: 3, policy: `alice says CanHost(east). alice says CanInvoke(Release, shop).`}
	lax := terms{owner: "alice", policy: hosts + `alice says CanInvoke($any, $anyone).`}
	aggregate := w.aggregateOf(w.member(lax), w.member(strict))
	wantError(t, errOf(call(aggregate.as(shop), "Release", nil)), wire.Denied, "has 2 members and needs 3")
	lax.owner = "carol"
	check(t, w.member(lax).transfer(operator, merge, aggregate))

	wantError(t, errOf(call(aggregate.as(alice), "Release", nil)), wire.Denied, "every member")
	wantError(t, errOf(call(aggregate.as(alice), "Reveal", nil)), wire.Denied, "only releases")
	wantError(t, errOf(wire.OpExport.Do(impatient, aggregate.as(alice), 0)), wire.Denied, "aggregate has none")
	upgrade := wire.Begin{Purpose: wire.Upgrade, Measurement: &nextImage, Settings: new(lax.settings())}
	wantError(t, aggregate.transfer(alice, upgrade, w.newNode(east, nextImage)), wire.Denied, "aggregate has none")
	wantError(t, aggregate.transfer(operator, wire.Begin{Purpose: wire.Migrate}, w.newNode(west, image)), wire.Denied, "does not let")
	moved := w.newNode(east, image)
	check(t, aggregate.transfer(operator, wire.Begin{Purpose: wire.Migrate}, moved))
	moved.wantRelease(0, 3)
}

func TestContributionsArePadded(t *testing.T) {
	seen := func(clicks int) int {
		w := newWorld(t)
		member := w.member(terms{owner: "alice", clicks: clicks})
		w.seen.Reset()
		aggregate := w.aggregateOf(member)
		if w.seen.Len() < 2*64<<10 {
			t.Fatalf("the hub saw only %d bytes", w.seen.Len())
		}
		return aggregate.written
	}
	if few, many := seen(1), seen(1<<40); few != many {
		t.Fatalf("the hub stored %d bytes for one contribution and %d for another", few, many)
	}
}

func TestAMergeUnderWayDoesNotOverwriteATombstone(t *testing.T) {
	w := newWorld(t)
	aggregate, late, moved := w.aggregateOf(w.member(terms{owner: "alice"})), w.member(terms{owner: "bob"}), false
	hello := must(wire.OpBegin.Do(impatient, late.as(operator), wire.Begin{Purpose: wire.Merge, Name: "crowd", Machine: east.key}))(t)
	hub := peerFunc(func(ctx context.Context, op string, body []byte) ([]byte, error) {
		if op == string(wire.OpReceive) && !moved {
			moved = true
			check(t, aggregate.transfer(operator, wire.Begin{Purpose: wire.Migrate}, w.newNode(west, image)))
		}
		return aggregate.Do(ctx, op, body)
	})
	wantError(t, errOf(hosting.Carry(context.Background(), late, hub, hello)), wire.Unavailable, "no such transfer")
	if phase := aggregate.phase(); phase != wire.PhaseMoved {
		t.Fatalf("the guest that the aggregate left is %s", phase)
	}
}
