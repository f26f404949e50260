// Package oci keeps images in OCI registries, and in a cache by digest.
//
// An image is an artifact of one blob, whose digest is the measurement. Its
// signatures and SBOM are referrers, so adding one changes no digest.
package oci

import (
	"regexp"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"

	"capsule.example/capsule/runtime/wire"
)

// Scheme may stand before any reference.
const Scheme = "oci://"

var (
	// startsWithRegistry is Docker's rule: a dot, a port or "localhost" makes a host.
	startsWithRegistry = regexp.MustCompile(`^(localhost|[[:alnum:]-]+(\.[[:alnum:]-]+)+|(\[[[:xdigit:]:]+\]|[[:alnum:]][[:alnum:].-]*):\d+)/`)
	endsWithVersion    = regexp.MustCompile(`(:[^/\\]+)$`)
)

// IsReference tells a reference from a path, by its text alone: it has the
// scheme, or else starts with a registry and ends with a tag or digest.
func IsReference(text string) bool {
	return strings.HasPrefix(text, Scheme) || startsWithRegistry.MatchString(text) && endsWithVersion.MatchString(text)
}

// parse never falls back on a default registry.
func parse(text string) (name.Reference, error) {
	const form = "write it as REGISTRY/REPOSITORY:TAG or REGISTRY/REPOSITORY@sha256:DIGEST"
	bare := strings.TrimPrefix(text, Scheme)
	if !startsWithRegistry.MatchString(bare) {
		return nil, wire.Errorf(wire.Invalid, "%q does not start with a registry", text).WithHint(form)
	}
	options := []name.Option{name.WithDefaultRegistry("")}
	if host, _, _ := strings.Cut(bare, "/"); allowsPlainHTTP(host) {
		options = append(options, name.Insecure)
	}
	ref, err := name.ParseReference(bare, options...)
	if err != nil || ref.Context().RegistryStr() == "" {
		return nil, wire.Errorf(wire.Invalid, "%q is not an OCI reference", text).WithHint(form + ", in lower case")
	}
	return ref, nil
}
