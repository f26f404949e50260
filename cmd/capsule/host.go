package main

import (
	"cmp"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/orchestrator/host"
	"capsule.example/capsule/runtime/wire"
)

// none clears a list that a host remembers.
const none = "none"

// lastWordsTimeout is how long `host run` may take to print its error.
const lastWordsTimeout = 5 * time.Second

func settingFlags() []cli.Flag {
	number := func(name, usage string) cli.Flag {
		return &cli.IntFlag{Name: name, Usage: usage, DefaultText: "as before"}
	}
	return append([]cli.Flag{
		textFlag("listen", "listen on `HOST:PORT` (default: a free loopback port)"),
		textFlag("driver", "run guests with `DRIVER`: libvirt, or process for no hypervisor"),
		textFlag("libvirt", "use the libvirtd at `URI`, or a \"private\" one"),
		textFlag("metrics", "serve /metrics and /healthz on `HOST:PORT`, or \"off\""),
		textFlag("tpm", "keep a new host's machine key in the TPM at `DEVICE`"),
		textFlag("tpm-pcrs", "bind that key for good to the present values of `PCRS`, such as 0,2,4,7"),
		textFlag("vsock", "also take calls from this machine's VMs on the vsock `PORT`, or \"off\""),
		textFlag("hub-user", "as root, run the hub as `USER`"),
		listFlag("allow-egress", "let capsules dial the non-public addresses in `CIDR`, or \"none\""),
		listFlag("operator", "let `KEY`, a name or a public key, operate this host, or \"none\""),
		listFlag("installer", "let `KEY[=QUOTA]` install that many capsules, or \"none\""),
		listFlag("image-signer", "admit only images signed by `KEY` or another that is listed, or \"none\""),
		number("memory", "give all running guests at most `MIB` together"),
		number("guest-memory", "give one guest at most `MIB`"),
		number("disk", "give one capsule's state at most `MIB`"),
		number("idle", "put a capsule to sleep after `SECONDS` without a call"),
		number("watchdog", "replace a guest, hub or libvirtd that owes an answer and sleeps for `SECONDS`"),
		number("pool", "keep `COUNT` blank guests booted for each image in use"),
	}, fleetFlags()...)
}

func (c *commands) hostCommands() []*cli.Command {
	const remembered = "NAME defaults to local. A host remembers its settings until a flag changes them."
	return []*cli.Command{
		{
			Name: "host", Usage: "run and name hosts",
			Subcommands: []*cli.Command{
				{Name: "run", Usage: "run a host in the foreground", Description: remembered, ArgsUsage: "[NAME]", Action: c.runHost, Flags: settingFlags()},
				{Name: "start", Usage: "start a host in the background", Description: remembered, ArgsUsage: "[NAME]", Action: c.startHost, Flags: settingFlags()},
				{Name: "stop", Usage: "stop a host and its guests", ArgsUsage: "[NAME]", Action: c.stopHost},
				{Name: "status", Usage: "show a host's health, address, key and processes", ArgsUsage: "[NAME]", Action: c.hostStatus},
				{Name: "ls", Aliases: []string{"list"}, Usage: "list the hosts that this home knows", Action: c.listHosts},
				{Name: "key", Usage: "print a host's machine key, for owners to allow", ArgsUsage: "[NAME]", Action: c.hostKey, Flags: []cli.Flag{outputFlag("write it to `FILE`")}},
				{Name: "add", Usage: "name someone else's host", ArgsUsage: "NAME ADDRESS KEY", Description: "KEY is its machine key, or a file that holds it.", Action: c.addHost},
				c.drainCommand(), c.undrainCommand(),
			},
		},
		c.tpmCommand(),
		c.fleetCommand(),
		c.doctorCommand(),
		c.appArmorCommand(),
	}
}

func hostName(ctx *cli.Context) string { return cmp.Or(ctx.Args().First(), host.DefaultName) }

// listOf reads a list flag: nil keeps what the host remembers.
func listOf[T any](ctx *cli.Context, flag string, parse func(string) (T, error)) (list []T, err error) {
	for _, text := range ctx.StringSlice(flag) {
		if text == none {
			list = []T{}
			continue
		}
		item, err := parse(text)
		if err != nil {
			return nil, usagef(ctx, "--%s: %v", flag, err)
		}
		list = append(list, item)
	}
	return list, nil
}

func (c *commands) hostConfig(ctx *cli.Context) (host.Config, error) {
	s := host.Settings{
		Listen: ctx.String("listen"), Metrics: ctx.String("metrics"), Driver: ctx.String("driver"),
		LibvirtURI: ctx.String("libvirt"), HubUser: ctx.String("hub-user"), Vsock: ctx.String("vsock"),
		Limits: host.Limits{MemoryMiB: ctx.Int("memory"), GuestMiB: ctx.Int("guest-memory"), DiskMiB: ctx.Int("disk"), IdleSeconds: ctx.Int("idle"), WatchdogSeconds: ctx.Int("watchdog")},
	}
	if err := tpmSettings(ctx, &s); err != nil {
		return host.Config{}, err
	}
	if ctx.IsSet("pool") {
		s.Limits.Pool = new(ctx.Int("pool"))
	}
	var errs [5]error
	s.Fleet, errs[4] = fleetSettings(ctx)
	s.ImageSigners, errs[3] = listOf(ctx, "image-signer", c.signerKey)
	s.AllowEgress, errs[0] = listOf(ctx, "allow-egress", func(text string) (string, error) { return text, nil })
	s.Operators, errs[1] = listOf(ctx, "operator", c.PublicKey)
	s.Installers, errs[2] = listOf(ctx, "installer", func(text string) (installer host.Installer, err error) {
		key, quota, limited := strings.Cut(text, "=")
		if installer.Key, err = c.PublicKey(key); err == nil && limited {
			installer.Capsules, err = strconv.Atoi(quota)
		}
		return installer, err
	})
	return host.Config{Home: string(c.Home), Name: hostName(ctx), Settings: s}, cmp.Or(errs[:]...)
}

func (c *commands) showHost(status host.Status) error {
	return report(c.output, status, func(p page) {
		p.row("host", status.Name)
		state := map[bool]string{true: "running", false: "stopped"}[status.Running]
		if status.Problem != "" {
			state = "unhealthy"
		}
		p.row("state", state)
		if status.Problem != "" {
			p.row("problem", status.Problem)
		}
		p.row("address", status.Address)
		p.row("key", status.Machine)
		if status.Metrics != "" {
			p.row("metrics", "http://"+status.Metrics+"/metrics")
		}
	})
}

func (c *commands) runHost(ctx *cli.Context) error {
	config, err := c.hostConfig(ctx)
	if err != nil {
		return err
	}
	config.Ready = func(status host.Status) { _ = c.showHost(status) }
	if err = host.Run(ctx.Context, config); err != nil {
		// A host that has failed must exit to be restarted, even if nobody reads why.
		time.AfterFunc(lastWordsTimeout, func() { os.Exit(exitFailed) })
	}
	return err
}

func (c *commands) startHost(ctx *cli.Context) error {
	config, err := c.hostConfig(ctx)
	if err != nil {
		return err
	}
	status, err := host.Start(ctx.Context, config)
	if err != nil {
		return err
	}
	return c.showHost(status)
}

func (c *commands) stopHost(ctx *cli.Context) error {
	name := hostName(ctx)
	if err := host.Stop(ctx.Context, string(c.Home), name); err != nil {
		return err
	}
	return report(c.output, map[string]string{"name": name, "state": "stopped"}, func(p page) { p.linef("The host %s is stopped.", name) })
}

func (c *commands) hostStatus(ctx *cli.Context) error {
	status, err := host.Examine(ctx.Context, string(c.Home), hostName(ctx))
	if err != nil {
		return err
	}
	return c.showHost(status)
}

func (c *commands) listHosts(*cli.Context) error {
	hosts, err := c.Hosts()
	if err != nil {
		return err
	}
	return report(c.output, append([]orchestrator.Host{}, hosts...), func(p page) {
		p.row("HOST", "ADDRESS", "STATE", "KEY")
		for _, h := range hosts {
			state := "another's"
			if h.Running {
				state = "running"
			} else if h.Own {
				state = "stopped"
			}
			p.row(h.Name, h.Address, state, h.Machine)
		}
	})
}

func (c *commands) hostKey(ctx *cli.Context) error {
	key, err := host.MachineKey(string(c.Home), hostName(ctx))
	if err != nil {
		return err
	}
	return c.showKey(ctx, hostName(ctx), key)
}

func (c *commands) addHost(ctx *cli.Context) error {
	name, source := ctx.Args().First(), ctx.Args().Get(2)
	if _, _, err := net.SplitHostPort(ctx.Args().Get(1)); err != nil {
		return usagef(ctx, "%q is not of the form HOST:PORT", ctx.Args().Get(1))
	}
	// A home's own host would stand over it, and the default one is made unasked.
	if _, err := host.Lookup(string(c.Home), name); err == nil || name == host.DefaultName {
		return wire.Errorf(wire.Invalid, "this home has a host of its own called %s", name).WithHint("choose another name")
	}
	key, err := keyring.ParsePublic(source)
	if err != nil {
		content, err := readInput(source, keyring.MaxFile)
		if err == nil {
			content, err = textfile.Decode(source, content)
		}
		if err == nil {
			key, err = keyring.ParsePublic(string(content))
		}
		if err != nil {
			return err
		}
	}
	location := hubapi.Location{Address: ctx.Args().Get(1), Machine: key}
	if err := c.AddHost(ctx.Context, name, location); err != nil {
		return err
	}
	return report(c.output, location, func(p page) { p.linef("Added the host %s.", name) })
}
