package oci

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"

	"capsule.example/capsule/internal/version"
	"capsule.example/capsule/runtime/wire"
)

// PlainHTTPVariable lists, with commas, the registries off loopback that may lack TLS.
const PlainHTTPVariable = "CAPSULE_PLAIN_HTTP_REGISTRIES"

// patience bounds a whole push or pull, so that a silent registry holds no pipeline.
const patience = 10 * time.Minute

// Client reaches registries with Docker's credentials.
type Client struct {
	// CacheDir holds what was pulled, and may be deleted.
	CacheDir string
	// Transport defaults to the network.
	Transport http.RoundTripper
}

// repository is one repository, for the length of one push or pull.
type repository struct {
	name.Repository
	options []remote.Option
}

func (c Client) open(ctx context.Context, ref name.Reference) (repository, error) {
	credentials, err := authn.Resolve(ctx, authn.DefaultKeychain, ref.Context())
	if err != nil {
		return repository{}, wire.Errorf(wire.Failed, "cannot get Docker's credentials for %s: %v", ref.Context().Registry, err).
			WithHint("check config.json in $DOCKER_CONFIG or ~/.docker, and the helper that it names")
	}
	network := c.Transport
	if network == nil {
		network = remote.DefaultTransport
	}
	options := []remote.Option{
		remote.WithContext(ctx), remote.WithAuth(credentials), remote.WithTransport(tlsOnly{network}),
		remote.WithUserAgent("capsule/" + version.String()),
	}
	puller, pullErr := remote.NewPuller(options...)
	pusher, pushErr := remote.NewPusher(options...)
	return repository{ref.Context(), append(options, remote.Reuse(puller), remote.Reuse(pusher))}, errors.Join(pullErr, pushErr)
}

// tlsOnly is needed because the library would send a password in the clear to
// any private address that does not answer TLS.
type tlsOnly struct{ next http.RoundTripper }

func (t tlsOnly) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.URL.Scheme == "https" || allowsPlainHTTP(request.URL.Host) {
		return t.next.RoundTrip(request)
	}
	if request.Body != nil {
		request.Body.Close()
	}
	return nil, errors.New("plain HTTP is only for loopback and the registries in " + PlainHTTPVariable)
}

func allowsPlainHTTP(host string) bool {
	hostname := (&url.URL{Host: host}).Hostname()
	address, err := netip.ParseAddr(hostname)
	return hostname == "localhost" || err == nil && address.IsLoopback() || slices.Contains(strings.Split(os.Getenv(PlainHTTPVariable), ","), host)
}

// blob fetches from this repository alone, whatever URLs the descriptor names.
func (r repository) blob(d v1.Descriptor, limit int64) ([]byte, error) {
	if d.Size < 0 || d.Size > limit {
		return nil, wire.Errorf(wire.Limit, "a blob of %d bytes is over the limit of %d", d.Size, limit)
	}
	layer, err := remote.Layer(r.Digest(d.Digest.String()), r.options...)
	if err != nil {
		return nil, err
	}
	body, err := layer.Compressed()
	if err != nil {
		return nil, err
	}
	defer body.Close()
	content, err := io.ReadAll(io.LimitReader(body, d.Size+1))
	if digestOf(content) == d.Digest {
		return content, nil
	}
	if _, broken := errors.AsType[net.Error](err); broken || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, wire.Errorf(wire.Unavailable, "the download broke off: %v", err).WithHint("try again")
	}
	return nil, wire.Errorf(wire.Untrusted, "the registry sent other bytes than those of %s", d.Digest)
}

// explain gives a failure of the library a code and a remedy.
func explain(ref name.Reference, err error) error {
	if err == nil {
		return nil
	}
	if coded, ok := errors.AsType[*wire.Error](err); ok {
		return wire.Errorf(coded.Code, "%s: %s", ref, coded.Message).WithHint("%s", coded.Hint)
	}
	registry := ref.Context().Registry
	answer, answered := errors.AsType[*transport.Error](err)
	switch {
	case answered && (answer.StatusCode == http.StatusUnauthorized || answer.StatusCode == http.StatusForbidden):
		return wire.Errorf(wire.Failed, "%s refuses access to %s", registry, ref).WithHint("log in with `docker login %s`, as a user who has that right", registry)
	case answered && answer.StatusCode == http.StatusNotFound:
		return wire.Errorf(wire.NotFound, "there is no %s", ref).WithHint("check the name, or put it there with `capsule image push`")
	case answered:
		return wire.Errorf(wire.Failed, "%s: %.500s", ref, err.Error())
	case strings.Contains(err.Error(), "does not match requested digest"): // the library has no type for it
		return wire.Errorf(wire.Untrusted, "%s: the registry sent another manifest than was asked for", ref)
	}
	return wire.Errorf(wire.Unavailable, "cannot use the registry %s: %.500s", registry, err.Error()).
		WithHint("an image that is pinned by its digest needs no registry once it has been pulled")
}
