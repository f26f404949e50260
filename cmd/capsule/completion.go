package main

import (
	"embed"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

//go:embed completions
var completionScripts embed.FS

func (c *commands) completionCommands() []*cli.Command {
	return []*cli.Command{
		{
			Name: "completion", Usage: "print the completion script for bash, zsh or fish", ArgsUsage: "SHELL", Action: c.completionScript,
			Description: "Load it with `source <(capsule completion bash)`, or in fish with `capsule completion fish | source`.",
		},
		// The scripts call this with the words so far, the last of which is unfinished.
		{Name: "__complete", Hidden: true, ArgsUsage: "[WORD...]", Action: c.completeLine},
	}
}

func (c *commands) completionScript(ctx *cli.Context) error {
	script, err := completionScripts.ReadFile("completions/" + ctx.Args().First())
	if err != nil {
		return usagef(ctx, "there is no completion for %q, only for bash, zsh and fish", ctx.Args().First())
	}
	return c.saveBytes(standardStream, publicFile, script)
}

// candidate is a word that may come next.
type candidate struct{ word, description string }

// insertable is what a shell takes as one word without quotes. Names may come from others.
var insertable = regexp.MustCompile(`^[\pL\pM\pN._/-]+$`)

func (c *commands) completeLine(ctx *cli.Context) error {
	words := ctx.Args().Slice()
	if len(words) == 0 {
		return nil
	}
	// Bash makes three words of --flag=value.
	typed := strings.TrimPrefix(words[len(words)-1], "=")
	before := slices.DeleteFunc(words[:len(words)-1], func(word string) bool { return word == "=" })
	for _, next := range c.candidates(ctx.App, before, strings.HasPrefix(typed, "-")) {
		if strings.HasPrefix(next.word, typed) && insertable.MatchString(next.word) {
			fmt.Fprintln(c.stdout, strings.TrimSuffix(next.word+"\t"+next.description, "\t"))
		}
	}
	return nil
}

func (c *commands) candidates(app *cli.App, before []string, wantsFlag bool) (next []candidate) {
	command := &cli.Command{Subcommands: app.Commands, Flags: app.Flags}
	var path []string
	arguments := 0
	for i := 0; i < len(before); i++ {
		word := before[i]
		if name := strings.TrimLeft(word, "-"); name == word {
			if sub := command.Command(word); sub != nil && arguments == 0 {
				command, path = sub, append(path, sub.Name)
			} else {
				arguments++
			}
		} else if takesValue(app.Commands, name) {
			if i++; i == len(before) {
				return c.namesFor(placeholderOf(command, name))
			}
		}
	}
	if wantsFlag {
		for _, flag := range command.VisibleFlags() {
			next = append(next, candidate{"--" + flag.Names()[0], strings.ReplaceAll(usageOf(flag), "`", "")})
		}
		return next
	}
	if arguments == 0 {
		for _, sub := range command.VisibleCommands() {
			next = append(next, candidate{sub.Name, sub.Usage})
		}
	}
	return append(next, c.namesFor(argumentOf(command, path, arguments))...)
}

func usageOf(flag cli.Flag) string {
	if documented, ok := flag.(cli.DocGenerationFlag); ok {
		return documented.GetUsage()
	}
	return ""
}

// placeholderOf returns what a flag's usage has between backquotes.
func placeholderOf(command *cli.Command, name string) string {
	for _, flag := range command.Flags {
		if parts := strings.Split(usageOf(flag), "`"); len(parts) > 1 && slices.Contains(flag.Names(), name) {
			return parts[1]
		}
	}
	return ""
}

// argumentOf returns the placeholder of an argument, saying what a NAME is of.
func argumentOf(command *cli.Command, path []string, index int) string {
	placeholders := strings.Fields(command.ArgsUsage)
	if last := len(placeholders) - 1; index > last {
		if last < 0 || !strings.Contains(placeholders[last], "...") {
			return ""
		}
		index = last
	}
	placeholder := strings.Trim(placeholders[index], "[].")
	switch {
	case placeholder != "NAME":
		return placeholder
	case slices.Contains([]string{"new", "import", "add"}, command.Name):
		return ""
	case path[0] == "key", path[0] == "host":
		return strings.ToUpper(path[0])
	}
	return "CAPSULE"
}

// namesFor reads only the home's files. What it cannot read it does not offer.
func (c *commands) namesFor(placeholder string) (next []candidate) {
	var names []string
	switch placeholder {
	case "CAPSULE":
		known, _ := c.Records.List()
		for _, record := range known {
			names = append(names, record.Name, record.String())
		}
	case "WHO", "KEY", "KEY[=QUOTA]":
		entries, _ := c.Keys.List()
		for _, entry := range entries {
			names = append(names, entry.Name)
		}
	case "HOST":
		hosts, _ := c.Hosts()
		for _, h := range hosts {
			names = append(names, h.Name)
		}
	case "IMAGE", "SOURCE":
		names = builtinImages()
	case "SHELL":
		scripts, _ := completionScripts.ReadDir("completions")
		for _, script := range scripts {
			names = append(names, script.Name())
		}
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		next = append(next, candidate{word: name})
	}
	return next
}
