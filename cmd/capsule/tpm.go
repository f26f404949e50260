package main

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/orchestrator/host"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// maxTPMInput leaves room for the certificates of all TPM makers.
const maxTPMInput = 16 << 20

func (c *commands) tpmCommand() *cli.Command {
	roots := func() cli.Flag {
		return textFlag("roots", "trust the TPM makers whose certificates are in the PEM `FILE`")
	}
	return &cli.Command{
		Name: "tpm", Usage: "have an authority vouch for a host's TPM and boot",
		Subcommands: []*cli.Command{
			{Name: "request", Usage: "1. as the host, name its key and its TPM", ArgsUsage: "[HOST]", Action: c.requestTPM, Flags: []cli.Flag{outputFlag("write it to `FILE`")}},
			{
				Name: "challenge", Usage: "2. as the authority, check the TPM's certificate and challenge it", ArgsUsage: "REQUEST", Action: c.challengeTPM,
				Flags: []cli.Flag{asFlag(), roots(), outputFlag("write it to `FILE`")},
			},
			{Name: "answer", Usage: "3. as the host, have its TPM answer", ArgsUsage: "CHALLENGE [HOST]", Action: c.answerTPM, Flags: []cli.Flag{outputFlag("write it to `FILE`")}},
			{
				Name: "issue", Usage: "4. as the authority, check the answer and sign HasTPM and HasPCR", ArgsUsage: "ANSWER", Action: c.issueTPM,
				Flags: []cli.Flag{
					asFlag(), roots(), outputFlag("write the statements into `FOLDER`"),
					textFlag("expires", "end them after a `DURATION` such as 90m or 30d, or at a date"),
				},
			},
		},
	}
}

// tpmSettings reads --tpm and --tpm-pcrs.
func tpmSettings(ctx *cli.Context, s *host.Settings) (err error) {
	if ctx.IsSet("tpm-pcrs") {
		for text := range strings.SplitSeq(ctx.String("tpm-pcrs"), ",") {
			index, err := strconv.Atoi(strings.TrimSpace(text))
			if err != nil {
				return usagef(ctx, "--tpm-pcrs takes numbers, such as 0,2,4,7")
			}
			s.TPMPCRs = append(s.TPMPCRs, index)
		}
		slices.Sort(s.TPMPCRs)
	}
	if !ctx.IsSet("tpm") {
		return nil
	}
	s.TPM, err = filepath.Abs(ctx.String("tpm"))
	return err
}

func (c *commands) saveStep(ctx *cli.Context, file []byte, err error) error {
	if err == nil {
		err = c.saveBytes(ctx.String("output"), publicFile, file)
	}
	if err != nil {
		return err
	}
	return c.saved(ctx.String("output"))
}

func (c *commands) requestTPM(ctx *cli.Context) error {
	request, err := host.TPMRequest(string(c.Home), hostName(ctx))
	return c.saveStep(ctx, request, err)
}

func authorityInputs(ctx *cli.Context) (roots, file []byte, err error) {
	if err = required(ctx, "roots"); err == nil {
		roots, err = readInput(ctx.String("roots"), maxTPMInput)
	}
	if err == nil {
		file, err = readInput(ctx.Args().First(), maxTPMInput)
	}
	return roots, file, err
}

func (c *commands) challengeTPM(ctx *cli.Context) error {
	roots, request, err := authorityInputs(ctx)
	if err != nil {
		return err
	}
	challenge, err := c.ChallengeTPM(ctx.String("as"), roots, request)
	return c.saveStep(ctx, challenge, err)
}

func (c *commands) answerTPM(ctx *cli.Context) error {
	challenge, err := readInput(ctx.Args().First(), maxTPMInput)
	if err != nil {
		return err
	}
	answer, err := host.TPMAnswer(string(c.Home), cmp.Or(ctx.Args().Get(1), host.DefaultName), challenge)
	return c.saveStep(ctx, answer, err)
}

func (c *commands) issueTPM(ctx *cli.Context) error {
	var scope policies.Scope
	if ctx.IsSet("expires") {
		var ok bool
		if scope.Expires, ok = parseExpiry(ctx.String("expires"), time.Now()); !ok || !scope.Expires.After(time.Now()) {
			return usagef(ctx, "--expires takes a duration such as 12h or 30d, or a date or RFC 3339 time that is yet to come")
		}
	}
	roots, answer, err := authorityInputs(ctx)
	if err := cmp.Or(err, required(ctx, "output")); err != nil {
		return err
	}
	voucher, err := c.VouchForTPM(ctx.String("as"), roots, answer, scope)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(ctx.String("output"), 0o755); err != nil {
		return wire.Errorf(wire.Invalid, "%v", err)
	}
	path := func(name string) string { return filepath.Join(ctx.String("output"), name+".statement") }
	for _, s := range voucher.Statements {
		if err := c.saveBytes(path(s.Name), publicFile, s.Signed); err != nil {
			return err
		}
	}
	return report(c.output, voucher, func(p page) {
		p.row("certified by", voucher.Maker)
		for _, s := range voucher.Statements {
			p.row(path(s.Name), s.Fact)
		}
	})
}
