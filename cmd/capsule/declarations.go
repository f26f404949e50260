package main

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/hcl"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

const maxDeclarationFile = 16 << 20

func variableFlags(more ...cli.Flag) []cli.Flag {
	return append(more, listFlag("var", "set a variable: `NAME=VALUE`"), listFlag("var-file", "read variables from `FILE`"))
}

func yesFlag() cli.Flag {
	return &cli.BoolFlag{Name: "yes", Aliases: []string{"y"}, Usage: "do not ask", DisableDefaultText: true}
}

func (c *commands) declarationCommands() []*cli.Command {
	replace := func() cli.Flag {
		return listFlag("replace", "install the capsule `NAME` anew, with fresh budgets and none of its state")
	}
	return []*cli.Command{
		{
			Name: "init", Usage: "write a starter declaration, or a starter data layer", ArgsUsage: "[DIR]", Action: c.initialize,
			Flags: []cli.Flag{switchFlag("layer", "write a data layer in Go")},
		},
		{Name: "validate", Usage: "check declarations against their images", ArgsUsage: "[PATH]", Action: c.validate, Flags: variableFlags()},
		{
			Name: "fmt", Usage: "lay declarations out in the canonical way", ArgsUsage: "[PATH]", Action: c.format,
			Flags: []cli.Flag{switchFlag("check", "change nothing, and exit with 5 if a file would change")},
		},
		{
			Name: "plan", Usage: "show what apply would do", ArgsUsage: "[PATH]", Action: c.plan,
			Flags: variableFlags(switchFlag("detailed-exitcode", "exit with 5 if there are changes"), replace()),
		},
		{Name: "apply", Usage: "install, update, upgrade and move capsules as declared", ArgsUsage: "[PATH]", Action: c.apply, Flags: variableFlags(yesFlag(), replace())},
		{
			Name: "destroy", Usage: "erase the declared capsules for good", ArgsUsage: "[PATH]", Action: c.destroy,
			Flags: variableFlags(yesFlag(), listFlag("name", "erase just the capsule `NAME`, declared or not"),
				switchFlag("force", "remove and forget even a capsule that gives no receipt")),
		},
	}
}

func sourceOf(ctx *cli.Context) orchestrator.Source {
	return orchestrator.Source{
		Path:    cmp.Or(ctx.Args().First(), "."),
		Options: hcl.Options{Vars: ctx.StringSlice("var"), VarFiles: ctx.StringSlice("var-file")},
	}
}

func (c *commands) initialize(ctx *cli.Context) error {
	dir := cmp.Or(ctx.Args().First(), ".")
	if ctx.Bool("layer") {
		if err := builder.InitLayer(dir); err != nil {
			return err
		}
		return report(c.output, map[string]string{"folder": dir}, func(p page) {
			p.linef("Wrote a data layer in %s. Test it there with `go test`, and name the folder as a capsule's image.", dir)
		})
	}
	path := filepath.Join(dir, "main.hcl")
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return wire.Errorf(wire.Invalid, "%s exists already", path).WithHint("name another folder")
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	if err := c.saveBytes(path, privateFile, hcl.Starter()); err != nil {
		return err
	}
	return report(c.output, map[string]string{"file": path}, func(p page) {
		p.linef("Wrote %s. Next:", path)
		p.linef("  capsule key new alice shop")
		p.linef("  capsule apply %s", dir)
		p.linef("  capsule call hello Echo text=hi --as shop")
	})
}

func (c *commands) validate(ctx *cli.Context) error {
	capsules, err := c.Validate(ctx.Context, sourceOf(ctx))
	if err != nil {
		return err
	}
	result := struct {
		Valid    bool     `json:"valid"`
		Capsules []string `json:"capsules"`
	}{true, []string{}}
	for _, capsule := range capsules {
		result.Capsules = append(result.Capsules, capsule.Owner+"/"+capsule.Name)
	}
	return report(c.output, result, func(p page) { p.linef("Valid: %s.", counted(len(capsules), "capsule")) })
}

func (c *commands) format(ctx *cli.Context) error {
	paths, err := hcl.Files(sourceOf(ctx).Path)
	if err != nil {
		return err
	}
	changed := []string{}
	var problems hcl.Diagnostics
	for _, path := range paths {
		before, err := readInput(path, maxDeclarationFile)
		if err != nil {
			return err
		}
		after, err := hcl.Format(path, before)
		if found, ok := errors.AsType[hcl.Diagnostics](err); ok {
			problems = append(problems, found...)
			continue
		}
		if err == nil && !bytes.Equal(before, after) {
			if changed = append(changed, path); !ctx.Bool("check") {
				err = c.rewrite(path, after)
			}
		}
		if err != nil {
			return err
		}
	}
	if problems != nil {
		return problems
	}
	err = report(c.output, map[string][]string{"changed": changed}, func(p page) {
		for _, path := range changed {
			p.linef("%s", path)
		}
	})
	if err == nil && ctx.Bool("check") && len(changed) > 0 {
		return exitQuietly(exitPending)
	}
	return err
}

// rewrite keeps a file's mode, since it may hold a secret, and the links to it.
func (c *commands) rewrite(path string, content []byte) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return c.saveBytes(path, info.Mode().Perm(), content)
}
