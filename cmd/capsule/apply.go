package main

import (
	"bufio"
	"cmp"
	"fmt"
	"os"
	"strings"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

var actions = []struct {
	orchestrator.Action
	mark, done string
}{
	{orchestrator.Create, "+", "created"},
	{orchestrator.Replace, "!", "replaced"},
	{orchestrator.Update, "~", "updated"},
	{orchestrator.Upgrade, "~", "upgraded"},
	{orchestrator.Move, ">", "moved"},
	{orchestrator.Destroy, "-", "destroyed"},
}

func counted(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprint(count, " ", noun)
}

func (c *commands) plan(ctx *cli.Context) error {
	plan, err := c.Plan(ctx.Context, sourceOf(ctx), ctx.StringSlice("replace"), false)
	if err != nil {
		return err
	}
	defer plan.Close()
	if err := cmp.Or(report(c.output, plan, func(p page) { showPlan(p, plan) }), plan.Err()); err != nil {
		return err
	}
	if ctx.Bool("detailed-exitcode") && plan.Changes() {
		return exitQuietly(exitPending)
	}
	return nil
}

func (c *commands) apply(ctx *cli.Context) error {
	plan, err := c.Plan(ctx.Context, sourceOf(ctx), ctx.StringSlice("replace"), true)
	if err != nil {
		return err
	}
	return c.carryOut(ctx, plan, "Apply this plan?", func() error { return c.Apply(ctx.Context, plan) })
}

func (c *commands) destroy(ctx *cli.Context) error {
	plan, err := c.PlanDestroy(ctx.Context, sourceOf(ctx), ctx.StringSlice("name"))
	if err != nil {
		return err
	}
	return c.carryOut(ctx, plan, "Erase these for good, with every snapshot of them?", func() error { return c.Destroy(ctx.Context, plan, ctx.Bool("force")) })
}

func (c *commands) carryOut(ctx *cli.Context, plan *orchestrator.Plan, question string, do func() error) error {
	defer plan.Close()
	asks := plan.Changes() && !ctx.Bool("yes")
	if c.settle(); !c.json {
		showPlan(page{c.stdout}, plan)
	} else if asks {
		showPlan(page{c.stderr}, plan)
	}
	if asks {
		if err := c.confirm(ctx, question); err != nil {
			return err
		}
	}
	planned := plan.Changes()
	err := do()
	return cmp.Or(report(c.output, plan, func(p page) {
		if planned {
			p.linef("Done: %s.", summary(plan, func(i, count int) string { return fmt.Sprint(count, " ", actions[i].done) }))
		}
	}), err)
}

func (c *commands) confirm(ctx *cli.Context, question string) error {
	if !isTerminal(os.Stdin) {
		return wire.Errorf(wire.Invalid, "there is no terminal to ask on, so nothing was changed").WithHint("add --yes")
	}
	fmt.Fprintf(c.stderr, "\n%s Type yes: ", question)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case line := <-answer:
		if line == "yes" || line == "y" {
			return nil
		}
	case <-ctx.Done():
	}
	return wire.Errorf(wire.Failed, "cancelled; nothing was changed")
}

func showPlan(p page, plan *orchestrator.Plan) {
	for _, change := range plan.Capsules {
		if len(change.Actions)+len(change.Drift) == 0 {
			continue
		}
		mark, verbs := " ", []string{}
		for _, action := range actions {
			for _, planned := range change.Actions {
				if planned == action.Action {
					mark, verbs = action.mark, append(verbs, string(planned))
				}
			}
		}
		p.linef("%s %s: %s", mark, change, cmp.Or(strings.Join(verbs, ", "), "no change"))
		for _, detail := range change.Details {
			p.linef("    %s", detail)
		}
		for _, drift := range change.Drift {
			p.linef("    drift: %s", drift)
		}
		if len(change.Actions) > 0 && len(change.Spending) > 0 {
			p.linef("    The most that each caller could spend:")
			for _, spending := range change.Spending {
				p.linef("      %s", spending)
			}
		}
		p.linef("")
	}
	for _, name := range plan.Undeclared {
		p.linef("? %s is no longer declared, and goes on running; `capsule destroy --name %[1]s` erases it", name)
	}
	if !plan.Changes() && plan.Err() == nil {
		p.linef("No changes.")
		return
	}
	p.linef("Plan: %s.", summary(plan, func(i, count int) string { return fmt.Sprint(count, " to ", actions[i].Action) }))
}

func summary(plan *orchestrator.Plan, phrase func(action, count int) string) string {
	var parts []string
	for i, action := range actions {
		if count := plan.Counts[action.Action]; count > 0 {
			parts = append(parts, phrase(i, count))
		}
	}
	unchanged, failed := 0, 0
	for _, change := range plan.Capsules {
		if change.Error != nil {
			failed++
		} else if len(change.Actions) == 0 {
			unchanged++
		}
	}
	if unchanged > 0 {
		parts = append(parts, fmt.Sprint(unchanged, " unchanged"))
	}
	if failed > 0 {
		parts = append(parts, fmt.Sprint(failed, " failed"))
	}
	return strings.Join(parts, ", ")
}
