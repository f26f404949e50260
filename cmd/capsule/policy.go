package main

import (
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/hcl"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func (c *commands) policyCommands() []*cli.Command {
	return []*cli.Command{
		{
			Name: "say", Usage: "sign a statement, to be presented with --with", ArgsUsage: "STATEMENT", Action: c.say,
			Flags: []cli.Flag{
				asFlag(), outputFlag("write it to `FILE`"), textFlag("expires", "end it after a `DURATION` such as 90m or 30d, or at a date"),
				listFlag("for", "make it count on the `CAPSULE`, by name or id"), switchFlag("for-any", "make it count on every capsule"),
			},
		},
		{
			Name: "revoke", Usage: "make a capsule ignore a signed statement", ArgsUsage: "NAME FILE", Action: acting(c.revoke),
			Description: "FILE may also be the statement's id, which `capsule say` prints.", Flags: []cli.Flag{asFlag()},
		},
		{
			Name: "policy", Usage: "work with policies offline",
			Subcommands: []*cli.Command{{
				Name: "check", Usage: "prove a query from statements, or show what is missing", ArgsUsage: "FILE...", Action: c.checkPolicy,
				Flags: []cli.Flag{textFlag("query", "prove `'alice says FACT'`"), textFlag("at", "take the `TIME` to be this date or RFC 3339 time")},
			}},
		},
	}
}

const day = 24 * time.Hour

// parseExpiry takes a bare date to include that whole day, as policies do.
func parseExpiry(text string, now time.Time) (time.Time, bool) {
	if at, ok := hcl.ParseTime(text, true); ok {
		return at, true
	}
	if number, inDays := strings.CutSuffix(text, "d"); inDays {
		days, err := strconv.ParseUint(number, 10, 16)
		return now.Add(time.Duration(days) * day), err == nil
	}
	duration, err := time.ParseDuration(text)
	return now.Add(duration), err == nil
}

func (c *commands) say(ctx *cli.Context) error {
	scope := policies.Scope{AnyCapsule: ctx.Bool("for-any")}
	if ctx.IsSet("expires") {
		var ok bool
		now := time.Now()
		if scope.Expires, ok = parseExpiry(ctx.String("expires"), now); !ok {
			return usagef(ctx, "--expires takes a duration such as 90m, 12h or 30d, a date, or an RFC 3339 time")
		}
		if !scope.Expires.After(now) {
			return usagef(ctx, "--expires is in the past, so the statement would never count")
		}
	}
	for _, name := range ctx.StringSlice("for") {
		var id wire.ID
		if id.UnmarshalText([]byte(name)) != nil {
			record, err := c.Records.Find(name)
			if err != nil {
				return err
			}
			id = record.ID
		}
		scope.Capsules = append(scope.Capsules, id)
	}
	file, err := c.Say(ctx.String("as"), ctx.Args().First(), scope)
	if err != nil {
		return err
	}
	signed, err := policies.Inspect(file)
	if err == nil {
		err = c.saveBytes(ctx.String("output"), publicFile, file)
	}
	if err != nil || c.reported {
		return err
	}
	id := wire.Digest(signed.ID).String()
	return report(c.output, map[string]string{"file": ctx.String("output"), "id": id}, func(p page) { p.linef("Wrote %s, with the id %s.", ctx.String("output"), id) })
}

func (c *commands) revoke(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	var id wire.Digest
	if id.UnmarshalText([]byte(ctx.Args().Get(1))) != nil {
		files, err := orchestrator.ReadStatements(ctx.Args().Tail())
		if err != nil {
			return err
		}
		signed, err := policies.Inspect(files[0])
		if err != nil {
			return err
		}
		id = signed.ID
	}
	receipt, err := c.Revoke(ctx.Context, name, actor, id)
	if err != nil {
		return err
	}
	return report(c.output, receipt, func(p page) { p.linef("%s has revoked %s.", name, id) })
}

func (c *commands) checkPolicy(ctx *cli.Context) error {
	if err := required(ctx, "query"); err != nil {
		return err
	}
	now := time.Now()
	if ctx.IsSet("at") {
		var ok bool
		if now, ok = hcl.ParseTime(ctx.String("at"), false); !ok {
			return usagef(ctx, "--at takes a date or an RFC 3339 time")
		}
	}
	decision, err := c.CheckPolicy(ctx.Args().Slice(), ctx.String("query"), now)
	if err != nil {
		return err
	}
	err = report(c.output, decision, func(p page) {
		if decision.Allowed {
			p.text(decision.Proof.String())
			return
		}
		p.linef("Denied: %s", decision.Reason)
		for _, missing := range decision.Missing {
			p.linef("  missing: %s", missing)
		}
	})
	if err == nil && !decision.Allowed {
		return exitQuietly(exitDenied)
	}
	return err
}
