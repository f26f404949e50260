package orchestrator

import (
	"context"
	"crypto/sha256"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// contents is what the owner has given a capsule.
type contents struct {
	declaration wire.Declaration
	data        wire.Digest
}

func (c contents) with(settings wire.Settings) contents {
	if c.declaration = settings.Declaration; settings.Data != nil {
		c.data = sha256.Sum256(settings.Data)
	}
	return c
}

// reconcile brings an installed capsule to its declaration.
func (o *Orchestrator) reconcile(ctx context.Context, c *Change) error {
	if c.does(Move) {
		to, err := o.declaredHost(ctx, c)
		if err != nil {
			return err
		}
		// All settings pass through the guest that is being left, also in an upgrade.
		first, needed := c.capsule.Settings, c.bringsSecrets()
		if needed {
			if first, err = c.interim(to.Machine); err != nil {
				return err
			}
		}
		// A new image may not understand the old data, so with new data it comes last.
		if err := o.bring(ctx, c, first, to, c.does(Upgrade) && !c.newData); err != nil || !needed {
			return err
		}
	}
	return o.bring(ctx, c, c.capsule.Settings, locationOf(c.record), c.running != c.Measurement)
}

// bring gives a capsule settings, and then the host to.
func (o *Orchestrator) bring(ctx context.Context, c *Change, settings wire.Settings, to hubapi.Location, upgrades bool) error {
	// A hub that hides how far this got must not get an older policy out of a rewind.
	if err := o.keepRecord(c, settings.Declaration); err != nil {
		return err
	}
	t := transfer{source: c.record, actor: c.actor, to: to, resources: new(resourcesOf(c.capsule))}
	if upgrades {
		return o.upgrade(ctx, c, settings, t)
	}
	if c.does(Update) {
		if err := o.update(ctx, c, settings); err != nil {
			return err
		}
	}
	if to.Machine == c.record.Machine {
		return nil
	}
	if c.running == c.Measurement {
		t.image = c.image.File
	}
	placed, err := o.migrate(ctx, t)
	if err == nil {
		c.record.Address, c.record.Machine = placed.Address, placed.Machine
	}
	return err
}

// checkUnchanged ties a change to the host and the contents that it was planned
// for. The guest refuses it if they change later in the session.
func (o *Orchestrator) checkUnchanged(ctx context.Context, c *Change, g guest) error {
	if err := o.checkMachine(ctx, c.record, g); err != nil {
		return err
	}
	status, err := wire.OpStatus.Do(ctx, g, wire.None{})
	if err != nil {
		return err
	}
	if g.Identity().Machine != c.record.Machine || status.Declaration == nil || status.Data == nil ||
		!sameDeclaration(*status.Declaration, c.expected.declaration) || *status.Data != c.expected.data {
		return wire.Errorf(wire.Unavailable, "it was changed or moved after the plan was made, so the new settings were not sent").WithHint("run apply again")
	}
	return nil
}

func (o *Orchestrator) update(ctx context.Context, c *Change, settings wire.Settings) error {
	o.Progress(c.String(), "updating")
	if next := c.expected.with(settings); next.data != c.expected.data || !sameDeclaration(next.declaration, c.expected.declaration) {
		if err := o.send(ctx, c, settings); err != nil {
			return err
		}
		c.expected = next
	}
	// An interim declaration still needs the old egress.
	if !sameDeclaration(settings.Declaration, c.capsule.Settings.Declaration) {
		return nil
	}
	control, err := o.control(ctx, locationOf(c.record), c.actor, c.record.Owner)
	if err != nil {
		return err
	}
	defer control.Close()
	return control.Configure(ctx, refOf(c.record), resourcesOf(c.capsule))
}

func (o *Orchestrator) send(ctx context.Context, c *Change, settings wire.Settings) error {
	actor := c.actor
	if !c.newData {
		actor.Statements = nil // the guest asks whether its host is allowed only of new data
	}
	g, err := o.open(ctx, c.record, actor)
	if err != nil {
		return err
	}
	defer g.close()
	if err := o.checkUnchanged(ctx, c, g); err != nil {
		return err
	}
	_, err = receiptOf(ctx, g, wire.OpUpdate, settings)
	return err
}

// upgrade brings the settings along with the new image, since the old one may not
// understand them.
func (o *Orchestrator) upgrade(ctx context.Context, c *Change, settings wire.Settings, t transfer) error {
	t.image, t.begin = c.image.File, wire.Begin{Purpose: wire.Upgrade, Measurement: &c.Measurement, Settings: &settings}
	t.check = func(g guest) error { return o.checkUnchanged(ctx, c, g) }
	if err := o.resume(ctx, c.record, c.actor); err != nil {
		return err
	}
	record, err := o.run(ctx, t)
	if err != nil {
		return err
	}
	c.record = record
	_, identity, err := o.confirm(ctx, record, c.actor)
	if err == nil && identity.Measurement != c.Measurement {
		err = wire.Errorf(wire.Untrusted, "the host says that the upgrade is done, but the old image still serves")
	}
	c.running, c.expected = c.Measurement, c.expected.with(settings)
	return err
}
