package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/policies"
)

func (c *commands) capsuleCommands() []*cli.Command {
	named := func(name, usage string, action func(*cli.Context, string, orchestrator.Actor) error) *cli.Command {
		return &cli.Command{Name: name, Usage: usage, ArgsUsage: "NAME", Action: acting(action), Flags: []cli.Flag{asFlag(), withFlag()}}
	}
	return []*cli.Command{
		{Name: "ls", Aliases: []string{"list"}, Usage: "list capsules and where they run, waking none", Action: c.list},
		named("status", "show a capsule's attested measurement, counter and budgets", c.status),
		named("attest", "check a fresh quote and the identity chain", c.attest),
		named("logs", "show the end of a capsule's console", c.logs),
		named("audit", "verify and show the owner's log of every change", c.audit),
		named("stop", "put a capsule to sleep", c.setState("sleeping", (*orchestrator.Orchestrator).Stop)),
		named("start", "wake a capsule; a call does too", c.setState("running", (*orchestrator.Orchestrator).Start)),
	}
}

func (c *commands) list(ctx *cli.Context) error {
	listed, err := c.List(ctx.Context)
	if err != nil {
		return err
	}
	return report(c.output, listed, func(p page) {
		p.row("CAPSULE", "HOST", "ADDRESS", "STATE", "IMAGE")
		for _, entry := range listed {
			p.row(entry.Owner+"/"+entry.Name, entry.Host, entry.Address, entry.State, image.Short(entry.Measurement), entry.Cause)
		}
	})
}

func showAttested(p page, a orchestrator.Attestation) {
	p.row("capsule", a.Owner+"/"+a.Name)
	p.row("id", a.ID)
	p.row("layer", a.Layer)
	p.row("measurement", a.Measurement)
	p.row("host", fmt.Sprintf("%s at %s (%s)", a.Host, a.Address, a.Driver))
}

func (c *commands) status(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	status, err := c.Status(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	return report(c.output, status, func(p page) {
		showAttested(p, status.Attestation)
		p.row("state", fmt.Sprintf("%s, %s", status.State, status.Phase))
		p.row("counter", status.Counter)
		if !status.Time.IsZero() {
			p.row("time", status.Time.Format(time.RFC3339))
		}
		for _, drift := range status.Drift {
			p.row("drift", drift)
		}
		for _, budget := range status.Budgets {
			p.row("budget "+budget.Name, describeBudget(budget))
		}
		if !status.Expires.IsZero() {
			p.row("expires", status.Expires.Format(time.RFC3339))
		}
		if status.Filter != "" {
			p.row("filter", status.Filter)
		}
		if status.Crowd != nil {
			p.row("crowd", status.Crowd)
		}
		if status.Members > 0 {
			p.row("members", status.Members)
		}
	})
}

func describeBudget(budget policies.BudgetStatus) string {
	text := fmt.Sprintf("%s of %s left", budget.Left, budget.Limit)
	if budget.Per != policies.Lifetime {
		text += " this " + budget.Per.String()
	}
	if budget.Shared.Sign() > 0 {
		text += fmt.Sprintf(", with %s shared out", budget.Shared)
	}
	if budget.Frozen {
		text += ", until the owner grants it anew"
	}
	return text
}

func (c *commands) attest(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	attested, err := c.Attest(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	return report(c.output, attested, func(p page) {
		showAttested(p, attested)
		p.row("machine", attested.Machine)
		p.row("owner", attested.OwnerKey)
		for i, link := range attested.Chain {
			p.row(fmt.Sprint("link ", i+1), fmt.Sprintf("%s of image %s on %s", link.Purpose, image.Short(link.Measurement), link.Machine))
		}
		p.row("verified", "the vTPM quoted a fresh nonce, its machine vouches for it, and the chain leads from the owner to this guest")
	})
}

func (c *commands) logs(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	text, err := c.Logs(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	return report(c.output, map[string]string{"console": text}, func(p page) {
		if text != "" {
			p.text(text)
		}
	})
}

func (c *commands) audit(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	events, err := c.Audit(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	c.notef("Verified: %s, with none missing.", counted(len(events), "event"))
	return report(c.output, events, func(p page) {
		p.row("TIME", "WHO", "WHAT", "OUTCOME", "ARGUMENTS")
		for _, event := range events {
			var args []string
			for _, name := range slices.Sorted(maps.Keys(event.Args)) {
				args = append(args, fmt.Sprintf("%s=%q", name, event.Args[name]))
			}
			p.row(event.Time.Format(time.RFC3339), event.Who, event.What, event.Outcome, strings.Join(args, " "))
		}
	})
}

func (c *commands) setState(state string, set func(*orchestrator.Orchestrator, context.Context, string, orchestrator.Actor) error) func(*cli.Context, string, orchestrator.Actor) error {
	return func(ctx *cli.Context, name string, actor orchestrator.Actor) error {
		if err := set(c.Orchestrator, ctx.Context, name, actor); err != nil {
			return err
		}
		return report(c.output, map[string]string{"name": name, "state": state}, func(p page) { p.linef("%s is %s.", name, state) })
	}
}
