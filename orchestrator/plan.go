package orchestrator

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/hcl"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

// Action is one thing that apply does to a capsule.
type Action string

// The actions.
const (
	Create  Action = "create"
	Replace Action = "replace"
	Update  Action = "update"
	Upgrade Action = "upgrade"
	Move    Action = "move"
	Destroy Action = "destroy"
)

// Plan is what apply or destroy would do. It shows no secret.
type Plan struct {
	Capsules []*Change `json:"capsules"`
	// Undeclared capsules are in the lockfile only. Apply leaves them running.
	Undeclared []string       `json:"undeclared,omitempty"`
	Counts     map[Action]int `json:"counts"`

	lockfile *lockfile
	release  func()
	config   *hcl.Config
	hosts    map[string]hubapi.Location
	forApply bool
	// checkedImages holds each imageAt that its host has been asked after.
	checkedImages sync.Map
}

// Change is the plan for one capsule.
type Change struct {
	Owner       string      `json:"owner"`
	Name        string      `json:"name"`
	ID          wire.ID     `json:"id,omitzero"`
	Actions     []Action    `json:"actions"`
	Image       string      `json:"image,omitempty"`
	Measurement wire.Digest `json:"measurement,omitzero"`
	Host        string      `json:"host,omitempty"`
	// Details has a line for each difference, led by +, - or ~.
	Details []string `json:"details,omitempty"`
	// Drift says what was changed other than through these declarations.
	Drift    []string       `json:"drift,omitempty"`
	Spending []hcl.Spending `json:"spending,omitempty"`
	// Error says why nothing can be, or was, done.
	Error *wire.Error `json:"error,omitempty"`

	capsule hcl.Compiled
	image   *builder.Image
	key     ed25519.PrivateKey
	actor   Actor
	// declared is the host of the declaration.
	declared hubapi.Location
	// entry is set for a capsule that is installed, and record with it.
	entry  *lockEntry
	record records.Record
	// running is the image that the capsule has proved to run.
	running wire.Digest
	// reconfigures is set if only the host's side of the capsule differs.
	updates, reconfigures, newData bool
	// expected is what the capsule must still hold when it is changed.
	expected contents
	// standing is set for an installed capsule with a selector.
	standing *standing
}

func (c *Change) String() string { return c.Owner + "/" + c.Name }

func (c *Change) does(action Action) bool { return slices.Contains(c.Actions, action) }

// Changes reports whether there is anything to do.
func (p *Plan) Changes() bool { return len(p.Counts) > 0 }

// Close lets the next apply have its turn.
func (p *Plan) Close() { p.release() }

// Failures has an error for each capsule that failed, and the code of the first.
type Failures []error

func (f Failures) Error() string   { return errors.Join(f...).Error() }
func (f Failures) Unwrap() []error { return f }

// Err returns the plan's Failures, or nil.
func (p *Plan) Err() error {
	var errs Failures
	for _, c := range p.Capsules {
		if c.Error != nil {
			errs = append(errs, fmt.Errorf("%s: %w", c, c.Error))
		}
	}
	if errs == nil {
		return nil
	}
	return errs
}

func (p *Plan) count() {
	p.Counts = map[Action]int{}
	for _, c := range p.Capsules {
		if c.Actions == nil || c.Error != nil {
			c.Actions = []Action{}
		}
		for _, action := range c.Actions {
			p.Counts[action]++
		}
	}
}

// Plan compares declarations with what each capsule says of itself. With
// forApply, it holds off other applies until Close, and sends a host the images
// that it has lost.
func (o *Orchestrator) Plan(ctx context.Context, source Source, replace []string, forApply bool) (*Plan, error) {
	config, capsules, err := o.compile(ctx, source, true)
	if err != nil {
		return nil, err
	}
	built, err := o.buildAll(ctx, capsules)
	if err != nil {
		return nil, err
	}
	p := &Plan{config: config, forApply: forApply, Capsules: []*Change{}}
	if p.hosts, err = o.declaredHosts(config); err != nil {
		return nil, err
	}
	for i, c := range capsules {
		change, err := o.newChange(c, built[i], p.hosts)
		if err != nil {
			return nil, fmt.Errorf("%s/%s: %w", c.Owner, c.Name, err)
		}
		p.Capsules = append(p.Capsules, change)
	}
	for _, name := range replace {
		if !slices.ContainsFunc(p.Capsules, func(c *Change) bool { return c.isCalled(name) }) {
			return nil, wire.Errorf(wire.Invalid, "--replace names %q, which is not declared here", name)
		}
	}
	if p.lockfile, p.release, err = o.openLockfile(ctx, config.Dir, forApply); err != nil {
		return nil, err
	}
	errs := each(ctx, len(p.Capsules), func(i int) error {
		c := p.Capsules[i]
		return o.planOne(ctx, c, p, slices.ContainsFunc(replace, c.isCalled))
	})
	for i, c := range p.Capsules {
		c.Error = wire.AsError(errs[i])
	}
	o.place(ctx, p)
	if info, err := os.Stat(source.Path); err == nil && info.IsDir() {
		p.noteUndeclared()
	}
	p.count()
	return p, nil
}

func (c *Change) isCalled(name string) bool { return name == c.Name || name == c.String() }

func (p *Plan) noteUndeclared() {
	declared := map[hubapi.Name]bool{}
	for _, c := range p.Capsules {
		declared[hubapi.Name{Owner: c.capsule.OwnerKey, Name: c.Name}] = true
	}
	for _, entry := range p.lockfile.Capsules {
		if !declared[hubapi.Name{Owner: entry.OwnerKey, Name: entry.Name}] {
			p.Undeclared = append(p.Undeclared, entry.Owner+"/"+entry.Name)
		}
	}
}

func (o *Orchestrator) newChange(c hcl.Compiled, image *builder.Image, hosts map[string]hubapi.Location) (*Change, error) {
	change := &Change{
		Owner: c.Owner, Name: c.Name, Image: c.Image, Measurement: image.Measurement, Host: c.Host, Spending: c.Spending,
		capsule: c, image: image, declared: hosts[c.Host],
	}
	err := o.Records.CheckOwner(c.Owner, c.OwnerKey)
	if err != nil {
		return nil, err
	}
	if change.actor, change.key, err = o.asOwner(c.OwnerKey, c.Owner); err != nil {
		return nil, err
	}
	if change.actor.Statements, err = ReadStatements(c.HostStatements); err != nil {
		return nil, err
	}
	change.capsule.Settings.Declaration.Inbox, err = keyring.InboxKey(change.key)
	return change, err
}

// installed finds a capsule in the lockfile or, failing that, in this home's records.
func (o *Orchestrator) installed(c *Change, owner wire.Key, l *lockfile) error {
	entry, locked := l.get(owner, c.Name)
	record, err := o.Records.Get(owner, c.Name)
	switch {
	case err != nil && wire.CodeOf(err) != wire.NotFound:
		return err
	case err != nil && !locked:
		return nil
	case !locked:
		entry = lockEntry{OwnerKey: owner, Name: c.Name, ID: record.ID, Address: record.Address, Machine: record.Machine, Declared: record.Machine}
	case err != nil || record.ID != entry.ID:
		record = records.Record{Owner: owner, OwnerName: c.Owner, Name: c.Name, ID: entry.ID, Address: entry.Address, Machine: entry.Machine}
	}
	record.Pins = record.With(entry.ID, records.Pins{Vouched: entry.Chain})
	// The declaration knows best where its own host listens.
	if record.Machine == c.declared.Machine && c.declared.Address != "" {
		record.Address = c.declared.Address
	}
	entry.Owner = c.Owner
	c.entry, c.record, c.ID = &entry, record, entry.ID
	return nil
}

func (o *Orchestrator) planOne(ctx context.Context, c *Change, p *Plan, replace bool) error {
	if err := o.installed(c, c.capsule.OwnerKey, p.lockfile); err != nil {
		return err
	}
	switch {
	case c.entry == nil:
		c.Actions, c.Details = []Action{Create}, c.describeNew()
	case replace:
		c.Actions, c.Details = []Action{Replace}, append([]string{"- the capsule, with its state, its log and what it has spent"}, c.describeNew()...)
	case c.entry.Commit != nil:
		c.Actions, c.Details = []Action{Create}, []string{"~ finish the install that was interrupted"}
	default:
		return o.examine(ctx, c, p)
	}
	return nil
}

// gone is the error for an installed capsule that its host does not produce.
func gone(c *Change, err error) error {
	if wire.CodeOf(err) != wire.NotFound {
		return err
	}
	return wire.Errorf(wire.Untrusted, "it was installed as %s, and its host says: %v", c.ID, err).
		WithHint("ask the host's operator first, since a new one has none of its state and has fresh budgets; only if it is really gone, run `capsule apply --replace %s`", c.Name)
}

func (o *Orchestrator) compare(ctx context.Context, c *Change, forApply bool) error {
	g, err := o.open(ctx, c.record, Actor{Name: c.actor.Name})
	if err != nil {
		return err
	}
	defer g.close()
	// Even with nothing to do, no change that an earlier apply gave up on may come later.
	if forApply && g.Current() {
		if _, err := wire.OpFence.Do(ctx, g, wire.None{}); err != nil {
			return err
		}
	}
	status, err := wire.OpStatus.Do(ctx, g, wire.None{})
	if err != nil {
		return err
	}
	if status.Phase == wire.PhaseMoved {
		return wire.Errorf(wire.Unavailable, "a move of it is unfinished").WithHint("run that command again, or wait for its host to finish it")
	}
	if status.Phase == wire.PhaseDestroyed || status.Phase == wire.PhaseExpired {
		return wire.Errorf(wire.Failed, "the capsule is %s", status.Phase).WithHint("install it anew with `capsule apply --replace %s`", c.Name)
	}
	if status.Declaration == nil || status.Data == nil {
		return wire.Errorf(wire.Failed, "the capsule is %s, and does not show its settings to this key", status.Phase)
	}
	if err := o.checkMachine(ctx, c.record, g); err != nil {
		return err
	}
	at := g.location()
	c.record.Address, c.record.Machine = at.Address, at.Machine
	control, err := o.control(ctx, at, c.actor, c.record.Owner)
	if err != nil {
		return err
	}
	defer control.Close()
	described, err := control.Describe(ctx, refOf(c.record))
	if wire.CodeOf(err) == wire.NotFound {
		return wire.Errorf(wire.Untrusted, "it answers, but its host says: %v", err).WithHint("ask the host's operator")
	} else if err != nil {
		return err
	}
	c.running, c.expected = g.Identity().Measurement, contents{*status.Declaration, *status.Data}
	c.record.Chain = records.PinOf(c.record.ID, g.Chain())
	return c.diff(observed{identity: g.Identity(), manifest: g.Manifest(), status: status, resources: described.Resources}, o.namer())
}
