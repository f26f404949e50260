// Capsule lets a service use a secret without having it. See the README.
package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/internal/batch"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/version"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/orchestrator/host"
	"capsule.example/capsule/runtime/wire"
)

func main() {
	if host.RunChild() {
		return
	}
	os.Exit(run(os.Args))
}

func run(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second interrupt ends the program at once.
	context.AfterFunc(ctx, stop)

	out := newOutput(os.Stdout, os.Stderr)
	app := newApp(&commands{output: out})
	// Wrong usage is reported before any flag is read.
	out.json = slices.Contains(args, "--json")
	if slices.ContainsFunc(args, isPrivateKey) {
		return out.exit(wire.Errorf(wire.Invalid, "an argument is a private key, which other users can see in the list of processes").
			WithHint("give it as a file, or on standard input as -"))
	}
	err := app.RunContext(ctx, flagsFirst(app, args))
	if err != nil && strings.HasPrefix(err.Error(), "No help topic") {
		err = wire.Errorf(wire.Invalid, "%v", err).WithHint("see `capsule --help`")
	}
	if err != nil && ctx.Err() != nil && wire.CodeOf(err) != wire.Unknown {
		hint := "run the command again to go on"
		if errors.Is(err, batch.ErrStopped) {
			hint = "the calls that have a line of output were made; a repeat makes them again unless they had ids"
		}
		err = wire.Errorf(wire.Failed, "interrupted").WithHint("%s", hint)
	}
	return out.exit(err)
}

// commands is what every command has: a home, and somewhere to print.
type commands struct {
	*orchestrator.Orchestrator
	*output
}

func newApp(c *commands) *cli.App {
	app := &cli.App{
		Name:                      "capsule",
		Usage:                     "let a service use a secret without having it",
		Description:               "State lives under CAPSULE_HOME. Flags may stand before or after the arguments.",
		Version:                   version.String() + " " + runtime.Version() + " " + runtime.GOOS + "/" + runtime.GOARCH,
		DisableSliceFlagSeparator: true,
		Writer:                    c.stdout,
		ErrWriter:                 c.stderr,
		ExitErrHandler:            func(*cli.Context, error) {},
		Action:                    needsCommand,
		OnUsageError:              wrongUsage,
	}
	for _, group := range []struct {
		name     string
		commands []*cli.Command
	}{
		{"1. Declarations", c.declarationCommands()},
		{"2. Calls", c.callCommands()},
		{"3. Capsules", c.capsuleCommands()},
		{"4. State", append(c.stateCommands(), c.historyCommand())},
		{"5. Keys and policy", append(c.keyCommands(), c.policyCommands()...)},
		{"6. Images", c.imageCommands()},
		{"7. This machine", append(c.hostCommands(), c.completionCommands()...)},
	} {
		for _, command := range group.commands {
			command.Category = group.name
			c.complete(command)
		}
		app.Commands = append(app.Commands, group.commands...)
	}
	return app
}

// complete gives a command what all have: --json, a home, and usage errors that
// exit with 2.
func (c *commands) complete(command *cli.Command) {
	command.OnUsageError = wrongUsage
	for _, sub := range command.Subcommands {
		c.complete(sub)
	}
	action := command.Action
	if action == nil {
		command.Action = needsCommand
		return
	}
	command.HideHelpCommand = len(command.Subcommands) == 0
	command.Flags = append(command.Flags, &cli.BoolFlag{Name: "json", Usage: "print JSON", DisableDefaultText: true})
	command.Action = func(ctx *cli.Context) error {
		c.json = ctx.Bool("json")
		if err := checkArgs(ctx); err != nil {
			return err
		}
		h, err := home.Default()
		if err != nil {
			return err
		}
		c.Orchestrator = orchestrator.Open(h)
		c.Progress = c.progress
		return action(ctx)
	}
}
