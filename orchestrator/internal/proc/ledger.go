//go:build linux

package proc

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// entryFormat is the name of an empty file: version, boot id, pid, start time.
// A name appears whole or not at all, and need not be synced, since no process
// outlives the page cache.
const entryFormat = "v1 %s %d %d"

// Ledger is a folder that lists running processes.
type Ledger struct{ dir, bootID string }

// OpenLedger opens the ledger in dir, and ends every process that it still lists.
func OpenLedger(dir string) (*Ledger, error) {
	bootID, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	l := &Ledger{dir, strings.TrimSpace(string(bootID))}
	for _, entry := range entries {
		var boot string
		var p Process
		if _, err := fmt.Sscanf(entry.Name(), entryFormat, &boot, &p.PID, &p.Start); err != nil {
			return nil, fmt.Errorf("%q does not name a process; remove it", filepath.Join(dir, entry.Name()))
		}
		if boot == l.bootID {
			// Another user's process belongs to that user's libvirtd, which is asked next.
			if err := p.Kill(); err != nil && !errors.Is(err, os.ErrPermission) {
				return nil, err
			}
		}
		if err := os.Remove(filepath.Join(dir, entry.Name())); err != nil {
			return nil, err
		}
	}
	return l, nil
}

// Add lists the process that has the pid now.
func (l *Ledger) Add(pid int) (Process, error) {
	p, err := Find(pid)
	if err != nil {
		return Process{}, err
	}
	return p, os.WriteFile(l.path(p), nil, 0o600)
}

// Remove strikes out a process that has ended.
func (l *Ledger) Remove(p Process) {
	_ = os.Remove(l.path(p)) // a stale entry matches no process
}

func (l *Ledger) path(p Process) string {
	return filepath.Join(l.dir, fmt.Sprintf(entryFormat, l.bootID, p.PID, p.Start))
}
