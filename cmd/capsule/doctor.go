package main

import (
	"context"
	"slices"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/internal/apparmor"
	"capsule.example/capsule/orchestrator/doctor"
)

func (c *commands) doctorCommand() *cli.Command {
	return &cli.Command{
		Name: "doctor", Usage: "boot a guest as a host would, and say what this machine lacks", ArgsUsage: "[HOST]",
		Description: "It takes the flags of `host run`, and changes no host. As root it tries the systemd service, unless root has a host of its own.",
		Action:      c.doctor, Flags: settingFlags(),
	}
}

func (c *commands) doctor(ctx *cli.Context) error {
	config, err := c.hostConfig(ctx)
	if err != nil {
		return err
	}
	// flagsFirst has put "--" between the flags and the host's name.
	flags := ctx.Lineage()[1].Args().Tail()
	if end := slices.Index(flags, "--"); end >= 0 {
		flags = flags[:end]
	}
	result := doctor.Check(ctx.Context, c.Orchestrator, config, flags)
	if err := ctx.Err(); err != nil {
		return err
	}
	err = report(c.output, result, func(p page) {
		for _, f := range result.Findings {
			p.linef("%s: %s", map[bool]string{true: "missing", false: "note"}[f.Required], f.Message)
			if f.Hint != "" {
				p.linef("  %s", f.Hint)
			}
		}
		if result.Ready {
			p.linef("This machine can run a host.")
		}
	})
	if err == nil && !result.Ready {
		return exitQuietly(exitFailed)
	}
	return err
}

func (c *commands) appArmorCommand() *cli.Command {
	command := func(name, usage, state string, change func(apparmor.Policy, context.Context) error) *cli.Command {
		return &cli.Command{
			Name: name, Usage: usage, Flags: []cli.Flag{textFlag("root", "change the system that is unpacked in `FOLDER`, and load nothing")},
			Action: func(ctx *cli.Context) error {
				policy := apparmor.System()
				if ctx.IsSet("root") {
					policy = apparmor.Under(ctx.String("root"))
				}
				if err := change(policy, ctx.Context); err != nil {
					return err
				}
				return report(c.output, map[string]string{"rules": state}, func(p page) { p.linef("The AppArmor rules are %s.", state) })
			},
		}
	}
	return &cli.Command{
		Name: "apparmor", Usage: "add or remove the AppArmor rules that a host needs",
		Subcommands: []*cli.Command{
			command("install", "add the rules to the profiles of libvirt and swtpm, and reload those", "installed", apparmor.Policy.Install),
			command("remove", "take the rules out again", "removed", apparmor.Policy.Remove),
		},
	}
}
