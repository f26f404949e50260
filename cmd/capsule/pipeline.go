package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"capsule.example/capsule/images"
	"capsule.example/capsule/internal/imagesig"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/sbom"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

func (c *commands) pipelineCommands() []*cli.Command {
	const anyImage = "IMAGE is a built-in name, a folder with a Go package, an image file or an OCI reference."
	return []*cli.Command{
		{Name: "ls", Aliases: []string{"list"}, Usage: "list the built-in images", Action: c.listImages},
		{
			Name: "sign", Usage: "sign an image; its measurement does not change", ArgsUsage: "IMAGE", Action: c.signImage,
			Description: anyImage + "\nThe signature of a file goes to IMAGE.sig, and that of a reference to its registry.",
			Flags: []cli.Flag{
				&cli.StringFlag{Name: "as", Aliases: []string{"key"}, Usage: "sign with the key `WHO` (default: this home's operator)"},
				outputFlag("add the signature to `FILE` instead"),
			},
		},
		{
			Name: "verify", Usage: "check an image's signatures, or that its source gives it", ArgsUsage: "IMAGE", Action: c.verifyImage,
			Description: anyImage + "\nEvery check that is asked for must hold, or the exit code is 4.",
			Flags: []cli.Flag{
				listFlag("key", "require a signature by `KEY`: a name, a public key, or a file with one"),
				textFlag("signature", "read the signatures from `FILE`"),
				textFlag("source", "build `SOURCE`, a built-in name or a folder, anew and compare"),
				switchFlag("rebuild", "build the built-in layer that the image names anew and compare"),
			},
		},
		{
			Name: "sbom", Usage: "list an image's Go version and modules, as CycloneDX JSON", ArgsUsage: "IMAGE", Action: c.imageSBOM,
			Description: anyImage, Flags: []cli.Flag{outputFlag("write it to `FILE`")},
		},
		{
			Name: "push", Usage: "store an image in an OCI registry, with its signatures and SBOM", ArgsUsage: "IMAGE REFERENCE", Action: c.pushImage,
			Description: anyImage + "\nIt prints the reference that pins the image. Credentials are Docker's.",
		},
		{
			Name: "pull", Usage: "fetch an image and its signatures from an OCI registry", ArgsUsage: "REFERENCE", Action: c.pullImage,
			Description: "It prints the reference that pins the image. Credentials are Docker's.",
			Flags:       []cli.Flag{outputFlag("also write `FILE`, with its signatures and SBOM beside it")},
		},
	}
}

func builtinImages() []string { return slices.Sorted(maps.Keys(images.Builtin)) }

func (c *commands) listImages(*cli.Context) error {
	var manifests []wire.Manifest
	for _, name := range builtinImages() {
		manifests = append(manifests, images.Builtin[name].Manifest())
	}
	return report(c.output, manifests, func(p page) {
		for i, name := range builtinImages() {
			var methods []string
			for _, method := range manifests[i].Methods {
				methods = append(methods, method.Name)
			}
			p.row(name, strings.Join(methods, ", "))
		}
	})
}

// signedReport is what the commands of a pipeline print as JSON.
type signedReport struct {
	Measurement wire.Digest `json:"measurement"`
	Signers     []wire.Key  `json:"signers"`
	Reference   string      `json:"reference,omitempty"`
	File        string      `json:"file,omitempty"`
	RebuiltFrom string      `json:"rebuilt_from,omitempty"`
}

func signedReportOf(signed orchestrator.Signed) signedReport {
	return signedReport{Measurement: signed.Measurement, Signers: imagesig.Signers(signed.Signatures)}
}

func (c *commands) signImage(ctx *cli.Context) error {
	source, path := ctx.Args().First(), ctx.String("output")
	if path == "" && orchestrator.IsImageFile(source) {
		path = source + imagesig.Suffix
	}
	signed, err := c.Sign(ctx.Context, source, ctx.String("as"), path, func(file []byte) error { return c.saveBytes(path, publicFile, file) })
	if err != nil || c.reported {
		return err
	}
	result := signedReportOf(signed)
	result.File = path
	return report(c.output, result, func(p page) {
		p.linef("Signed %s as %s.", signed.Measurement, cmp.Or(ctx.String("as"), keyring.OperatorName))
		if path != "" {
			p.linef("Wrote %s.", path)
		}
	})
}

// signerKey prefers a name, so that no file in the working folder can take its place.
func (c *commands) signerKey(text string) (wire.Key, error) {
	key, err := c.PublicKey(text)
	if _, missing := os.Stat(text); err == nil || missing != nil {
		return key, err
	}
	content, err := readInput(text, keyring.MaxFile)
	if err != nil {
		return key, err
	}
	return keyring.ParsePublic(string(content))
}

func (c *commands) verifyImage(ctx *cli.Context) error {
	names, rebuilds := ctx.StringSlice("key"), ctx.Bool("rebuild") || ctx.IsSet("source")
	if len(names) == 0 && !rebuilds {
		return usagef(ctx, "say what to check, with --key, --source or --rebuild")
	}
	keys := make([]wire.Key, len(names))
	for i, name := range names {
		var err error
		if keys[i], err = c.signerKey(name); err != nil {
			return err
		}
	}
	signed, err := c.imageToVerify(ctx)
	if err != nil {
		return err
	}
	result := signedReportOf(signed)
	for i, key := range keys {
		if !slices.Contains(result.Signers, key) {
			return wire.Errorf(wire.Untrusted, "the image %s is not signed by %s", signed.Measurement, names[i]).
				WithHint("it has %s; a file's lie beside it, in IMAGE.sig", counted(len(result.Signers), "signature"))
		}
	}
	if rebuilds {
		if result.RebuiltFrom, err = c.rebuild(ctx, signed); err != nil {
			return err
		}
	}
	return report(c.output, result, func(p page) {
		p.linef("Verified %s.", signed.Measurement)
		for _, name := range names {
			p.linef("It is signed by %s.", name)
		}
		if rebuilds {
			p.linef("Building %s gives the same bytes.", result.RebuiltFrom)
		}
	})
}

func (c *commands) imageToVerify(ctx *cli.Context) (signed orchestrator.Signed, err error) {
	source, path := ctx.Args().First(), ctx.String("signature")
	if path == "" {
		signed, err = c.SignedImage(ctx.Context, source)
	} else if _, err = os.Stat(path); err != nil {
		return signed, wire.Errorf(wire.Invalid, "%s cannot be read: %v", path, errors.Unwrap(err))
	} else if signed.Image, err = c.LoadImage(ctx.Context, source); err == nil {
		signed.Signatures, err = imagesig.ReadFile(path, signed.Measurement)
	}
	// A file that was altered until it is no image has failed its check like any other.
	if signed.Image == nil && wire.CodeOf(err) == wire.Invalid && orchestrator.IsImageFile(source) {
		return signed, wire.Errorf(wire.Untrusted, "%v", err)
	}
	return signed, err
}

// rebuild never takes a folder's name from the image, since a folder's code runs here.
func (c *commands) rebuild(ctx *cli.Context, signed orchestrator.Signed) (source string, err error) {
	if source = ctx.String("source"); source == "" {
		if source = signed.Manifest.Layer; !slices.Contains(builtinImages(), source) {
			return "", usagef(ctx, "the layer %.80q is not built in, so name its folder with --source", source)
		}
	}
	c.progress("image "+source, "rebuilding")
	rebuilt, err := c.Builder.Rebuild(ctx.Context, source)
	if err != nil || rebuilt.Measurement == signed.Measurement {
		return source, err
	}
	hint := "use the layer's source and the release of capsule that it was built with"
	theirs, _ := sbom.GoVersion(signed.Image) // it serves only the hint
	if ours, _ := sbom.GoVersion(rebuilt); theirs != "" && theirs != ours {
		hint = fmt.Sprintf("it was built with %.40q and this is %q; GOTOOLCHAIN selects the version of Go", theirs, ours)
	}
	return "", wire.Errorf(wire.Untrusted, "the image is %s, and building %s gives %s", signed.Measurement, source, rebuilt.Measurement).WithHint("%s", hint)
}

func (c *commands) imageSBOM(ctx *cli.Context) error {
	image, err := c.LoadImage(ctx.Context, ctx.Args().First())
	if err != nil {
		return err
	}
	bill, err := sbom.Of(image)
	if err != nil {
		return err
	}
	c.settle()
	if err := c.saveBytes(ctx.String("output"), publicFile, []byte(plain(string(bill)))); err != nil {
		return err
	}
	return c.saved(ctx.String("output"))
}

func (c *commands) pushImage(ctx *cli.Context) error {
	pinned, signed, err := c.Push(ctx.Context, ctx.Args().First(), ctx.Args().Get(1))
	if err != nil {
		return err
	}
	result := signedReportOf(signed)
	result.Reference = pinned
	return report(c.output, result, func(p page) { p.linef("%s", pinned) })
}

func (c *commands) pullImage(ctx *cli.Context) error {
	pulled, err := c.Pull(ctx.Context, ctx.Args().First())
	if err != nil {
		return err
	}
	signed := orchestrator.Signed{Image: pulled.Image, Signatures: pulled.Signatures}
	result := signedReportOf(signed)
	if result.Reference, result.File = pulled.Pinned, ctx.String("output"); result.File != "" {
		if err := c.saveSigned(result.File, signed); err != nil || c.reported {
			return err
		}
	}
	return report(c.output, result, func(p page) { p.linef("%s", pulled.Pinned) })
}

// saveSigned makes the SBOM anew from the image, since nobody has signed a registry's copy.
func (c *commands) saveSigned(path string, signed orchestrator.Signed) error {
	if err := c.saveBytes(path, publicFile, signed.File); err != nil {
		return err
	}
	if info, err := os.Stat(path); c.reported || err != nil || !info.Mode().IsRegular() {
		return nil // nothing can lie beside a stream
	}
	var err error
	if len(signed.Signatures) > 0 {
		err = c.saveBytes(path+imagesig.Suffix, publicFile, imagesig.Encode(signed.Measurement, signed.Signatures))
	} else if err = os.Remove(path + imagesig.Suffix); errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err != nil || !sbom.Exists(signed.Image) {
		return err
	}
	bill, err := sbom.Of(signed.Image)
	if err != nil {
		return err
	}
	return c.saveBytes(path+sbom.Suffix, publicFile, bill)
}
