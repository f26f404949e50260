//go:build linux

// Package pipeline tests signatures, SBOMs and registries with the capsule
// binary, real guests and Debian's docker-registry, and completion with real shells.
package pipeline

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"capsule.example/capsule/integration/internal/harness"
)

func TestMain(m *testing.M) { os.Exit(harness.Main(m)) }

// The exit codes.
const (
	failed    = 1
	invalid   = 2
	untrusted = 4
	pending   = 5
)

func check(err error) { harness.Must(0, err) }

func line(r harness.Result) string { return strings.TrimSpace(r.Stdout) }

func need(t *testing.T, program string) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		t.Fatalf("%s is not installed; `make test` installs its package", program)
	}
}

// flip changes one byte of a file. A negative offset counts from its end.
func flip(path string, offset int) {
	content := harness.Must(os.ReadFile(path))
	content[(offset+len(content))%len(content)] ^= 1
	check(os.WriteFile(path, content, 0o600))
}

func declare(image, more string) string {
	return fmt.Sprintf("capsule \"hello\" {\n image = %q\n owner = \"alice\"\n %s\n}\n", image, more)
}

const user, password = "ci", "a registry password"

// registry is docker-registry on loopback, with basic authentication.
type registry struct {
	address, storage string
	process          *harness.Process
}

func startRegistry(t *testing.T) *registry {
	need(t, "docker-registry")
	h := harness.NewHome(t)
	r := &registry{address: harness.FreeAddress(t), storage: h.Path("storage")}
	users := h.Write("htpasswd", fmt.Sprintf("%s:%s\n", user, harness.Must(bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost))))
	config := h.Write("config.yml", fmt.Sprintf(`version: 0.1
log: {level: info, accesslog: {disabled: true}}
storage: {filesystem: {rootdirectory: %q}}
http: {addr: %q}
auth: {htpasswd: {realm: test, path: %q}}
`, r.storage, r.address, users))
	r.process = h.Start(h.Program("docker-registry", "serve", config))
	r.process.Await("listening on")
	return r
}

func (r *registry) stop() {
	r.process.Signal(syscall.SIGKILL)
	r.process.Wait()
}

// home has a cache of its own, and Docker's credentials for the registry.
func (r *registry) home(t *testing.T, keys ...string) *harness.Home {
	h := harness.NewHome(t, keys...)
	check(os.Remove(filepath.Join(h.Dir, "cache")))
	h.Env = append(h.Env, "DOCKER_CONFIG="+h.Path("docker"))
	r.logIn(h, password)
	return h
}

func (r *registry) logIn(h *harness.Home, password string) {
	h.Write("docker/config.json", fmt.Sprintf(`{"auths": {%q: {"auth": %q}}}`, r.address, base64.StdEncoding.EncodeToString([]byte(user+":"+password))))
}

// get reads from the registry with none of capsule's code.
func (r *registry) get(t *testing.T, path string) []byte {
	t.Helper()
	request := harness.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+r.address+"/v2/"+path, nil))
	request.SetBasicAuth(user, password)
	request.Header.Set("Accept", "application/vnd.oci.image.manifest.v1+json, application/vnd.oci.image.index.v1+json")
	response, err := http.DefaultClient.Do(request)
	check(err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s", path, response.Status)
	}
	return harness.Must(io.ReadAll(response.Body))
}

// stored is the registry's file for a blob or a manifest.
func (r *registry) stored(hex string) string {
	return filepath.Join(r.storage, "docker/registry/v2/blobs/sha256", hex[:2], hex, "data")
}

func TestTheManualIsTrue(t *testing.T) {
	t.Parallel()
	r := startRegistry(t)
	harness.Page{Path: harness.Repository(t, "docs", "pipelines.md"), Replace: []string{"registry.example.com", r.address}, Home: r.home(t)}.Run(t)
}
