package main

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/orchestrator/host"
)

func fleetFlags() []cli.Flag {
	return []cli.Flag{
		listFlag("etcd", "join the fleet whose etcd is at `ENDPOINTS`, with commas between, or \"none\""),
		textFlag("etcd-prefix", "keep the fleet's keys under `PREFIX` (default: /capsule)"),
		textFlag("etcd-ca", "check etcd's certificate against the CA in `FILE`, or \"none\""),
		textFlag("etcd-cert", "show etcd the certificate in `FILE`, or \"none\""),
		textFlag("etcd-key", "use the key in `FILE` for that certificate, or \"none\""),
		textFlag("advertise", "have the fleet dial this host at `HOST:PORT` (default: --listen)"),
		listFlag("label", "give this host the label `NAME=VALUE` for host_selector, or \"none\""),
		&cli.IntFlag{Name: "capacity", Usage: "in a fleet, take at most `COUNT` capsules, awake or asleep", DefaultText: "as before"},
	}
}

func fleetSettings(ctx *cli.Context) (host.Fleet, error) {
	f := host.Fleet{Prefix: ctx.String("etcd-prefix"), Advertise: ctx.String("advertise"), Capacity: ctx.Int("capacity")}
	if ctx.IsSet("capacity") && f.Capacity < 1 {
		return f, usagef(ctx, "--capacity is at least 1; `capsule host drain` closes a host")
	}
	text := func(text string) (string, error) { return text, nil }
	f.Labels, _ = listOf(ctx, "label", text)
	lists, _ := listOf(ctx, "etcd", text)
	if f.Etcd = lists; len(lists) > 0 {
		f.Etcd = strings.Split(strings.Join(lists, ","), ",")
	}
	for flag, path := range map[string]*string{"etcd-ca": &f.CA, "etcd-cert": &f.Certificate, "etcd-key": &f.Key} {
		if *path = ctx.String(flag); *path == "" || *path == none {
			continue
		}
		var err error
		if *path, err = filepath.Abs(*path); err != nil {
			return f, err
		}
	}
	return f, nil
}

func (c *commands) fleetCommand() *cli.Command {
	return &cli.Command{
		Name: "fleet", Usage: "list the hosts of a fleet, with their labels and room", ArgsUsage: "[HOST]", Flags: []cli.Flag{asFlag()},
		Description: "It asks HOST, a name or HOST:PORT, or else every host that this home knows.", Action: acting(c.showFleet),
	}
}

func (c *commands) drainCommand() *cli.Command {
	return &cli.Command{
		Name: "drain", Usage: "move a host's capsules to others of its fleet, and take no more", ArgsUsage: "[NAME]",
		Flags: []cli.Flag{asFlag(), withFlag()}, Action: acting(c.drain),
	}
}

func (c *commands) undrainCommand() *cli.Command {
	return &cli.Command{
		Name: "undrain", Usage: "let a drained host take capsules again", ArgsUsage: "[NAME]", Flags: []cli.Flag{asFlag()}, Action: acting(c.undrain),
	}
}

func memberState(member hubapi.Member) string {
	switch {
	case !member.Alive:
		return "unreachable"
	case member.Draining:
		return "draining"
	}
	return "up"
}

func (c *commands) showFleet(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	fleet, err := c.Fleet(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	for _, note := range fleet.Notes {
		c.notef("note: %s", oneLine(note))
	}
	return report(c.output, fleet, func(p page) {
		p.row("HOST", "ADDRESS", "STATE", "CAPSULES", "LABELS", "KEY")
		for _, h := range fleet.Hosts {
			load := "-"
			if h.Capacity > 0 {
				load = fmt.Sprintf("%d/%d", h.Capsules, h.Capacity)
			}
			p.row(h.Name, h.Address, memberState(h), load, cmp.Or(h.Labels.String(), "-"), h.Machine)
		}
	})
}

func (c *commands) drain(ctx *cli.Context, _ string, actor orchestrator.Actor) error {
	name := hostName(ctx)
	results, err := c.Drain(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	var stayed orchestrator.Failures
	for _, r := range results {
		if r.Error != nil {
			stayed = append(stayed, fmt.Errorf("%s/%s stays: %w", r.Owner, r.Name, r.Error))
		}
	}
	err = report(c.output, results, func(p page) {
		for _, r := range results {
			if r.Error == nil {
				p.linef("%s/%s runs on %s.", r.Owner, r.Name, r.To)
			}
		}
		p.linef("Moved %d, left %d. The host %s takes no new capsules until `capsule host undrain %[3]s`.", len(results)-len(stayed), len(stayed), name)
	})
	if err == nil && stayed != nil {
		return stayed
	}
	return err
}

func (c *commands) undrain(ctx *cli.Context, _ string, actor orchestrator.Actor) error {
	name := hostName(ctx)
	if err := c.Undrain(ctx.Context, name, actor); err != nil {
		return err
	}
	return report(c.output, map[string]string{"name": name, "state": "up"}, func(p page) { p.linef("The host %s takes capsules again.", name) })
}
