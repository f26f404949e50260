package orchestrator

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

// Fleet is what some hubs say of their fleets.
type Fleet struct {
	Hosts []hubapi.Member `json:"hosts"`
	// Notes say what makes the list doubtful.
	Notes []string `json:"notes,omitempty"`
}

// view is one hub's answer.
type view struct {
	hubapi.Fleet
	hub hubapi.Location
	// admitted is set if the hub lets the asker install.
	admitted bool
	err      error
}

// askHubs never starts a host.
func (o *Orchestrator) askHubs(ctx context.Context, hubs []hubapi.Location, actor Actor) []view {
	views := make([]view, len(hubs))
	errs := each(ctx, len(hubs), func(i int) error {
		ctx, cancel := context.WithTimeout(ctx, listTimeout)
		defer cancel()
		control, err := o.control(ctx, hubs[i], actor, wire.Key{})
		if err != nil {
			return err
		}
		defer control.Close()
		views[i].admitted = admitted(control)
		views[i].Fleet, err = control.Fleet(ctx)
		return err
	})
	for i := range views {
		views[i].hub, views[i].err = hubs[i], errs[i]
	}
	return views
}

// knownHubs returns the hosts that this home names, and more, without its own
// that are stopped.
func (o *Orchestrator) knownHubs(more ...hubapi.Location) ([]hubapi.Location, error) {
	hosts, err := o.Hosts()
	var hubs []hubapi.Location
	seen := map[wire.Key]bool{}
	for _, h := range hosts {
		if seen[h.Machine] = seen[h.Machine] || h.Own && !h.Running; !seen[h.Machine] {
			more = append(more, h.Location)
		}
	}
	for _, hub := range more {
		if !seen[hub.Machine] && hub.Address != "" {
			hubs, seen[hub.Machine] = append(hubs, hub), true
		}
	}
	return hubs, err
}

// membersOf merges views. A host's word on itself stands over that of others, and
// a hub that reads the directory over one that cannot.
func membersOf(views []view) ([]hubapi.Member, error) {
	members, ranks := map[wire.Key]hubapi.Member{}, map[wire.Key]int{}
	var failure error
	for _, v := range views {
		failure = cmp.Or(failure, v.err)
		for i, member := range v.Members {
			rank := 1
			if v.admitted {
				rank += 2
			}
			if i == 0 && member.Machine == v.hub.Machine {
				rank += 2
			} else if v.Stale == "" {
				rank++
			}
			if rank > ranks[member.Machine] {
				members[member.Machine], ranks[member.Machine] = member, rank
			}
		}
	}
	if len(members) == 0 {
		return nil, cmp.Or(failure, error(errNoFleet))
	}
	return slices.SortedFunc(maps.Values(members), func(a, b hubapi.Member) int { return cmp.Compare(a.Address, b.Address) }), nil
}

var errNoFleet = wire.Errorf(wire.Invalid, "none of the hosts asked is in a fleet").
	WithHint("name one that is with `capsule host add` or a host block, or start one with --etcd")

// Fleet asks the named host, or else every host that this home knows.
func (o *Orchestrator) Fleet(ctx context.Context, name string, actor Actor) (Fleet, error) {
	hubs, err := o.knownHubs()
	if name != "" {
		hubs = make([]hubapi.Location, 1)
		hubs[0], err = o.hostNamed(ctx, name)
	}
	if err != nil {
		return Fleet{}, err
	}
	views, nameOf := o.askHubs(ctx, hubs, actor), o.namer()
	var fleet Fleet
	for _, v := range views {
		note := func(text string) { fleet.Notes = append(fleet.Notes, nameOf(v.hub.Machine)+": "+text) }
		if v.Stale != "" {
			note("it cannot read the directory, and shows the others as last seen: " + v.Stale)
		}
		if v.Ignored > 0 {
			note("it ignores entries that none of its operators admitted; its log says whose")
		}
		if len(v.Members) > 0 && !v.admitted {
			note("it tells labels and capacity only to those who may install; try --as")
		}
	}
	fleet.Hosts, err = membersOf(views)
	for i, member := range fleet.Hosts {
		fleet.Hosts[i].Name = hostLabel(nameOf, member.Location, member.Name)
	}
	return fleet, err
}

// hostLabel is this home's name for a host or else fallback, or its address.
func hostLabel(nameOf func(wire.Key) string, host hubapi.Location, fallback string) string {
	if name := nameOf(host.Machine); name != host.Machine.String() {
		return name
	}
	return cmp.Or(fallback, host.Address)
}

// peerOf returns a hub, known to this home, that is in one fleet with machine.
func (o *Orchestrator) peerOf(ctx context.Context, machine wire.Key) (hubapi.Location, bool) {
	hubs, _ := o.knownHubs()
	hubs = slices.DeleteFunc(hubs, func(hub hubapi.Location) bool { return hub.Machine == machine })
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// The first answer will do: others of the fleet may be silent too.
	views := make(chan view, len(hubs))
	for _, hub := range hubs {
		go func() { views <- o.askHubs(ctx, []hubapi.Location{hub}, Actor{})[0] }()
	}
	for range hubs {
		if v := <-views; slices.ContainsFunc(v.Members, func(m hubapi.Member) bool { return m.Machine == machine }) {
			return v.hub, true
		}
	}
	return hubapi.Location{}, false
}

// entrance is ready for a session. If the capsule's last host does not answer,
// another of its fleet knows whether it has moved, or can relay.
func (o *Orchestrator) entrance(ctx context.Context, last hubapi.Location) (hubapi.Location, error) {
	const patience = 2 * time.Second
	location, err := o.ready(ctx, last)
	if err == nil {
		dialling, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		if conn, err := hubapi.Dial(dialling, nil, location.Address); err == nil {
			return location, conn.Close()
		}
	}
	if peer, found := o.peerOf(ctx, last.Machine); found {
		return peer, nil
	}
	return location, err
}

// relocate lists anew, at the host that their fleet names, the capsules that
// have left their recorded host or cannot be reached there.
func (o *Orchestrator) relocate(ctx context.Context, all []Listing, nameOf func(wire.Key) string) []Listing {
	lost, answers := map[wire.Key][]records.Record{}, map[wire.Key]bool{}
	for _, entry := range all {
		if entry.State == hubapi.Gone || entry.State == stateUnreachable {
			lost[entry.record.Machine] = append(lost[entry.record.Machine], entry.record)
			answers[entry.record.Machine] = entry.State == hubapi.Gone
		}
	}
	elsewhere := map[hubapi.Location][]records.Record{}
	for machine, known := range lost {
		hub, found := locationOf(known[0]), answers[machine]
		if !found {
			hub, found = o.peerOf(ctx, machine)
		}
		if !found {
			continue
		}
		for i, host := range o.locate(ctx, hub, known) {
			if host.Address != "" && host.Machine != machine {
				known[i].Address, known[i].Machine = host.Address, host.Machine
				elsewhere[host] = append(elsewhere[host], known[i])
			}
		}
	}
	found := map[hubapi.Ref]Listing{}
	for host, known := range elsewhere {
		// Those that were asked for come first.
		for _, entry := range o.listHost(ctx, host, known, nameOf)[:len(known)] {
			entry.Host = hostLabel(nameOf, host, "")
			found[refOf(entry.record)] = entry
		}
	}
	listed := map[hubapi.Ref]bool{}
	var merged []Listing
	for _, entry := range all {
		ref := refOf(entry.record)
		if newer, moved := found[ref]; !moved {
			merged = append(merged, entry)
		} else if !listed[ref] {
			merged, listed[ref] = append(merged, newer), true
		}
	}
	return append(all[:0], merged...)
}

// locate has a hub ask its directory. It returns nil if it cannot.
func (o *Orchestrator) locate(ctx context.Context, hub hubapi.Location, known []records.Record) []hubapi.Location {
	ctx, cancel := context.WithTimeout(ctx, 3*listTimeout)
	defer cancel()
	control, err := o.control(ctx, hub, Actor{}, wire.Key{})
	if err != nil {
		return nil
	}
	defer control.Close()
	refs := make([]hubapi.Ref, len(known))
	for i, record := range known {
		refs[i] = refOf(record)
	}
	hosts, _ := control.Locate(ctx, refs)
	return hosts
}
