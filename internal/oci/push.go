package oci

import (
	"context"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/v1/remote"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/internal/imagesig"
	"capsule.example/capsule/internal/sbom"
	"capsule.example/capsule/runtime/wire"
)

const imageTitle = "image.img"

// Push stores an image with its signatures and SBOM, and returns the reference
// that pins it. Signatures that the registry has already are kept.
func (c Client) Push(ctx context.Context, reference string, built *image.Image, signatures []imagesig.Signature) (string, error) {
	ref, err := parse(reference)
	if err != nil {
		return "", err
	}
	tag, isTag := ref.(name.Tag)
	if !isTag {
		return "", wire.Errorf(wire.Invalid, "%s is a digest, and an image is pushed to a tag", ref).WithHint("write it as REGISTRY/REPOSITORY:TAG")
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r, err := c.open(ctx, ref)
	if err != nil {
		return "", err
	}
	main := artifact{kind: imageType, title: imageTitle, content: built.File}
	m := main.manifest()
	artifacts := []artifact{main}
	if sbom.Exists(built) {
		bill, err := sbom.Of(built)
		if err != nil {
			return "", err
		}
		artifacts = append(artifacts, artifact{sbom.MediaType, imageTitle + sbom.Suffix, bill, new(m.descriptor())})
	}
	for _, s := range signatures {
		artifacts = append(artifacts, signatureOf(m, built.Measurement, s))
	}
	for _, a := range artifacts {
		if err := r.put(a); err != nil {
			return "", explain(ref, err)
		}
	}
	// The tag comes last, so that it never names an image without its signatures.
	return r.byDigest(m).String(), explain(ref, remote.Put(tag, m, r.options...))
}

func signatureOf(subject manifest, measurement wire.Digest, s imagesig.Signature) artifact {
	return artifact{signatureType, imageTitle + imagesig.Suffix, imagesig.Encode(measurement, []imagesig.Signature{s}), new(subject.descriptor())}
}

// Attach adds a signature to an image in the registry that it was pulled from.
func (c Client) Attach(ctx context.Context, pulled Pulled, s imagesig.Signature) error {
	ref, err := parse(pulled.Pinned)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r, err := c.open(ctx, ref)
	if err != nil {
		return err
	}
	if err := r.put(signatureOf(pulled.manifest, pulled.Image.Measurement, s)); err != nil {
		return explain(ref, err)
	}
	_, err = c.Pull(ctx, pulled.Pinned)
	return err
}
