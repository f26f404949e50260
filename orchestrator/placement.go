package orchestrator

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// candidate is a host of a fleet, as it has described itself to one asker.
type candidate struct {
	hubapi.Member
	// unfit says why it cannot be asked to take anything.
	unfit string
}

func (c candidate) free() int { return c.Capacity - c.Capsules }

// objection says why the host takes no more, or is empty.
func (c candidate) objection() string {
	switch {
	case c.unfit != "":
		return c.unfit
	case c.Draining:
		return "is being drained"
	case c.free() <= 0:
		return "is full"
	}
	return ""
}

// survey lists the fleets of hubs. Each live host is then asked itself, over a
// connection pinned to its machine key, since a directory can serve old entries.
func (o *Orchestrator) survey(ctx context.Context, hubs []hubapi.Location, actor Actor) ([]*candidate, error) {
	views := o.askHubs(ctx, hubs, actor)
	members, err := membersOf(views)
	if err != nil {
		return nil, err
	}
	viewOf := func(m hubapi.Member) int {
		return slices.IndexFunc(views, func(v view) bool { return v.hub.Machine == m.Machine })
	}
	var unasked []hubapi.Location
	for _, member := range members {
		if member.Alive && viewOf(member) < 0 {
			unasked = append(unasked, member.Location)
		}
	}
	views = append(views, o.askHubs(ctx, unasked, actor)...)
	candidates := make([]*candidate, len(members))
	for i, member := range members {
		c := &candidate{Member: member, unfit: "is unreachable"}
		if at := viewOf(member); at >= 0 && len(views[at].Members) > 0 {
			c.Member, c.unfit = views[at].Members[0], ""
			if c.Location = views[at].hub; !views[at].admitted {
				c.unfit = "does not let this key install"
			}
		}
		candidates[i] = c
	}
	return candidates, nil
}

// standing is what a plan found of an installed capsule that has a selector.
type standing struct {
	// mustLeave is set if its new policy does not allow its host.
	mustLeave, reselected bool
}

// diffSelector takes the capsule's present host for the declared one. Whether it
// stays is for place to say.
func (c *Change) diffSelector(is observed) {
	selector := hubapi.Labels(c.capsule.HostSelector)
	reselected := !maps.Equal(selector, is.resources.Selector)
	if reselected {
		c.reconfigures = true
		c.Details = append(c.Details, fmt.Sprintf("~ host_selector {%s} -> {%s}", is.resources.Selector, selector))
	}
	if selector != nil {
		c.declared = locationOf(c.record)
		c.standing = &standing{c.mustLeave(*is.status.Declaration, is.identity), reselected}
	}
}

// placer gives hosts to the capsules of one plan, one after another.
type placer struct {
	nameOf func(wire.Key) string
	// siblings counts the capsules of each for_each on each host.
	siblings map[sibling]int
	// added counts what the plan has put on each host.
	added map[wire.Key]int
}

type sibling struct {
	block   string
	machine wire.Key
}

// place gives a host to each capsule with a selector that needs one.
func (o *Orchestrator) place(ctx context.Context, p *Plan) {
	if !slices.ContainsFunc(p.Capsules, func(c *Change) bool { return c.capsule.HostSelector != nil }) {
		return
	}
	pl := placer{nameOf: o.declaredNamer(p), siblings: map[sibling]int{}, added: map[wire.Key]int{}}
	known := slices.Collect(maps.Values(p.hosts))
	var selecting []*Change
	for _, c := range p.Capsules {
		if c.capsule.HostSelector == nil {
			continue
		}
		if c.entry != nil && !c.does(Replace) {
			pl.siblings[sibling{c.capsule.ForEach, c.record.Machine}]++
		}
		if c.entry != nil {
			known = append(known, locationOf(c.record))
		}
		// An interrupted install is finished where it began.
		if c.Error == nil && (c.entry == nil || c.does(Replace) || c.standing != nil) {
			selecting = append(selecting, c)
		}
	}
	hubs, hubsErr := o.knownHubs(known...)
	surveys, errs := map[string][]*candidate{}, map[string]error{}
	for _, c := range selecting {
		owner := c.actor.Name
		if _, done := surveys[owner]; !done {
			surveys[owner], errs[owner] = o.survey(ctx, hubs, Actor{Name: owner})
		}
		c.Error = wire.AsError(cmp.Or(hubsErr, pl.settle(c, surveys[owner], errs[owner])))
	}
}

// declaredNamer also knows the hosts that only a block names.
func (o *Orchestrator) declaredNamer(p *Plan) func(wire.Key) string {
	nameOf := o.namer()
	return func(key wire.Key) string {
		for _, block := range p.config.Hosts {
			if block.Key == key {
				return block.Name
			}
		}
		return nameOf(key)
	}
}

// settle leaves a capsule on a host that matches, even one that is being drained.
func (pl placer) settle(c *Change, fleet []*candidate, surveyErr error) error {
	selector := hubapi.Labels(c.capsule.HostSelector)
	if err := selector.Check(); err != nil {
		return err
	}
	c.Host = hostLabel(pl.nameOf, c.declared, "")
	if c.standing != nil && !c.standing.mustLeave && slices.ContainsFunc(fleet, func(h *candidate) bool {
		// A host that hides its labels is given the benefit of the doubt.
		return h.Machine == c.declared.Machine && (h.Labels.Match(selector) || h.unfit != "" && !c.standing.reselected)
	}) {
		return nil
	}
	best, err := pl.choose(c, fleet)
	if err = cmp.Or(surveyErr, err); err != nil {
		if c.standing == nil || c.standing.mustLeave || c.standing.reselected {
			return err
		}
		c.Drift = append(c.Drift, fmt.Sprintf("it stays on %s, which host_selector does not pick, until a host that it picks can take it", c.Host))
		return nil
	}
	before := c.Host
	c.Host = hostLabel(pl.nameOf, best.Location, "")
	if c.standing != nil {
		pl.siblings[sibling{c.capsule.ForEach, c.declared.Machine}]--
		c.Actions, c.Details = append(c.Actions, Move), append(c.Details, fmt.Sprintf("~ host %s -> %s", before, c.Host))
	} else {
		described := c.describeNew()
		copy(c.Details[len(c.Details)-len(described):], described)
	}
	c.declared = best.Location
	pl.siblings[sibling{c.capsule.ForEach, best.Machine}]++
	pl.added[best.Machine]++
	return nil
}

// choose prefers the host with the fewest of the same for_each, then the most room.
func (pl placer) choose(c *Change, fleet []*candidate) (candidate, error) {
	allow, err := c.hostPolicy()
	if err != nil {
		return candidate{}, err
	}
	var fit []candidate
	var reasons []string
	code := wire.Invalid
	for _, listed := range fleet {
		h := *listed
		h.Capsules += pl.added[h.Machine]
		reason := h.objection()
		if h.unfit == "" && !h.Labels.Match(c.capsule.HostSelector) {
			reason = fmt.Sprintf("has the labels {%s}", h.Labels)
		} else if reason != "" {
			code = wire.Unavailable
		} else if err := allow(attest.Certificate{Machine: h.Machine, Driver: h.Driver}); err != nil {
			if reason = "is not allowed by the declaration"; code == wire.Invalid {
				code = wire.Denied
			}
		}
		if reason == "" {
			fit = append(fit, h)
		} else {
			reasons = append(reasons, hostLabel(pl.nameOf, h.Location, "")+" "+reason)
		}
	}
	if fit == nil {
		return candidate{}, wire.Errorf(code, "no host can take it for host_selector {%s}: %s", hubapi.Labels(c.capsule.HostSelector), someOf(reasons)).
			WithHint("`capsule fleet` lists the hosts; one must match, have room, and be allowed by may_move_to or policy")
	}
	crowding := func(h candidate) int {
		if c.capsule.ForEach == "" {
			return 0
		}
		return pl.siblings[sibling{c.capsule.ForEach, h.Machine}]
	}
	return slices.MinFunc(fit, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(crowding(a), crowding(b)), cmp.Compare(b.free(), a.free()))
	}), nil
}

func someOf(reasons []string) string {
	const shown = 8
	if len(reasons) > shown {
		reasons = append(reasons[:shown:shown], fmt.Sprintf("and %d more", len(reasons)-shown))
	}
	return strings.Join(reasons, "; ")
}

// hostPolicy only narrows the choice. The install or move asks again, of the
// machine that attests.
func (c *Change) hostPolicy() (func(attest.Certificate) error, error) {
	id := c.ID
	if c.standing == nil {
		id = wire.NewID()
	}
	presented, err := c.hostStatements(id)
	if err != nil {
		return nil, err
	}
	return hosting.AllowHost(c.capsule.OwnerKey, c.capsule.Settings.Declaration, presented, time.Now()), nil
}
