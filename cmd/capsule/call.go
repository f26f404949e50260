package main

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/internal/batch"
	"capsule.example/capsule/internal/proxy"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

func (c *commands) callCommands() []*cli.Command {
	return []*cli.Command{
		{
			Name: "call", Usage: "call a method, and print its result as JSON", ArgsUsage: "NAME [METHOD] [param=value...]", Action: acting(c.call),
			Description: "param=@FILE reads the value from a file, and param=@@text is the value @text.",
			Flags: []cli.Flag{
				asFlag(), withFlag(), textFlag("id", "make a repeat under this `ID` give the first answer"),
				switchFlag("repeat", "it may have been made before under --id: answer unknown sooner than run it twice"),
				textFlag("since", "with --repeat, the first try came after `MARK`"),
				textFlag("batch", "make the calls in the JSON Lines of `FILE`, in order; - is standard input"),
			},
		},
		{
			Name: "mark", Usage: "print a mark to store beside a call's id, for call --repeat --since", ArgsUsage: "NAME", Action: acting(c.mark),
			Flags: []cli.Flag{asFlag()},
		},
		{
			Name: "proxy", Usage: "serve capsules as JSON over HTTP, for services in any language", Action: acting(c.proxy),
			Flags: []cli.Flag{
				asFlag(), withFlag(), textFlag("listen", "listen on `ADDRESS`: a loopback HOST:PORT, or unix:PATH"),
				textFlag("token-file", "read the bearer token from `FILE`, which is made if need be"),
			},
		},
		{
			Name: "ref", Usage: "write the signed reference that an owner hands to a service", ArgsUsage: "NAME", Action: c.ref,
			Flags: []cli.Flag{outputFlag("write it to `FILE`"), textFlag("address", "tell the service to dial `ADDRESS`")},
			Subcommands: []*cli.Command{{
				Name: "add", Usage: "pin the capsule of a reference", ArgsUsage: "FILE", Action: c.addRef,
				Flags: []cli.Flag{textFlag("owner", "call the owner `NAME` here"), switchFlag("repin", "let the name pass to a capsule that the owner has replaced")},
			}},
		},
	}
}

func (c *commands) call(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	if (ctx.NArg() > 1) == ctx.IsSet("batch") {
		return usagef(ctx, "give either a METHOD or --batch FILE")
	}
	repeat := ctx.Bool("repeat")
	if ctx.IsSet("since") && !repeat || repeat && !ctx.IsSet("id") && !ctx.IsSet("batch") {
		return usagef(ctx, "--since needs --repeat, and --repeat the --id of the first try")
	}
	since, err := session.ParseMark(ctx.String("since"))
	if err != nil {
		return err
	}
	conn, err := c.Connect(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	defer conn.Close()
	if path := ctx.String("batch"); ctx.IsSet("batch") {
		file, err := openInput(path)
		if err != nil {
			return err
		}
		defer file.Close()
		c.settle()
		c.reported = true
		return batch.Batch{Name: path, Input: file, ID: ctx.String("id"), Repeat: repeat, Since: since}.Run(ctx.Context, conn, plainLines{c.stdout})
	}
	call := session.Call{Method: ctx.Args().Get(1), Text: map[string]string{}, ID: ctx.String("id"), Repeat: repeat, Since: since}
	for i, argument := range ctx.Args().Slice()[2:] {
		param, value, found := strings.Cut(argument, "=")
		if _, twice := call.Text[param]; !found || twice {
			return usagef(ctx, "argument %d is not of the form param=value, or names its parameter again", i+1)
		}
		if call.Text[param], err = valueOf(ctx, conn, call.Method, param, value); err != nil {
			return err
		}
	}
	result, err := conn.Call(ctx.Context, call)
	if err != nil {
		return err
	}
	c.settle()
	_, err = fmt.Fprintln(c.stdout, oneLine(string(result)))
	return err
}

func (c *commands) mark(ctx *cli.Context, name string, actor orchestrator.Actor) error {
	conn, err := c.Connect(ctx.Context, name, actor)
	if err != nil {
		return err
	}
	defer conn.Close()
	mark, err := conn.Mark(ctx.Context)
	if err != nil {
		return err
	}
	return report(c.output, map[string]string{"mark": mark.String()}, func(p page) { p.linef("%s", mark) })
}

// valueOf reads a value of the form @FILE as its parameter's type asks.
func valueOf(ctx *cli.Context, conn *session.Conn, method, param, value string) (string, error) {
	path, isFile := strings.CutPrefix(value, "@")
	if !isFile || strings.HasPrefix(path, "@") {
		return path, nil
	}
	content, err := readInput(path, 2*wire.MaxRequest)
	if err != nil {
		return "", err
	}
	s, err := conn.Session(ctx.Context)
	if err != nil {
		return "", err
	}
	described, _ := s.Manifest().Method(method)
	var kind wire.Type
	if i := slices.IndexFunc(described.Params, func(p wire.Param) bool { return p.Name == param }); i >= 0 {
		kind = described.Params[i].Type
	}
	switch text := string(content); {
	case kind == wire.TypeBytes:
		return base64.StdEncoding.EncodeToString(content), nil
	case kind == wire.TypeString && utf8.ValidString(text) && !strings.ContainsRune(text, 0):
		// Its line ends are part of the value.
		return strings.TrimPrefix(text, "\ufeff"), nil
	}
	content, err = textfile.Decode(path, content)
	return string(content), err
}

func (c *commands) proxy(ctx *cli.Context, _ string, actor orchestrator.Actor) error {
	if err := required(ctx, "listen"); err != nil {
		return err
	}
	key, err := c.Key(actor.Name)
	if err != nil {
		return err
	}
	listener, err := proxy.Listen(ctx.String("listen"))
	if err != nil {
		return err
	}
	defer listener.Close()
	token, tokenFile := os.Getenv(proxy.TokenVariable), ctx.String("token-file")
	if token == "" && (tokenFile != "" || listener.Addr().Network() == "tcp") {
		tokenFile = cmp.Or(tokenFile, c.Home.Path("proxy.token"))
		if token, err = proxy.TokenFromFile(tokenFile); err != nil {
			return err
		}
		c.notef("Requests need the bearer token in %s.", tokenFile)
	}
	address := listener.Addr().String()
	if err := report(c.output, map[string]string{"address": address}, func(p page) { p.linef("Listening on %s", address) }); err != nil {
		return err
	}
	c.live = false
	return proxy.Serve(ctx.Context, listener, proxy.Config{
		Records: c.Records, Key: key, Statements: actor.Statements, Token: token, Adjust: c.Adjust,
		Logger: slog.New(slog.NewJSONHandler(c.stderr, nil)),
	})
}

func (c *commands) ref(ctx *cli.Context) error {
	reference, err := c.Reference(ctx.Args().First(), ctx.String("address"))
	if err != nil {
		return err
	}
	if err := c.saveBytes(ctx.String("output"), publicFile, reference); err != nil {
		return err
	}
	return c.saved(ctx.String("output"))
}

func (c *commands) addRef(ctx *cli.Context) error {
	content, err := readInput(ctx.Args().First(), 2*records.MaxReference)
	if err != nil {
		return err
	}
	reference, err := records.ParseReference(content)
	if err != nil {
		return err
	}
	record, err := c.Records.Add(reference, records.AddOptions{OwnerName: ctx.String("owner"), Replace: ctx.Bool("repin")})
	if err != nil {
		return err
	}
	return report(c.output, record, func(p page) { p.linef("Added %s at %s, owned by %s.", record, record.Address, record.Owner) })
}
