package orchestrator

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

// Drained is what became of one capsule of a drained host.
type Drained struct {
	Owner string  `json:"owner"`
	Name  string  `json:"name"`
	ID    wire.ID `json:"id"`
	// To names its new host. It is empty if the capsule stays, and Error says why.
	To    string      `json:"to,omitempty"`
	Error *wire.Error `json:"error,omitempty"`
}

// Undrain lets a host take capsules again. It brings none back.
func (o *Orchestrator) Undrain(ctx context.Context, name string, actor Actor) error {
	location, err := o.hostNamed(ctx, name)
	if err != nil {
		return err
	}
	control, err := o.control(ctx, location, actor, wire.Key{})
	if err != nil {
		return err
	}
	defer control.Close()
	return control.SetDraining(ctx, false)
}

// drain moves capsules off one host, several at a time.
type drain struct {
	*Orchestrator
	source hubapi.Location
	actor  Actor
	nameOf func(wire.Key) string

	mu    sync.Mutex
	fleet []*candidate
}

// Drain closes a host to new capsules, and asks each that it has to move to
// another of its fleet. Only the capsule decides where it may go. It keeps no
// state of its own, so running it again goes on from wherever it was stopped.
func (o *Orchestrator) Drain(ctx context.Context, name string, actor Actor) ([]Drained, error) {
	source, err := o.hostNamed(ctx, name)
	if err != nil {
		return nil, err
	}
	d := &drain{Orchestrator: o, source: source, actor: actor, nameOf: o.namer()}
	if d.fleet, err = o.survey(ctx, []hubapi.Location{source}, actor); err != nil {
		return nil, err
	}
	d.fleet = slices.DeleteFunc(d.fleet, func(h *candidate) bool { return h.Machine == source.Machine })
	results, tried := []Drained{}, map[hubapi.Ref]bool{}
	// One that was already on its way in shows in a later round.
	for {
		left, err := d.closeAndList(ctx)
		left = slices.DeleteFunc(left, func(c hubapi.Capsule) bool {
			return tried[c.Ref] || c.State == hubapi.Gone || c.Phase == wire.PhaseDestroyed || c.Phase == wire.PhaseExpired
		})
		if err != nil || len(left) == 0 {
			slices.SortFunc(results, func(a, b Drained) int { return cmp.Or(cmp.Compare(a.Owner, b.Owner), cmp.Compare(a.Name, b.Name)) })
			return results, err
		}
		hosts := make([]string, len(left))
		errs := each(ctx, len(left), func(i int) (err error) {
			hosts[i], err = d.move(ctx, left[i])
			return err
		})
		for i, c := range left {
			// One that is not found was destroyed meanwhile.
			if tried[c.Ref] = true; wire.CodeOf(errs[i]) != wire.NotFound {
				results = append(results, Drained{d.nameOf(c.Ref.Owner), c.Name, c.Ref.ID, hosts[i], wire.AsError(errs[i])})
			}
		}
	}
}

func (d *drain) closeAndList(ctx context.Context) ([]hubapi.Capsule, error) {
	control, err := d.control(ctx, d.source, d.actor, wire.Key{})
	if err != nil {
		return nil, err
	}
	defer control.Close()
	if err := control.SetDraining(ctx, true); err != nil {
		return nil, err
	}
	return control.List(ctx)
}

// settled ends a capsule's unfinished transfers, and describes it.
func (d *drain) settled(ctx context.Context, ref hubapi.Ref) (hubapi.Capsule, error) {
	control, err := d.control(ctx, d.source, d.actor, wire.Key{})
	if err != nil {
		return hubapi.Capsule{}, err
	}
	defer control.Close()
	if _, err := control.Resume(ctx, ref); err != nil {
		return hubapi.Capsule{}, err
	}
	return control.Describe(ctx, ref)
}

// move offers a capsule one host after another.
func (d *drain) move(ctx context.Context, capsule hubapi.Capsule) (to string, err error) {
	record := records.Record{
		Owner: capsule.Ref.Owner, OwnerName: d.nameOf(capsule.Ref.Owner), Name: capsule.Name, ID: capsule.Ref.ID,
		Address: d.source.Address, Machine: d.source.Machine,
	}
	refusals := map[wire.Key]error{}
	for {
		described, err := d.settled(ctx, capsule.Ref)
		if err != nil {
			return "", err
		}
		if described.MovedTo != nil {
			return hostLabel(d.nameOf, *described.MovedTo, ""), nil
		}
		target, err := d.reserve(described.Resources.Selector, refusals)
		if err != nil {
			return "", err
		}
		to := hostLabel(d.nameOf, target.Location, "")
		d.Progress(record.String(), "moving to "+to)
		if _, err = d.migrate(ctx, transfer{source: record, actor: d.actor, to: target.Location}); err == nil {
			d.Progress(record.String(), "moved to "+to)
			return to, nil
		}
		refusals[target.Machine] = err
		d.mu.Lock()
		target.Capsules--
		d.mu.Unlock()
	}
}

// reserve takes a place at the best host that has not failed this capsule: one
// that its selector picks if there is any, and then the one with the most room.
func (d *drain) reserve(selector hubapi.Labels, refusals map[wire.Key]error) (*candidate, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var best *candidate
	var reasons []string
	code := wire.Denied
	for _, h := range d.fleet {
		name, matches := hostLabel(d.nameOf, h.Location, ""), h.Labels.Match(selector)
		switch refusal := refusals[h.Machine]; {
		case refusal != nil:
			if reasons = append(reasons, fmt.Sprintf("%s: %v", name, refusal)); wire.CodeOf(refusal) != wire.Denied {
				code = wire.Unavailable
			}
		case h.objection() != "":
			reasons, code = append(reasons, name+" "+h.objection()), wire.Unavailable
		case best == nil, matches && !best.Labels.Match(selector), matches == best.Labels.Match(selector) && h.free() > best.free():
			best = h
		}
	}
	if len(d.fleet) == 0 {
		return nil, wire.Errorf(wire.Unavailable, "the host knows no other of its fleet").WithHint("see `capsule fleet`")
	} else if best == nil {
		return nil, wire.Errorf(code, "no host can take it: %s", someOf(reasons)).
			WithHint("its owner can allow another host, or give a statement to present with --with; then drain again")
	}
	best.Capsules++
	return best, nil
}
