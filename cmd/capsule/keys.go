package main

import (
	"strings"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/runtime/wire"
)

func (c *commands) keyCommands() []*cli.Command {
	passphrase := func() cli.Flag {
		return switchFlag("passphrase", "protect the private key with a passphrase, from the terminal or "+keyring.PassphraseVariable)
	}
	return []*cli.Command{{
		Name: "key", Usage: "make, list, export and import principals' keys",
		Subcommands: []*cli.Command{
			{Name: "new", Usage: "make Ed25519 keys", ArgsUsage: "NAME...", Action: c.newKeys, Flags: []cli.Flag{passphrase()}},
			{Name: "ls", Aliases: []string{"list"}, Usage: "list the keys", Action: c.listKeys},
			{
				Name: "export", Usage: "print the public key of a principal or a host", ArgsUsage: "NAME", Action: c.exportKey,
				Flags: []cli.Flag{switchFlag("private", "give the private key, in OpenSSH's format"), switchFlag("ssh", "give the public key as OpenSSH does"), outputFlag("write it to `FILE`")},
			},
			{
				Name: "import", Usage: "add a public or private key, from OpenSSH or `key export`", ArgsUsage: "NAME FILE", Action: c.importKey,
				Description: "FILE may also be - for standard input, or the text of a public key.", Flags: []cli.Flag{passphrase()},
			},
		},
	}}
}

func (c *commands) showKeys(entries []keyring.Entry) error {
	return report(c.output, append([]keyring.Entry{}, entries...), func(p page) {
		for _, entry := range entries {
			kind := "public"
			if entry.Protected {
				kind = "private, with a passphrase"
			} else if entry.Private {
				kind = "private"
			}
			p.row(entry.Name, entry.Public, kind)
		}
	})
}

func passphraseFor(ctx *cli.Context, name string) (string, error) {
	if !ctx.Bool("passphrase") {
		return "", nil
	}
	return keyring.NewPassphrase(name)
}

func (c *commands) newKeys(ctx *cli.Context) error {
	var made []keyring.Entry
	for _, name := range ctx.Args().Slice() {
		passphrase, err := passphraseFor(ctx, name)
		var entry keyring.Entry
		if err == nil {
			entry, err = c.Keys.Generate(name, passphrase)
		}
		if err != nil {
			if len(made) > 0 {
				_ = c.showKeys(made)
			}
			return err
		}
		made = append(made, entry)
	}
	return c.showKeys(made)
}

func (c *commands) listKeys(*cli.Context) error {
	entries, err := c.Keys.List()
	if err != nil {
		return err
	}
	return c.showKeys(entries)
}

func (c *commands) exportKey(ctx *cli.Context) error {
	name, path := ctx.Args().First(), ctx.String("output")
	if ctx.Bool("private") {
		private, err := c.Keys.ExportPrivate(name)
		if err == nil {
			err = c.saveBytes(path, privateFile, private)
		}
		if err != nil {
			return err
		}
		return c.saved(path)
	}
	key, err := c.PublicKey(name)
	if err != nil {
		return err
	}
	return c.showKey(ctx, name, key)
}

func (c *commands) showKey(ctx *cli.Context, name string, key wire.Key) error {
	text := key.String()
	if ctx.Bool("ssh") {
		text = strings.TrimSpace(keyring.FormatOpenSSH(key))
	}
	if path := ctx.String("output"); path != "" {
		if err := c.saveBytes(path, publicFile, []byte(text+"\n")); err != nil {
			return err
		}
		return c.saved(path)
	}
	return report(c.output, map[string]string{"name": name, "key": text}, func(p page) { p.linef("%s", text) })
}

func (c *commands) importKey(ctx *cli.Context) error {
	name, source := ctx.Args().First(), ctx.Args().Get(1)
	content := []byte(source)
	if _, err := keyring.ParsePublic(source); err != nil {
		if content, err = readInput(source, keyring.MaxFile); err != nil {
			return err
		}
	}
	passphrase, err := passphraseFor(ctx, name)
	if err != nil {
		return err
	}
	entry, err := c.Keys.Import(name, content, passphrase)
	if err != nil {
		return err
	}
	return c.showKeys([]keyring.Entry{entry})
}
