//go:build linux

package harness

import (
	"os"
	"path/filepath"
	"sync"
	"testing"

	"capsule.example/capsule/internal/home"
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
	const operator = "keys/operator.key"
	for _, name := range names {
		shared := SharedHost(h.t, name)
		key := Must(os.ReadFile(filepath.Join(site.home.Dir, operator)))
		if err := home.WriteFile(filepath.Join(h.Dir, operator), key, 0o600); err != nil {
			h.t.Fatal(err)
		}
		h.OK("host", "add", name, shared.Address, shared.Machine.String())
		h.t.Cleanup(func() { h.sleepAll(shared.Address) })
	}
	return h
}

// sleepAll frees the memory of a host that outlives the test.
func (h *Home) sleepAll(address string) {
	known, _ := h.Records().List()
	for _, record := range known {
		if record.Address == address {
			_ = h.Command("stop", record.String()).Run() // it may be gone
		}
	}
}
