package orchestrator

import (
	"context"
	"slices"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// hosted is a capsule at its hub, whether or not its guest can run.
type hosted struct {
	control *hubapi.Control
	// described is zero if the hub cannot tell whether it has the capsule.
	described hubapi.Capsule
}

// findAtHub follows forwardings, and wakes nothing. The caller closes control.
func (o *Orchestrator) findAtHub(ctx context.Context, record records.Record, actor Actor) (hosted, error) {
	const maxForwardings = 16
	location := locationOf(record)
	for range maxForwardings {
		control, err := o.control(ctx, location, actor, record.Owner)
		if err != nil {
			return hosted{}, err
		}
		described, err := control.Describe(ctx, refOf(record))
		if err == nil && described.MovedTo == nil || wire.CodeOf(err) == wire.Failed {
			return hosted{control, described}, nil
		}
		_ = control.Close()
		if err != nil {
			return hosted{}, err
		}
		location = *described.MovedTo
	}
	return hosted{}, wire.Errorf(wire.Unavailable, "the hosts forward to each other without reaching the capsule")
}

// mayLackImage reports whether err is one that a lost image causes, at a host of
// any release.
func mayLackImage(err error) bool {
	return slices.Contains([]wire.Code{wire.Failed, wire.NotFound, wire.Untrusted}, wire.CodeOf(err))
}

// lostImage is an image that a capsule needs and its host lacks.
type lostImage struct {
	measurement wire.Digest
	// file is nil if this home lacks it too.
	file []byte
}

// findLostImage returns nil if the host has the capsule's image, or will not
// say. declared may be nil.
func (o *Orchestrator) findLostImage(ctx context.Context, at hosted, capsule wire.ID, declared *builder.Image) *lostImage {
	lost, applied := &lostImage{measurement: at.described.Measurement}, o.appliedImages()
	if lost.measurement == (wire.Digest{}) {
		if used := applied.usedBy(capsule); len(used) > 0 {
			lost.measurement = used[0]
		} else if declared != nil {
			lost.measurement = declared.Measurement
		} else {
			return nil
		}
	}
	if has, err := at.control.HasImage(ctx, lost.measurement); has || err != nil {
		return nil
	}
	if declared != nil && declared.Measurement == lost.measurement {
		lost.file = declared.File
	} else {
		lost.file = applied.get(lost.measurement)
	}
	return lost
}

func (o *Orchestrator) resend(ctx context.Context, at hosted, record records.Record, lost *lostImage) error {
	if lost.file == nil {
		return lost.errNoCopy()
	}
	o.Progress(record.String(), "sending its image again")
	_, err := at.control.PutImage(ctx, lost.file)
	return err
}

func (l *lostImage) errNoCopy() error {
	return wire.Errorf(wire.Failed, "its state is kept, but only the image %s opens it, and neither its host nor this home has that", l.measurement).
		WithHint("apply from the home that last applied it, or apply once with that image declared; see docs/recovery.md")
}

// repairImage sends a capsule's image if its host has lost it.
func (o *Orchestrator) repairImage(ctx context.Context, record records.Record, actor Actor) error {
	at, err := o.findAtHub(ctx, record, actor)
	if err != nil {
		return nil // the command that follows says what is wrong
	}
	defer at.control.Close()
	if lost := o.findLostImage(ctx, at, record.ID, nil); lost != nil {
		return o.resend(ctx, at, record, lost)
	}
	return nil
}

// fetchImage gets an image from a host or, if that has lost it, from this home.
func (o *Orchestrator) fetchImage(ctx context.Context, from *hubapi.Control, measurement wire.Digest) ([]byte, error) {
	file, err := from.GetImage(ctx, measurement)
	if !mayLackImage(err) {
		return file, err
	}
	if file := o.appliedImages().get(measurement); file != nil {
		return file, nil
	}
	if cause := wire.AsError(err); cause.Code == wire.NotFound {
		// A drain would take the capsule for destroyed.
		return nil, wire.Errorf(wire.Failed, "%s", cause.Message).WithHint("%s", cause.Hint)
	}
	return nil, err
}

// repairEgress gives a host that has lost a capsule's egress what the guest
// declares. Apply does that too, but does not reach a copy.
func (o *Orchestrator) repairEgress(ctx context.Context, record records.Record, actor Actor) error {
	at, err := o.findAtHub(ctx, record, actor)
	if err != nil {
		return nil // only the owner can repair it, and a hub tells her
	}
	defer at.control.Close()
	key, err := o.Key(actor.Name)
	if err != nil || !at.described.Rebuilt || at.described.Aggregate || policies.KeyOf(key) != record.Owner {
		return err
	}
	g, err := o.open(ctx, record, actor)
	if err != nil {
		return err
	}
	defer g.close()
	status, err := wire.OpStatus.Do(ctx, g, wire.None{})
	if err != nil || status.Declaration == nil {
		return err
	}
	resources := at.described.Resources
	resources.Egress = egressOf(*status.Declaration)
	return at.control.Configure(ctx, refOf(record), resources)
}

// rejoin finishes a move that a capsule has committed to, and whose record its
// host has lost. The target still knows the transfer's id.
func (o *Orchestrator) rejoin(ctx context.Context, t transfer) error {
	source, err := o.findAtHub(ctx, t.source, t.actor)
	if err != nil {
		return nil // the move that follows says what is wrong
	}
	defer source.control.Close()
	if source.described.Phase != wire.PhaseMoved || len(source.described.Pending) > 0 {
		return nil
	}
	target, err := o.control(ctx, t.to, t.actor, t.source.Owner)
	if err != nil {
		return err
	}
	defer target.Close()
	awaited, err := target.Awaited(ctx, refOf(t.source))
	if err != nil {
		return err
	}
	for _, a := range awaited {
		o.Progress(t.source.String(), "finishing an interrupted "+string(a.Purpose))
		// All but one were given up, and the session that follows shows whether that one arrived.
		_ = source.control.Carry(ctx, hubapi.Carry{
			Source: refOf(t.source), Hello: wire.Hello{Transfer: a.Transfer, Purpose: a.Purpose, Capsule: t.source.ID},
			Target: hubapi.Target{Host: t.to, Ticket: a.Ticket},
		})
	}
	return nil
}

// imageAt names an image in the store of one host.
type imageAt struct {
	machine     wire.Key
	measurement wire.Digest
}

// examine is compare for a capsule whose host may have lost its image. A guest
// that runs does not show the loss until its next boot, so the host is asked too.
func (o *Orchestrator) examine(ctx context.Context, c *Change, p *Plan) error {
	failure := o.compare(ctx, c, p.forApply)
	if failure == nil {
		if _, asked := p.checkedImages.LoadOrStore(imageAt{c.record.Machine, c.running}, true); asked {
			return nil
		}
	} else if !mayLackImage(failure) {
		return failure
	}
	at, err := o.findAtHub(ctx, c.record, c.actor)
	if err != nil {
		return gone(c, failure)
	}
	defer at.control.Close()
	switch lost := o.findLostImage(ctx, at, c.ID, c.image); {
	case lost == nil:
	case lost.file == nil && failure == nil:
		c.Drift = append(c.Drift, "its host has lost the image "+image.Short(lost.measurement)+", so it cannot wake once it sleeps, unless it is upgraded first")
	case lost.file != nil && !p.forApply:
		if c.Details = append(c.Details, "~ send the image "+image.Short(lost.measurement)+" again, which its host has lost"); !c.does(Update) {
			c.Actions = append([]Action{Update}, c.Actions...)
		}
		return nil
	default:
		// This changes no capsule, and until it is done nobody knows what the plan is.
		if err := o.resend(ctx, at, c.record, lost); err != nil {
			return err
		}
		c.Drift = append(c.Drift, "its host had lost its image, which was sent again")
	}
	if failure == nil {
		return nil
	}
	// Even with no image lost: that of another capsule may just have been sent.
	c.Actions, c.Details = nil, nil
	if failure = o.compare(ctx, c, p.forApply); wire.CodeOf(failure) == wire.NotFound && at.described.State == hubapi.Failed {
		// The first release says so of a missing vTPM folder.
		return wire.Errorf(wire.Failed, "its host has it, but cannot start it: %v", failure).WithHint("its operator can see docs/recovery.md")
	}
	return gone(c, failure)
}
