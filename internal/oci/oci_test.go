package oci

import (
	"errors"
	"io"
	"net/http"
	"path"
	"strings"
	"sync/atomic"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

var zeroDigest = "@sha256:" + wire.Digest{}.String()

func TestAReferenceIsToldFromAPath(t *testing.T) {
	for _, text := range []string{
		"example.com/echo:1.0", "localhost/a/b:c", "localhost:5000/echo" + zeroDigest, "registry:5000/echo:1",
		"[::1]:5000/echo:1", "example.com/echo:1.0" + zeroDigest, "oci://example.com/echo",
	} {
		if _, err := parse(text); !IsReference(text) || err != nil {
			t.Errorf("%s is no reference: %v", text, err)
		}
	}
	for _, text := range []string{
		"echo", "echo.img", "echo:1.0", "example.com/echo", "images.d/echo.img", "build/echo:1.0", "./example.com/echo:1.0",
		"../a/echo:1", "/srv/example.com/echo:1", `C:\images\echo.img`, "C:/images/echo.img", "localhost:5000/echo", "",
	} {
		if IsReference(text) {
			t.Errorf("%s is no path", text)
		}
	}
	for _, text := range []string{"oci://echo:1", "oci://library/echo:1", "example.com/Echo:1", "example.com/echo@sha256:../../x"} {
		if _, err := parse(text); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("example.com/echo:1.0")
	f.Add("oci://localhost:5000/echo" + zeroDigest)
	f.Fuzz(func(t *testing.T, text string) {
		ref, err := parse(text)
		if err != nil {
			return
		}
		host, _, _ := strings.Cut(strings.TrimPrefix(text, Scheme), "/")
		if got := ref.Context().RegistryStr(); got != host && host != "docker.io" {
			t.Errorf("%q is at %q", text, got)
		}
	})
}

// registryWithoutTLS stands in for the network, and has no image.
type registryWithoutTLS struct{ asked atomic.Bool }

func (r *registryWithoutTLS) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.URL.Scheme != "http" {
		return nil, errors.New("no TLS here")
	}
	r.asked.Store(true)
	status := http.StatusNotFound
	if request.URL.Path == "/v2/" {
		status = http.StatusOK
	}
	return &http.Response{StatusCode: status, Request: request, Body: io.NopCloser(strings.NewReader(""))}, nil
}

func withoutCredentials(t *testing.T) {
	for _, variable := range []string{"HOME", "DOCKER_CONFIG", "XDG_CONFIG_HOME", "XDG_RUNTIME_DIR", "REGISTRY_AUTH_FILE"} {
		t.Setenv(variable, t.TempDir())
	}
}

func TestPlainHTTPIsOnlyForLoopbackAndListedRegistries(t *testing.T) {
	withoutCredentials(t)
	t.Setenv(PlainHTTPVariable, "10.0.0.7:5000,registry:5000")
	for host, allowed := range map[string]bool{
		"127.0.0.1:5000": true, "localhost": true, "registry:5000": true,
		"10.0.0.8:5000": false, "192.168.0.1": false, "registry.example": false,
	} {
		network := &registryWithoutTLS{}
		_, err := Client{CacheDir: t.TempDir(), Transport: network}.Pull(t.Context(), host+"/echo:1")
		if network.asked.Load() != allowed || (wire.CodeOf(err) == wire.NotFound) != allowed {
			t.Errorf("%s: asked in the clear: %v; %v", host, network.asked.Load(), err)
		}
	}
}

// lyingRegistry vouches, in a header, for whatever digest is asked for.
type lyingRegistry struct{}

func (lyingRegistry) RoundTrip(request *http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusOK, Request: request, Body: io.NopCloser(strings.NewReader("{}")), Header: http.Header{
		"Content-Type":          {"application/vnd.docker.distribution.manifest.v1+prettyjws"},
		"Docker-Content-Digest": {path.Base(request.URL.Path)},
	}}, nil
}

func TestAPinIsCheckedAgainstTheBytes(t *testing.T) {
	withoutCredentials(t)
	_, err := Client{CacheDir: t.TempDir(), Transport: lyingRegistry{}}.Pull(t.Context(), "localhost/echo"+zeroDigest)
	if wire.CodeOf(err) != wire.Untrusted || !strings.Contains(err.Error(), "another manifest") {
		t.Errorf("got %v", err)
	}
}
