package main

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/hcl"
	"capsule.example/capsule/runtime/wire"
)

func (c *commands) imageCommands() []*cli.Command {
	return []*cli.Command{
		{
			Name: "build", Usage: "build an image, and print its measurement", ArgsUsage: "IMAGE", Action: c.build,
			Description: "IMAGE is the name of a built-in layer, or a folder with a Go package.",
			Flags:       []cli.Flag{outputFlag("write it to `FILE`"), &cli.StringFlag{Name: "target", Usage: "build for `KERNEL`: native, or nanos (needs ops)", Value: hcl.TargetNative}},
		},
		{
			Name: "image", Usage: "inspect, sign, verify, push and pull images",
			Subcommands: append([]*cli.Command{
				{Name: "inspect", Usage: "show an image's measurement and manifest, without booting it", ArgsUsage: "IMAGE", Action: c.inspect},
			}, c.pipelineCommands()...),
		},
	}
}

type imageReport struct {
	Measurement  wire.Digest `json:"measurement"`
	Size         int         `json:"size"`
	MinMemoryMiB int         `json:"min_memory_mib"`
	wire.Manifest
}

func reportOf(image *builder.Image) imageReport {
	return imageReport{image.Measurement, len(image.File), image.MinMemoryMiB, image.Manifest}
}

func (c *commands) build(ctx *cli.Context) error {
	build := c.Builder.Build
	if target := ctx.String("target"); target == hcl.TargetNanos {
		build = c.Builder.BuildNanos
	} else if target != hcl.TargetNative {
		return usagef(ctx, "there is no target %q; there are native and nanos", target)
	}
	image, err := build(ctx.Context, ctx.Args().First())
	if err != nil {
		return err
	}
	if path := ctx.String("output"); path != "" {
		if err := c.saveBytes(path, publicFile, image.File); err != nil || c.reported {
			return err
		}
	}
	return report(c.output, reportOf(image), func(p page) { p.linef("%s", image.Measurement) })
}

func (c *commands) inspect(ctx *cli.Context) error {
	image, err := c.LoadImage(ctx.Context, ctx.Args().First())
	if err != nil {
		return err
	}
	return report(c.output, reportOf(image), func(p page) {
		manifest := image.Manifest
		p.row("layer", manifest.Layer)
		p.row("measurement", image.Measurement)
		p.row("size", fmt.Sprintf("%d bytes; runs in %d MiB or more", len(image.File), image.MinMemoryMiB))
		p.row("formats", fmt.Sprintf("protocol %d, state %d", manifest.Formats.Protocol, manifest.Formats.State))
		if len(manifest.Data) > 0 {
			p.row("data", describeParams(manifest.Data))
		}
		for _, method := range manifest.Methods {
			p.row(method.Kind, fmt.Sprintf("%s(%s) -> {%s}", method.Name, describeParams(method.Params), describeParams(method.Result)))
		}
	})
}

func describeParams(params []wire.Param) string {
	texts := make([]string, len(params))
	for i, param := range params {
		if texts[i] = param.Name + " " + string(param.Type); param.Sensitive {
			texts[i] += " (sensitive)"
		}
		if param.Optional {
			texts[i] = "[" + texts[i] + "]"
		}
	}
	return strings.Join(texts, ", ")
}
