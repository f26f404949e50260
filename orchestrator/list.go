package orchestrator

import (
	"cmp"
	"context"
	"slices"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

// The states of a Listing beside those that a hub reports.
const (
	stateUnreachable hubapi.State = "unreachable"
	stateMissing     hubapi.State = "missing"
)

// listTimeout bounds the wait for one host.
const listTimeout = 20 * time.Second

// Listing is a capsule as its hub describes it. None of that is attested.
type Listing struct {
	Owner       string       `json:"owner"`
	Name        string       `json:"name"`
	ID          wire.ID      `json:"id"`
	Host        string       `json:"host"`
	Address     string       `json:"address"`
	State       hubapi.State `json:"state"`
	Cause       string       `json:"cause,omitempty"`
	Measurement wire.Digest  `json:"measurement,omitzero"`

	record records.Record
}

// List returns the capsules that this home knows or hosts. It wakes none.
func (o *Orchestrator) List(ctx context.Context) ([]Listing, error) {
	known, err := o.Records.List()
	if err != nil {
		return nil, err
	}
	hosts, err := o.Hosts()
	if err != nil {
		return nil, err
	}
	byMachine := map[wire.Key][]records.Record{}
	var locations []hubapi.Location
	for _, h := range hosts {
		if h.Running {
			locations, byMachine[h.Machine] = append(locations, h.Location), []records.Record{}
		}
	}
	for _, record := range known {
		if byMachine[record.Machine] == nil {
			locations = append(locations, locationOf(record))
		}
		byMachine[record.Machine] = append(byMachine[record.Machine], record)
	}
	lists, nameOf := make([][]Listing, len(locations)), o.namer()
	each(ctx, len(locations), func(i int) error {
		lists[i] = o.listHost(ctx, locations[i], byMachine[locations[i].Machine], nameOf)
		return nil
	})
	all := append([]Listing{}, slices.Concat(lists...)...)
	// A capsule that moved between two of these hosts is listed where it now is.
	live := map[hubapi.Ref]bool{}
	for _, entry := range all {
		live[refOf(entry.record)] = live[refOf(entry.record)] || entry.State != hubapi.Gone
	}
	all = slices.DeleteFunc(all, func(entry Listing) bool { return entry.State == hubapi.Gone && live[refOf(entry.record)] })
	all = o.relocate(ctx, all, nameOf)
	slices.SortFunc(all, func(a, b Listing) int { return cmp.Or(cmp.Compare(a.Owner, b.Owner), cmp.Compare(a.Name, b.Name)) })
	return all, ctx.Err()
}

func (o *Orchestrator) listHost(ctx context.Context, location hubapi.Location, known []records.Record, nameOf func(wire.Key) string) (list []Listing) {
	add := func(record records.Record, described hubapi.Capsule) {
		list = append(list, Listing{
			Owner: record.OwnerName, Name: record.Name, ID: record.ID, Host: nameOf(location.Machine), Address: location.Address,
			State: described.State, Cause: described.Cause, Measurement: described.Measurement, record: record,
		})
	}
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	control, err := o.control(ctx, location, Actor{}, wire.Key{})
	var hosted []hubapi.Capsule
	if err == nil {
		defer control.Close()
		hosted, err = control.List(ctx)
	}
	if err != nil {
		for _, record := range known {
			add(record, hubapi.Capsule{State: stateUnreachable, Cause: err.Error()})
		}
		return list
	}
	byRef := map[hubapi.Ref]hubapi.Capsule{}
	for _, described := range hosted {
		byRef[described.Ref] = described
	}
	for _, record := range known {
		described, found := byRef[refOf(record)]
		if delete(byRef, refOf(record)); !found {
			described = o.describe(ctx, control, record)
		}
		add(record, described)
	}
	for _, described := range byRef {
		if described.State != hubapi.Gone {
			add(records.Record{
				Owner: described.Ref.Owner, OwnerName: nameOf(described.Ref.Owner), Name: described.Name, ID: described.Ref.ID,
				Address: location.Address, Machine: location.Machine,
			}, described)
		}
	}
	return list
}

// describe asks as the operator and then, if that needs no passphrase, as the owner.
func (o *Orchestrator) describe(ctx context.Context, control *hubapi.Control, record records.Record) hubapi.Capsule {
	described, err := control.Describe(ctx, refOf(record))
	if owner, held := o.holder(record.Owner, record.OwnerName); wire.CodeOf(err) == wire.Denied && held && !owner.Protected {
		if control, err = o.control(ctx, locationOf(record), Actor{Name: owner.Name}, record.Owner); err == nil {
			defer control.Close()
			described, err = control.Describe(ctx, refOf(record))
		}
	}
	switch wire.CodeOf(err) {
	case "":
		return described
	case wire.NotFound:
		return hubapi.Capsule{State: stateMissing}
	case wire.Denied:
		return hubapi.Capsule{State: "unknown", Cause: "the host tells only its operator and the owner"}
	}
	return hubapi.Capsule{State: stateUnreachable, Cause: err.Error()}
}
