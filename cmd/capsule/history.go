package main

import (
	"cmp"
	"context"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/internal/history"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

func (c *commands) historyCommand() *cli.Command {
	return &cli.Command{
		Name: "history", Usage: "save a document's signed edits, to be verified offline", ArgsUsage: "NAME", Action: acting(c.saveHistory),
		Flags: []cli.Flag{outputFlag("write them to `FILE`"), asFlag(), withFlag()},
		Subcommands: []*cli.Command{{
			Name: "verify", Usage: "check a saved history, and rebuild its text", ArgsUsage: "FILE", Action: c.verifyHistory,
			Flags: []cli.Flag{
				textFlag("owner", "require the owner to be `WHO`, a name or a public key"),
				outputFlag("write the text to `FILE`"),
			},
		}},
	}
}

func (c *commands) saveHistory(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	record, err := c.Records.Find(name)
	if err != nil {
		return err
	}
	conn, err := c.Connect(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	defer conn.Close()
	file, err := history.Fetch(ctx.Context, record.Owner, record.ID, func(ctx context.Context, cursor string) ([]byte, error) {
		return conn.Call(ctx, session.Call{Method: "History", Text: map[string]string{"cursor": cursor}})
	})
	if err != nil {
		return err
	}
	if _, err := file.Verify(); err != nil {
		return err
	}
	if err := c.save(ctx.String("output"), privateFile, file.Write); err != nil {
		return err
	}
	return c.saved(ctx.String("output"))
}

func (c *commands) verifyHistory(ctx *cli.Context) error {
	input, err := openInput(ctx.Args().First())
	if err != nil {
		return err
	}
	defer input.Close()
	file, err := history.Read(input)
	if err != nil {
		return err
	}
	if ctx.IsSet("owner") {
		owner, err := c.Keys.Public(ctx.String("owner"))
		if err != nil {
			return err
		}
		if owner != file.Owner {
			return wire.Errorf(wire.Untrusted, "the history is that of a capsule of %s, not of %s", file.Owner, ctx.String("owner"))
		}
	}
	verified, err := file.Verify()
	if err != nil {
		return err
	}
	if ctx.IsSet("output") {
		if err := c.saveText(ctx.String("output"), []byte(verified.Text)); err != nil || c.reported {
			return err
		}
	}
	return report(c.output, verified, func(p page) { c.showHistory(p, verified) })
}

func (c *commands) showHistory(p page, v *history.Verified) {
	names := map[wire.Key]string{}
	entries, _ := c.Keys.List() // Without a keyring, keys stand for themselves.
	for _, entry := range entries {
		names[entry.Public] = entry.Name
	}
	var authors []wire.Key
	edits, imported := map[wire.Key]int{}, map[wire.Key]int{}
	for _, edit := range v.Edits {
		if edits[edit.Author]++; edits[edit.Author] == 1 {
			authors = append(authors, edit.Author)
		}
		if edit.ImportedFrom != nil {
			imported[edit.Author]++
		}
	}
	p.linef("Verified %s, which give a text of %s.", counted(len(v.Edits), "edit"), counted(len(v.Text), "byte"))
	p.row("Owner", v.Owner, cmp.Or(names[v.Owner], "not in this keyring: check that it is the key you expect"))
	p.row("Capsule", v.Capsule, v.Name)
	p.row("Image", v.Measurement)
	p.linef("")
	p.row("AUTHOR", "EDITS", "IMPORTED")
	for _, author := range authors {
		p.row(cmp.Or(names[author], author.String()), edits[author], imported[author])
	}
	if len(imported) > 0 {
		p.linef("Imported edits were signed for another capsule. Only the owner vouches for their place in this one.")
	}
}
