package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const (
	maxSealedFile = 1 << 30
	ageHeader     = "age-encryption.org/"
)

func (c *commands) stateCommands() []*cli.Command {
	to := func() cli.Flag { return textFlag("to", "the target `HOST`: a name, or HOST:PORT") }
	return []*cli.Command{
		{
			Name: "snapshot", Usage: "save a capsule's sealed state", ArgsUsage: "NAME", Action: acting(c.snapshot),
			Flags: []cli.Flag{outputFlag("write it to `FILE`"), asFlag(), withFlag()},
		},
		{
			Name: "restore", Usage: "put back the newest snapshot", ArgsUsage: "NAME FILE", Action: acting(c.restore),
			Flags: []cli.Flag{
				switchFlag("rewind", "as the owner, go back to the data of an older one; exhausts every budget"),
				switchFlag("accept-loss", "rewind even without the newest state, losing the log, call ids and shares since the snapshot"),
				asFlag(), withFlag(),
			},
		},
		{Name: "grant", Usage: "renew budgets that a rewind exhausted", ArgsUsage: "NAME BUDGET...", Action: acting(c.grant), Flags: []cli.Flag{asFlag()}},
		{
			Name: "reset-clock", Usage: "as the owner, take back the time of a clock that ran ahead", ArgsUsage: "NAME", Action: acting(c.resetClock),
			Flags: []cli.Flag{asFlag()},
		},
		{Name: "migrate", Usage: "move a capsule to another host", ArgsUsage: "NAME", Action: acting(c.migrate), Flags: []cli.Flag{to(), asFlag(), withFlag()}},
		{
			Name: "share", Usage: "fork a capsule, splitting its budgets", ArgsUsage: "NAME", Action: acting(c.share),
			Flags: []cli.Flag{
				to(), textFlag("name", "call the copy `NEW`"), listFlag("budget", "send `NAME=AMOUNT` of a budget along, in place of half"),
				textFlag("filter", "send only the data that matches `EXPRESSION`"), asFlag(), withFlag(),
			},
		},
		{
			Name: "merge", Usage: "aggregate the members of a data crowd", ArgsUsage: "NAME...", Action: acting(c.merge),
			Description: "They join the first aggregate among them. If there is none, one is made.",
			Flags:       []cli.Flag{textFlag("name", "call a new aggregate `NEW` (default: crowd)"), to(), asFlag(), withFlag()},
		},
		{
			Name: "export", Usage: "give the owner her data back, encrypted to her", ArgsUsage: "NAME", Action: acting(c.export),
			Flags: []cli.Flag{outputFlag("write it to `FILE`"), asFlag()},
		},
		{
			Name: "open", Usage: "decrypt an export, or an answer that was sealed to the owner", ArgsUsage: "FILE", Action: acting(c.open),
			Flags: []cli.Flag{outputFlag("write it to `FILE`"), asFlag()},
		},
	}
}

func (c *commands) saveSealed(ctx *cli.Context, write func(io.Writer) error) error {
	if err := required(ctx, "output"); err != nil {
		return err
	}
	if err := c.save(ctx.String("output"), privateFile, write); err != nil {
		return err
	}
	return c.saved(ctx.String("output"))
}

func (c *commands) snapshot(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	return c.saveSealed(ctx, func(w io.Writer) error { return c.Snapshot(ctx.Context, name, actor, w) })
}

func (c *commands) export(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	return c.saveSealed(ctx, func(w io.Writer) error { return c.Export(ctx.Context, name, actor, w) })
}

func (c *commands) restore(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	options := orchestrator.RestoreOptions{Rewind: ctx.Bool("rewind"), AcceptLoss: ctx.Bool("accept-loss")}
	if options.AcceptLoss && !options.Rewind {
		return usagef(ctx, "--accept-loss needs --rewind")
	}
	file, err := openInput(ctx.Args().Get(1))
	if err != nil {
		return err
	}
	defer file.Close()
	restored, err := c.Restore(ctx.Context, name, actor, file, options)
	if err != nil {
		return err
	}
	return report(c.output, restored, func(p page) {
		if !restored.Rewound {
			p.linef("Restored %s at counter %d.", name, restored.Counter)
			return
		}
		p.linef("Rewound %s, giving up %s.", name, counted(int(restored.GivenUp), "commit"))
		if len(restored.Lost) > 0 {
			p.linef("Lost since the snapshot: %s.", strings.Join(restored.Lost, ", "))
			p.linef("Copies shared since then keep their budgets, so lower the limits by as much before you grant them.")
		}
		p.linef("Every budget is exhausted until you run `capsule grant %s BUDGET`.", name)
	})
}

func (c *commands) grant(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	budgets := ctx.Args().Tail()
	for _, budget := range budgets {
		if _, err := c.Grant(ctx.Context, name, actor, budget); err != nil {
			return err
		}
	}
	return report(c.output, map[string][]string{"granted": budgets}, func(p page) { p.linef("Granted %s anew.", strings.Join(budgets, ", ")) })
}

func (c *commands) resetClock(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	receipt, err := c.ResetClock(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	return report(c.output, receipt, func(p page) { p.linef("Reset the clock of %s. No budget has more left than before.", name) })
}

func (c *commands) placed(placed orchestrator.Placed, err error) error {
	if err != nil {
		return err
	}
	return report(c.output, placed, func(p page) {
		if placed.Members > 0 {
			p.linef("%s/%s has %s, and runs on %s.", placed.Owner, placed.Name, counted(placed.Members, "member"), placed.Host)
		} else {
			p.linef("%s/%s runs on %s.", placed.Owner, placed.Name, placed.Host)
		}
	})
}

func (c *commands) migrate(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	if err := required(ctx, "to"); err != nil {
		return err
	}
	return c.placed(c.Migrate(ctx.Context, name, ctx.String("to"), actor))
}

func (c *commands) share(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	if err := required(ctx, "to", "name"); err != nil {
		return err
	}
	fork := orchestrator.Fork{Name: ctx.String("name"), To: ctx.String("to"), Filter: ctx.String("filter"), Budgets: map[string]policies.Number{}}
	if ctx.IsSet("filter") && strings.TrimSpace(fork.Filter) == "" {
		return usagef(ctx, "--filter is empty, which would send everything")
	}
	for _, pair := range ctx.StringSlice("budget") {
		budget, text, _ := strings.Cut(pair, "=")
		amount, err := policies.ParseNumber(text)
		if err != nil {
			return usagef(ctx, "--budget takes NAME=AMOUNT: %v", err)
		}
		fork.Budgets[budget] = amount
	}
	return c.placed(c.Share(ctx.Context, name, fork, actor))
}

func (c *commands) merge(ctx *cli.Context, _ string, actor orchestrator.Actor) error {
	return c.placed(c.Merge(ctx.Context, ctx.Args().Slice(), ctx.String("name"), ctx.String("to"), actor))
}

func (c *commands) open(ctx *cli.Context, path string, actor orchestrator.Actor) error {
	if err := required(ctx, "as"); err != nil {
		return err
	}
	key, err := c.Key(actor.Name)
	if err != nil {
		return err
	}
	sealed, err := readInput(path, maxSealedFile)
	if err != nil {
		return err
	}
	var opened []byte
	if bytes.HasPrefix(sealed, []byte(ageHeader)) {
		opened, err = orchestrator.DecryptExport(bytes.NewReader(sealed), key)
	} else if sealed, err = sealedAnswer(sealed); err == nil {
		opened, err = keyring.OpenInbox(key, sealed)
	}
	if err != nil {
		return err
	}
	if err := c.saveText(ctx.String("output"), opened); err != nil {
		return err
	}
	return c.saved(ctx.String("output"))
}

// sealedAnswer reads base64, alone or as the "sealed" field of a call's result.
func sealedAnswer(text []byte) ([]byte, error) {
	if decoded, err := textfile.Decode("", text); err == nil {
		text = decoded
	}
	var result struct {
		Sealed []byte `json:"sealed"`
	}
	if json.Unmarshal(text, &result) == nil && result.Sealed != nil {
		return result.Sealed, nil
	}
	sealed, err := base64.StdEncoding.DecodeString(string(bytes.Trim(text, "\" \r\n")))
	if err != nil {
		return nil, wire.Errorf(wire.Invalid, "the file is neither an export nor a sealed answer")
	}
	return sealed, nil
}
