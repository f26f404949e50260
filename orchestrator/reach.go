package orchestrator

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"strings"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func refOf(record records.Record) hubapi.Ref { return hubapi.Ref{Owner: record.Owner, ID: record.ID} }

func locationOf(record records.Record) hubapi.Location {
	return hubapi.Location{Address: record.Address, Machine: record.Machine}
}

// Adjust makes a session find its capsule at a host of this home wherever that
// now listens, and start the default host if need be.
func (o *Orchestrator) Adjust(record records.Record, config *session.Config) {
	reread := config.Locate
	config.Locate = func(ctx context.Context) string {
		if latest, err := o.Records.Get(record.Owner, record.Name); err == nil && latest.ID == record.ID {
			if location, err := o.entrance(ctx, locationOf(latest)); err == nil {
				return location.Address
			}
		}
		return reread(ctx)
	}
}

// Connect returns a connection to the capsule that this home knows as name.
func (o *Orchestrator) Connect(ctx context.Context, name string, actor Actor) (*session.Conn, error) {
	record, err := o.Records.Find(name)
	if err != nil {
		return nil, err
	}
	return o.connect(ctx, record, actor)
}

func (o *Orchestrator) connect(ctx context.Context, record records.Record, actor Actor) (*session.Conn, error) {
	key, err := o.Key(actor.Name)
	if err != nil {
		return nil, err
	}
	location, err := o.ready(ctx, locationOf(record))
	if err != nil {
		location, err = o.entrance(ctx, locationOf(record))
	}
	if err != nil {
		return nil, err
	}
	config := session.ForRecord(o.Records, record, key)
	config.Address, config.Statements = location.Address, actor.Statements
	o.Adjust(record, &config)
	return session.New(config), nil
}

// guest is an open session, for what must not be repeated behind our back.
type guest struct {
	*session.Session
	conn *session.Conn
}

func (g guest) close() { _ = g.conn.Close() }

// location is where the capsule has proved to be.
func (g guest) location() hubapi.Location {
	return hubapi.Location{Address: g.Address(), Machine: g.Identity().Machine}
}

func (o *Orchestrator) open(ctx context.Context, record records.Record, actor Actor) (guest, error) {
	conn, err := o.connect(ctx, record, actor)
	if err != nil {
		return guest{}, err
	}
	s, err := conn.Session(ctx)
	if err != nil {
		_ = conn.Close()
		return guest{}, err
	}
	return guest{s, conn}, nil
}

// amend performs one of the owner's operations, and checks the guest's receipt.
func amend[In any](ctx context.Context, o *Orchestrator, record records.Record, actor Actor, op wire.Op[In, wire.Signed[wire.Receipt]], in In) (wire.Receipt, error) {
	g, err := o.open(ctx, record, actor)
	if err != nil {
		return wire.Receipt{}, err
	}
	defer g.close()
	return receiptOf(ctx, g, op, in)
}

func receiptOf[In any](ctx context.Context, g guest, op wire.Op[In, wire.Signed[wire.Receipt]], in In) (wire.Receipt, error) {
	signed, err := op.Do(ctx, g, in)
	if err != nil {
		return wire.Receipt{}, err
	}
	receipt, err := signed.Open(g.Identity().Guest)
	if err == nil && (receipt.Capsule != g.Identity().Capsule || receipt.Op != string(op)) {
		err = wire.Errorf(wire.Untrusted, "the receipt is for something else")
	}
	return receipt, err
}

// control connects to a hub as actor or, if the hub does not know that key but
// knows this home's operator, as the operator. An owner is known to the hub of
// her capsule.
func (o *Orchestrator) control(ctx context.Context, location hubapi.Location, actor Actor, owner wire.Key) (*hubapi.Control, error) {
	location, err := o.ready(ctx, location)
	if err != nil {
		return nil, err
	}
	connect := func(name string) (*hubapi.Control, ed25519.PrivateKey, error) {
		key, err := o.Key(name)
		if err != nil {
			return nil, nil, err
		}
		control, err := hubapi.Connect(ctx, nil, location.Address, &location.Machine, key)
		return control, key, err
	}
	own, key, err := connect(actor.Name)
	if err != nil || actor.Name == "" || policies.KeyOf(key) == owner || admitted(own) {
		return own, err
	}
	if operator, _, err := connect(""); err == nil && admitted(operator) {
		_ = own.Close()
		return operator, nil
	} else if err == nil {
		_ = operator.Close()
	}
	return own, nil
}

func admitted(control *hubapi.Control) bool {
	return control.Info().Operator || control.Info().Installer
}

// manage connects to a capsule's hub with a right that the hub enforces: as its
// operator, as the owner, or with the capsule's permit.
func (o *Orchestrator) manage(ctx context.Context, record records.Record, actor Actor, right string) (*hubapi.Control, error) {
	control, err := o.manageAt(ctx, locationOf(record), record, actor, right)
	if err != nil {
		return nil, err
	}
	if described, err := control.Describe(ctx, refOf(record)); err != nil || described.State != hubapi.Gone {
		return control, nil
	}
	_ = control.Close()
	g, err := o.open(ctx, record, actor)
	if err != nil {
		return nil, err
	}
	defer g.close()
	return o.manageAt(ctx, g.location(), record, actor, right)
}

func (o *Orchestrator) manageAt(ctx context.Context, location hubapi.Location, record records.Record, actor Actor, right string) (*hubapi.Control, error) {
	key, err := o.Key(actor.Name)
	if err != nil {
		return nil, err
	}
	if location, err = o.ready(ctx, location); err != nil {
		return nil, err
	}
	control, err := hubapi.Connect(ctx, nil, location.Address, &location.Machine, key)
	if err != nil || control.Info().Operator || policies.KeyOf(key) == record.Owner {
		return control, err
	}
	_ = control.Close()
	if owner := o.orOwner(actor, record); owner.Name != actor.Name {
		return o.manageAt(ctx, location, record, owner, right)
	}
	g, err := o.open(ctx, record, actor)
	if err != nil {
		return nil, err
	}
	defer g.close()
	if control, err = hubapi.Connect(ctx, nil, g.Address(), new(g.Identity().Machine), key); err != nil {
		return nil, err
	}
	permit, err := wire.OpPermit.Do(ctx, g, wire.PermitRequest{Right: right, Nonce: control.Info().Nonce})
	if err == nil {
		err = control.Permit(ctx, refOf(record), permit)
	}
	if err != nil {
		_ = control.Close()
		return nil, err
	}
	return control, nil
}

// findHosted also finds what this home's hosts run for others. That rests on the
// hub's word, so it serves an operator's commands and never a call.
func (o *Orchestrator) findHosted(ctx context.Context, name string) (records.Record, error) {
	record, err := o.Records.Find(name)
	if wire.CodeOf(err) != wire.NotFound {
		return record, err
	}
	listed, _ := o.List(ctx)
	var found []records.Record
	for _, entry := range listed {
		if strings.Contains(name, "/") && entry.record.String() == name || entry.Name == name {
			found = append(found, entry.record)
		}
	}
	switch len(found) {
	case 0:
		return record, err
	case 1:
		return found[0], nil
	}
	return record, wire.Errorf(wire.Invalid, "several capsules are called %s", name).WithHint("write OWNER/%s; `capsule ls` shows the owners", name)
}

// Reference returns the owner's signed word on which capsule a name stands for,
// at its recorded address unless another is given.
func (o *Orchestrator) Reference(name, address string) ([]byte, error) {
	record, err := o.Records.Find(name)
	if err != nil {
		return nil, err
	}
	_, key, err := o.asOwner(record.Owner, record.OwnerName)
	if err != nil {
		return nil, err
	}
	record.Address = cmp.Or(address, record.Address)
	return records.SignReference(record, key)
}
