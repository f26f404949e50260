//go:build linux

package harness

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/orchestrator/host"
)

// Home is one user's machine: a CAPSULE_HOME and a folder to work in.
type Home struct {
	// Dir is CAPSULE_HOME, and Work the folder that commands run in.
	Dir, Work string
	// Env is added to the environment of each command.
	Env []string

	t       testing.TB
	base    string
	printed *recording
}

// NewHome makes a home with these keys. When the test ends its hosts are stopped,
// and the test fails if they leave a process or a socket behind.
func NewHome(t testing.TB, keys ...string) *Home {
	t.Helper()
	return NewDeepHome(t, 0, keys...)
}

// NewDeepHome is NewHome with a CAPSULE_HOME of at least length characters.
func NewDeepHome(t testing.TB, length int, keys ...string) *Home {
	t.Helper()
	h := makeHome(t, length)
	t.Cleanup(func() {
		if t.Failed() {
			h.showLogs()
		}
		if err := h.close(); err != nil {
			t.Error(err)
		}
	})
	if len(keys) > 0 {
		h.OK(append([]string{"key", "new"}, keys...)...)
	}
	return h
}

func makeHome(t testing.TB, length int) *Home {
	t.Helper()
	Binary(t)
	base := Must(os.MkdirTemp(root, "home-"))
	h := &Home{Dir: filepath.Join(base, "home"), Work: filepath.Join(base, "work"), t: t, base: base, printed: &recording{}}
	for len(h.Dir) < length {
		h.Dir = filepath.Join(h.Dir, "a deep földer")
	}
	err := errors.Join(os.MkdirAll(h.Dir, 0o700), os.Mkdir(h.Work, 0o700), os.Mkdir(h.temporary(), 0o700), os.Symlink(cacheDir(), filepath.Join(h.Dir, "cache")))
	if err != nil {
		t.Fatal(err)
	}
	return h
}

// In returns the same home, reporting to a subtest.
func (h *Home) In(t testing.TB) *Home {
	same := *h
	same.t, same.Env = t, slices.Clone(h.Env)
	return &same
}

func (h *Home) temporary() string { return filepath.Join(h.base, "tmp") }

// Path is that of a file in the working folder.
func (h *Home) Path(name string) string { return filepath.Join(h.Work, name) }

// Write puts a file into the working folder, and returns its path.
func (h *Home) Write(name, content string) string {
	h.t.Helper()
	path := h.Path(name)
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o644)); err != nil {
		h.t.Fatal(err)
	}
	return path
}

// Read returns a file of the working folder.
func (h *Home) Read(name string) string {
	h.t.Helper()
	content, err := os.ReadFile(h.Path(name))
	if err != nil {
		h.t.Fatal(err)
	}
	return string(content)
}

// Apply writes main.hcl and applies it.
func (h *Home) Apply(declarations string) Result {
	h.t.Helper()
	h.Write("main.hcl", declarations)
	return h.OK("apply", "--yes")
}

// Key returns a private key by name, or the operator's for "".
func (h *Home) Key(name string) ed25519.PrivateKey {
	return Must(keyring.Open(home.Home(h.Dir)).Private(name))
}

// Records returns what the home knows of capsules.
func (h *Home) Records() *records.Store { return records.Open(home.Home(h.Dir)) }

// Record returns what the home knows of one capsule.
func (h *Home) Record(name string) records.Record { return Must(h.Records().Find(name)) }

// Ref returns what hubs know a capsule by.
func (h *Home) Ref(name string) hubapi.Ref {
	record := h.Record(name)
	return hubapi.Ref{Owner: record.Owner, ID: record.ID}
}

// Printed returns all that the home's commands have printed.
func (h *Home) Printed() []byte { return h.printed.bytes() }

// Host is a host that was started.
type Host struct {
	host.Status
	// Dir holds the folders hub and launcher.
	Dir string
}

// StartHost starts a host that lets capsules dial loopback servers, and keeps no
// blank guests unless flags say so.
func (h *Home) StartHost(name string, flags ...string) Host {
	h.t.Helper()
	h.OK(append([]string{"host", "start", name, "--pool=0", "--allow-egress=127.0.0.0/8", "--allow-egress=::1/128"}, flags...)...)
	return h.Host(name)
}

// Host describes a host of this home as it is now.
func (h *Home) Host(name string) Host {
	h.t.Helper()
	return Host{JSON[host.Status](h.OK("host", "status", name, "--json")), filepath.Join(h.Dir, "hosts", home.FileName(name))}
}

// Metrics returns what a host serves at its address for metrics, or nothing if it
// does not answer.
func Metrics(address string) string {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: Patience}
	response, err := client.Get("http://" + address + "/metrics")
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	metrics, _ := io.ReadAll(response.Body)
	return string(metrics)
}

func (h *Home) showLogs() {
	const tail = 4 << 10
	hosts, _ := host.List(h.Dir)
	for _, status := range hosts {
		log, _ := os.ReadFile(status.LogFile)
		h.t.Logf("the log of the host %s ends:\n%s", status.Name, log[max(0, len(log)-tail):])
	}
}

func (h *Home) close() error {
	hosts, err := host.List(h.Dir)
	errs := make([]error, len(hosts))
	var stops sync.WaitGroup
	for i, status := range hosts {
		stops.Go(func() {
			if output, err := h.Command("host", "stop", status.Name).CombinedOutput(); err != nil {
				errs[i] = fmt.Errorf("stopping the host %s: %w\n%s", status.Name, err, output)
			}
		})
	}
	stops.Wait()
	if left := h.Remains(); len(left) > 0 {
		errs = append(errs, fmt.Errorf("left behind:\n%s", strings.Join(left, "\n")))
	}
	return errors.Join(append(errs, err, os.RemoveAll(h.base))...)
}

// recording collects bytes from several goroutines.
type recording struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (r *recording) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.buffer.Write(p)
}

func (r *recording) bytes() []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	return bytes.Clone(r.buffer.Bytes())
}
