//go:build linux

package proc

import (
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// AdoptOrphans makes this process, for the rest of its life, the parent of the
// daemons that its children start, and reaps them. Without it libvirt waits
// seconds for each dead QEMU on a machine whose init does not reap.
var AdoptOrphans = sync.OnceValue(func() error {
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("become a child subreaper: %w", err)
	}
	exits := make(chan os.Signal, 1)
	signal.Notify(exits, unix.SIGCHLD)
	go func() {
		for range exits {
			ReapOrphans()
		}
	}()
	return nil
})

// ReapOrphans collects the adopted processes that have ended.
func ReapOrphans() {
	var info unix.Siginfo
	if err := unix.Waitid(unix.P_ALL, 0, &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil); err != nil || info.Signo == 0 {
		return
	}
	self := os.Getpid()
	session, _ := unix.Getsid(0)
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if s, err := readStat(pid); err == nil && s.parent == self && s.zombie && adopted(pid, s, session) {
			_, _ = unix.Wait4(pid, nil, unix.WNOHANG, nil)
		}
	}
}

// adopted tells orphans from the children of os/exec, whose exit statuses are
// not ours to take. Those are in this process's session or lead their own. The
// only orphan that leads one is the middle process of `qemu -daemonize`.
func adopted(pid int, s stat, ownSession int) bool {
	return s.session != ownSession && (s.session != pid || strings.HasPrefix(s.name, "qemu-"))
}
