package oci

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/runtime/wire"
)

// imageFamily and a version make the type of an image.
const imageFamily = "application/vnd.capsule.image.v"

// Each is the type of an artifact, and of its one blob.
const (
	imageType     = imageFamily + "1"
	signatureType = "application/vnd.capsule.image.signature.v1+json"
)

// The empty descriptor of the OCI image specification, for an artifact with no configuration.
const (
	emptyType    = "application/vnd.oci.empty.v1+json"
	emptyContent = "{}"
)

const titleAnnotation = "org.opencontainers.image.title"

func digestOf(content []byte) v1.Hash {
	return v1.Hash{Algorithm: "sha256", Hex: wire.Digest(sha256.Sum256(content)).String()}
}

func describe(mediaType types.MediaType, content []byte) v1.Descriptor {
	return v1.Descriptor{MediaType: mediaType, Size: int64(len(content)), Digest: digestOf(content)}
}

// manifest is the bytes of an OCI image manifest.
type manifest []byte

func (m manifest) RawManifest() ([]byte, error)        { return m, nil }
func (m manifest) MediaType() (types.MediaType, error) { return types.OCIManifestSchema1, nil }
func (m manifest) descriptor() v1.Descriptor           { return describe(types.OCIManifestSchema1, m) }

// onlyBlob returns the content of an artifact of the given kind.
func (m manifest) onlyBlob(kind types.MediaType) (v1.Descriptor, error) {
	var parsed v1.Manifest
	err := json.Unmarshal(m, &parsed)
	var version int
	if _, scanErr := fmt.Sscanf(parsed.ArtifactType, imageFamily+"%d", &version); scanErr == nil && version > 1 {
		return v1.Descriptor{}, fileformat.Newer(wire.Invalid, "the artifact", version, 1)
	}
	if err != nil || len(parsed.Layers) != 1 || parsed.Layers[0].MediaType != kind || parsed.Layers[0].Digest.Algorithm != "sha256" {
		return v1.Descriptor{}, wire.Errorf(wire.Invalid, "it is not an artifact of the type %s", kind).WithHint("`capsule image push` makes them")
	}
	return parsed.Layers[0], nil
}

// artifact is one file. Nothing else, such as a time, goes into its digest.
type artifact struct {
	kind    types.MediaType
	title   string
	content []byte
	subject *v1.Descriptor
}

func (a artifact) manifest() manifest {
	blob := describe(a.kind, a.content)
	blob.Annotations = map[string]string{titleAnnotation: a.title}
	encoded, err := json.Marshal(v1.Manifest{
		SchemaVersion: 2, MediaType: types.OCIManifestSchema1, ArtifactType: string(a.kind),
		Config: describe(emptyType, []byte(emptyContent)), Layers: []v1.Descriptor{blob}, Subject: a.subject,
	})
	if err != nil {
		panic(err) // every field has an encoding
	}
	return encoded
}

// put stores an artifact under its digest.
func (r repository) put(a artifact) error {
	for _, blob := range []v1.Layer{static.NewLayer([]byte(emptyContent), emptyType), static.NewLayer(a.content, a.kind)} {
		if err := remote.WriteLayer(r.Repository, blob, r.options...); err != nil {
			return err
		}
	}
	m := a.manifest()
	return remote.Put(r.byDigest(m), m, r.options...)
}

func (r repository) byDigest(m manifest) name.Digest { return r.Digest(digestOf(m).String()) }

func (r repository) manifest(ref name.Reference) (manifest, error) {
	got, err := remote.Get(ref, r.options...)
	if err != nil {
		return nil, err
	}
	// For one old media type the library believes a header in place of the bytes.
	if pinned, ok := ref.(name.Digest); ok && digestOf(got.Manifest).String() != pinned.DigestStr() {
		return nil, wire.Errorf(wire.Untrusted, "the registry sent another manifest than the one that is pinned")
	}
	return got.Manifest, nil
}
