package oci

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/internal/imagesig"
	"capsule.example/capsule/runtime/wire"
)

// Pulled is an image in the cache, checked against its digest.
type Pulled struct {
	// Pinned is the reference by digest.
	Pinned string
	// Path is the image's file, beside which lie its signatures.
	Path       string
	Image      *image.Image
	Signatures []imagesig.Signature
	manifest   manifest
}

const manifestFile = "manifest.json"

func (c Client) path(digest v1.Hash, file string) string {
	return filepath.Join(c.CacheDir, "oci-v1", digest.Hex, file)
}

// Cached returns the image that a reference pins, if the cache has it whole.
// It asks no registry, and so never knows a tag.
func (c Client) Cached(reference string) (Pulled, bool) {
	ref, err := parse(reference)
	pinned, isPinned := ref.(name.Digest)
	if err != nil || !isPinned {
		return Pulled{}, false
	}
	digest, err := v1.NewHash(pinned.DigestStr())
	if err != nil {
		return Pulled{}, false
	}
	p := Pulled{Pinned: pinned.Context().Digest(digest.String()).String(), Path: c.path(digest, imageTitle)}
	if p.manifest, err = os.ReadFile(c.path(digest, manifestFile)); err != nil || digestOf(p.manifest) != digest {
		return Pulled{}, false
	}
	blob, blobErr := p.manifest.onlyBlob(imageType)
	file, fileErr := os.ReadFile(p.Path)
	if errors.Join(blobErr, fileErr) != nil || digestOf(file) != blob.Digest {
		return Pulled{}, false
	}
	if p.Image, err = image.Inspect(file); err == nil {
		p.Signatures, err = imagesig.ReadFile(p.Path+imagesig.Suffix, p.Image.Measurement)
	}
	return p, err == nil
}

// Pull asks the registry what a reference names and who has signed that, and
// fetches the image unless the cache has it.
func (c Client) Pull(ctx context.Context, reference string) (Pulled, error) {
	ref, err := parse(reference)
	if err != nil {
		return Pulled{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r, err := c.open(ctx, ref)
	if err != nil {
		return Pulled{}, err
	}
	p, err := c.fetch(r, ref)
	if err != nil {
		return Pulled{}, explain(ref, err)
	}
	// The manifest comes last, since it is what makes the entry count.
	for _, file := range []struct {
		path    string
		content []byte
	}{
		{p.Path, p.Image.File},
		{p.Path + imagesig.Suffix, imagesig.Encode(p.Image.Measurement, p.Signatures)},
		{c.path(digestOf(p.manifest), manifestFile), p.manifest},
	} {
		if err := home.WriteFile(file.path, file.content, 0o600); err != nil {
			return Pulled{}, err
		}
	}
	return p, nil
}

func (c Client) fetch(r repository, ref name.Reference) (Pulled, error) {
	m, err := r.manifest(ref)
	if err != nil {
		return Pulled{}, err
	}
	p, cached := c.Cached(r.byDigest(m).String())
	if !cached {
		p = Pulled{Pinned: r.byDigest(m).String(), Path: c.path(digestOf(m), imageTitle), manifest: m}
		blob, err := m.onlyBlob(imageType)
		if err != nil {
			return Pulled{}, err
		}
		file, err := r.blob(blob, image.MaxSize)
		if err != nil {
			return Pulled{}, err
		}
		if p.Image, err = image.Inspect(file); err != nil {
			return Pulled{}, err
		}
	}
	p.Signatures, err = r.signatures(m, p.Image.Measurement)
	return p, err
}

// signatures passes over a referrer that proves nothing, since anyone who may
// push can add one.
func (r repository) signatures(subject manifest, measurement wire.Digest) ([]imagesig.Signature, error) {
	index, err := remote.Referrers(r.byDigest(subject), r.options...)
	if err != nil {
		return nil, err
	}
	listing, err := index.IndexManifest()
	if err != nil {
		return nil, err
	}
	var found []imagesig.Signature
	count := 0
	for _, referrer := range listing.Manifests {
		if referrer.ArtifactType != signatureType {
			continue
		}
		if count++; count > imagesig.MaxSignatures {
			return nil, wire.Errorf(wire.Limit, "it has over %d signatures", imagesig.MaxSignatures).WithHint("delete some from the registry")
		}
		signatures, err := r.signaturesIn(referrer)
		if code := wire.CodeOf(explain(r.byDigest(subject), err)); code == wire.Unavailable || code == wire.Failed {
			return nil, err
		}
		found = imagesig.Valid(measurement, append(found, signatures...))
	}
	return found, nil
}

func (r repository) signaturesIn(referrer v1.Descriptor) ([]imagesig.Signature, error) {
	m, err := r.manifest(r.Digest(referrer.Digest.String()))
	if err != nil {
		return nil, err
	}
	blob, err := m.onlyBlob(signatureType)
	if err != nil {
		return nil, err
	}
	content, err := r.blob(blob, imagesig.MaxFile)
	if err != nil {
		return nil, err
	}
	_, signatures, err := imagesig.Decode("a signature", content)
	return signatures, err
}
