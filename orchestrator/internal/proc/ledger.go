//go:build linux

package proc

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// An entry is the name of an empty file: version, boot id, then pid and start
// time of the process and, from version 2, of the one that listed it. A name
// appears whole or not at all, and need not be synced, since no process outlives
// the page cache.
const (
	entryFormat   = "v2 %s %d %d %d %d"
	entryFormatV1 = "v1 %s %d %d"
)

type entry struct {
	bootID          string
	process, lister Process
}

func parseEntry(name string) (e entry, err error) {
	if _, err = fmt.Sscanf(name, entryFormatV1, &e.bootID, &e.process.PID, &e.process.Start); err != nil {
		_, err = fmt.Sscanf(name, entryFormat, &e.bootID, &e.process.PID, &e.process.Start, &e.lister.PID, &e.lister.Start)
	}
	return e, err
}

func (e entry) name() string {
	return fmt.Sprintf(entryFormat, e.bootID, e.process.PID, e.process.Start, e.lister.PID, e.lister.Start)
}

// Ledger is a folder that lists running processes.
type Ledger struct {
	dir, bootID string
	self        Process
}

// OpenLedger opens the ledger in dir, and ends every process that it still lists.
// It spares those whose lister runs: the folder is then a copy of that one's.
func OpenLedger(dir string) (*Ledger, error) {
	bootID, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return nil, err
	}
	self, err := Find(os.Getpid())
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	l := &Ledger{dir, strings.TrimSpace(string(bootID)), self}
	for _, file := range files {
		path := filepath.Join(dir, file.Name())
		e, err := parseEntry(file.Name())
		if err != nil {
			return nil, fmt.Errorf("%q does not name a process; remove it", path)
		}
		if e.bootID == l.bootID && (e.lister == self || !e.lister.Running()) {
			// Another user's process belongs to that user's libvirtd, which is asked next.
			if err := e.process.Kill(); err != nil && !errors.Is(err, os.ErrPermission) {
				return nil, err
			}
		}
		if err := os.Remove(path); err != nil {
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
	return filepath.Join(l.dir, entry{l.bootID, p, l.self}.name())
}
