//go:build linux

package harness

import (
	"os"
	"path/filepath"
	"sync"
	"testing"
)

// site is the home of the hosts that a process's tests share.
var site struct {
	sync.Mutex
	home  *Home
	hosts map[string]Host
}

// SharedHost returns a host that runs until the last test has ended, and starts
// it on first use. No test may stop or harm it.
func SharedHost(t testing.TB, name string) Host {
	t.Helper()
	site.Lock()
	defer site.Unlock()
	if site.home == nil {
		site.home, site.hosts = makeHome(t, 0), map[string]Host{}
	}
	if _, started := site.hosts[name]; !started {
		site.hosts[name] = site.home.In(t).StartHost(name)
	}
	return site.hosts[name]
}

func closeSite() error {
	if site.home == nil {
		return nil
	}
	return site.home.close()
}

// Use gives the home shared hosts by these names, and their operator's key. Owners
// are keys, so the capsules of different homes do not meet.
func (h *Home) Use(names ...string) *Home {
	h.t.Helper()
	for _, name := range names {
		shared := SharedHost(h.t, name)
		h.OK("host", "add", name, shared.Address, shared.Machine.String())
	}
	const operator = "keys/operator.key"
	if err := os.MkdirAll(filepath.Join(h.Dir, "keys"), 0o700); err != nil {
		h.t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(h.Dir, operator), Must(os.ReadFile(filepath.Join(site.home.Dir, operator))), 0o600); err != nil {
		h.t.Fatal(err)
	}
	h.t.Cleanup(h.sleepAll)
	return h
}

// sleepAll frees the shared hosts' memory.
func (h *Home) sleepAll() {
	if h.t.Failed() {
		site.home.In(h.t).showLogs()
	}
	site.Lock()
	shared := map[string]bool{}
	for _, host := range site.hosts {
		shared[host.Address] = true
	}
	site.Unlock()
	known, _ := h.Records().List()
	for _, record := range known {
		if shared[record.Address] {
			_ = h.Command("stop", record.String()).Run() // it may be gone
		}
	}
}
