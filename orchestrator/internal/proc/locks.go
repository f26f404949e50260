//go:build linux

package proc

import (
	"fmt"
	"os"
	"strings"
)

// LockHolders returns the processes that have a flock on a file with this inode
// number, on any device: some file systems give stat another device than this list.
func LockHolders(inode uint64) []int {
	locks, _ := os.ReadFile("/proc/locks")
	return parseLockHolders(string(locks), inode)
}

// parseLockHolders reads the format of proc_locks(5).
func parseLockHolders(locks string, inode uint64) (pids []int) {
	for line := range strings.Lines(locks) {
		var number, pid int
		var major, minor, locked uint64
		if _, err := fmt.Sscanf(line, "%d: FLOCK ADVISORY WRITE %d %x:%x:%d", &number, &pid, &major, &minor, &locked); err == nil && locked == inode && pid > 0 {
			pids = append(pids, pid)
		}
	}
	return pids
}
