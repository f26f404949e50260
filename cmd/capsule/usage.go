package main

import (
	"slices"
	"strings"

	"github.com/agext/levenshtein"
	"github.com/urfave/cli/v2"

	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

// flagsFirst puts a command's flags between its name and its arguments, which is
// the only place where the flag package looks.
func flagsFirst(app *cli.App, args []string) []string {
	path, commands := args[:1:1], app.Commands
	var flags, arguments []string
	for i := 1; i < len(args); i++ {
		switch arg := args[i]; {
		case arg == "--":
			arguments, i = append(arguments, args[i+1:]...), len(args)
		case strings.HasPrefix(arg, "-") && arg != "-":
			if flags = append(flags, arg); takesValue(app.Commands, strings.TrimLeft(arg, "-")) {
				if i++; i == len(args) {
					return append(path, flags...)
				}
				flags = append(flags, args[i])
			}
		default:
			if at := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.HasName(arg) }); at >= 0 && arguments == nil {
				path, commands = append(path, arg), commands[at].Subcommands
			} else {
				arguments = append(arguments, arg)
			}
		}
	}
	if arguments != nil {
		flags = append(flags, "--")
	}
	return slices.Concat(path, flags, arguments)
}

// takesValue looks at every command, since a flag may come before its own. No
// name is a switch in one command and takes a value in another.
func takesValue(commands []*cli.Command, name string) bool {
	return slices.ContainsFunc(commands, func(command *cli.Command) bool {
		return takesValue(command.Subcommands, name) || slices.ContainsFunc(command.Flags, func(flag cli.Flag) bool {
			_, isSwitch := flag.(*cli.BoolFlag)
			return !isSwitch && slices.Contains(flag.Names(), name)
		})
	})
}

func usagef(ctx *cli.Context, format string, args ...any) *wire.Error {
	return wire.Errorf(wire.Invalid, format, args...).WithHint("see `%s --help`", ctx.Command.HelpName)
}

func wrongUsage(ctx *cli.Context, err error, _ bool) error {
	return usagef(ctx, "%s", strings.Replace(err.Error(), "flag provided but not defined: -", "there is no flag --", 1))
}

func needsCommand(ctx *cli.Context) error {
	if !ctx.Args().Present() {
		ctx.App.Writer = ctx.App.ErrWriter
		if len(ctx.Lineage()) > 2 {
			_ = cli.ShowSubcommandHelp(ctx)
		} else {
			_ = cli.ShowAppHelp(ctx)
		}
		return wire.Errorf(wire.Invalid, "a command is needed")
	}
	const nearEnough = 2
	name := ctx.Args().First()
	for _, command := range ctx.Command.Subcommands {
		if levenshtein.Distance(name, command.Name, nil) <= min(nearEnough, len(command.Name)-1) {
			return wire.Errorf(wire.Invalid, "there is no command %q", name).WithHint("did you mean %q?", command.Name)
		}
	}
	return usagef(ctx, "there is no command %q", name)
}

// checkArgs counts the arguments by ArgsUsage, in which [X] may be left out and
// X... repeated.
func checkArgs(ctx *cli.Context) error {
	words := strings.Fields(ctx.Command.ArgsUsage)
	needed := slices.DeleteFunc(slices.Clone(words), func(word string) bool { return strings.HasPrefix(word, "[") })
	switch {
	case ctx.NArg() < len(needed):
		return usagef(ctx, "%s is missing: %s %s", strings.TrimSuffix(needed[ctx.NArg()], "..."), ctx.Command.HelpName, ctx.Command.ArgsUsage)
	case ctx.NArg() > len(words) && !strings.Contains(ctx.Command.ArgsUsage, "..."):
		return usagef(ctx, "too many arguments: %s %s", ctx.Command.HelpName, ctx.Command.ArgsUsage)
	}
	return checkNotEmpty(ctx)
}

// checkNotEmpty keeps an unset shell variable from standing for a default, such as
// standard output, a random id or the present folder.
func checkNotEmpty(ctx *cli.Context) error {
	for _, flag := range ctx.Command.Flags {
		if text, ok := flag.(*cli.StringFlag); ok && ctx.IsSet(text.Name) && ctx.String(text.Name) == "" {
			return usagef(ctx, "--%s is empty: give it a value, or leave it out", text.Name)
		}
	}
	if i := slices.Index(ctx.Args().Slice(), ""); i >= 0 && !ctx.Command.Hidden {
		return usagef(ctx, "argument %d is empty: %s %s", i+1, ctx.Command.HelpName, ctx.Command.ArgsUsage)
	}
	return nil
}

// isPrivateKey finds an argument that an error would print.
func isPrivateKey(arg string) bool {
	return strings.HasPrefix(strings.TrimSpace(arg), "-----BEGIN") && strings.Contains(arg, "PRIVATE KEY-----")
}

func required(ctx *cli.Context, flags ...string) error {
	for _, flag := range flags {
		if ctx.String(flag) == "" {
			return usagef(ctx, "--%s is needed", flag)
		}
	}
	return nil
}

func switchFlag(name, usage string) cli.Flag {
	return &cli.BoolFlag{Name: name, Usage: usage, DisableDefaultText: true}
}

func textFlag(name, usage string) cli.Flag { return &cli.StringFlag{Name: name, Usage: usage} }

func listFlag(name, usage string) cli.Flag {
	return &cli.StringSliceFlag{Name: name, Usage: usage, KeepSpace: true}
}

func asFlag() cli.Flag { return textFlag("as", "act as the key `WHO` (default: this home's operator)") }

func withFlag() cli.Flag { return listFlag("with", "present the signed statement in `FILE`") }

func outputFlag(usage string) cli.Flag {
	return &cli.StringFlag{Name: "output", Aliases: []string{"o"}, Usage: usage}
}

func actorOf(ctx *cli.Context) (orchestrator.Actor, error) {
	statements, err := orchestrator.ReadStatements(ctx.StringSlice("with"))
	return orchestrator.Actor{Name: ctx.String("as"), Statements: statements}, err
}

// acting is the action of a command that takes a capsule's name and --as.
func acting(do func(ctx *cli.Context, name string, actor orchestrator.Actor) error) cli.ActionFunc {
	return func(ctx *cli.Context) error {
		actor, err := actorOf(ctx)
		if err != nil {
			return err
		}
		return do(ctx, ctx.Args().First(), actor)
	}
}
