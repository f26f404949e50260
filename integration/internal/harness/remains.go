//go:build linux

package harness

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// Running is a process of a home.
type Running struct {
	PID int
	// Program is the last part of its first argument, such as swtpm or capsule-hub.
	Program string
	Args    []string
}

// runtimeNames returns what the launcher calls its folder of sockets, for each host.
func (h *Home) runtimeNames() (names []string) {
	hosts, _ := os.ReadDir(filepath.Join(h.Dir, "hosts"))
	for _, host := range hosts {
		sum := sha256.Sum256(fmt.Appendf(nil, "%d:%s", os.Geteuid(), filepath.Join(h.Dir, "hosts", host.Name(), "launcher")))
		names = append(names, fmt.Sprintf("capsule-%x", sum[:8]))
	}
	return names
}

// Processes lists the commands, launchers, hubs, libvirtds, QEMUs and swtpms of
// this home, known by their arguments, environment or working folder.
func (h *Home) Processes() (found []Running) {
	marks := append(h.runtimeNames(), h.base+"/")
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		dir := filepath.Join("/proc", entry.Name())
		line, _ := os.ReadFile(dir + "/cmdline")
		args := strings.Split(string(line), "\x00")
		program := filepath.Base(args[0])
		if !slices.ContainsFunc([]string{"capsule", "qemu", "swtpm", "libvirtd"}, func(name string) bool { return strings.HasPrefix(program, name) }) {
			continue
		}
		environment, _ := os.ReadFile(dir + "/environ")
		folder, _ := os.Readlink(dir + "/cwd")
		traces := string(line) + string(environment) + folder
		if slices.ContainsFunc(marks, func(mark string) bool { return strings.Contains(traces, mark) }) {
			found = append(found, Running{pid, program, args})
		}
	}
	return found
}

// Count returns how many of Processes have a program that starts with prefix.
func (h *Home) Count(prefix string) int {
	return len(slices.DeleteFunc(h.Processes(), func(p Running) bool { return !strings.HasPrefix(p.Program, prefix) }))
}

// RuntimeDirs returns the folders outside the home that its hosts now have.
func (h *Home) RuntimeDirs() (dirs []string) {
	for _, name := range h.runtimeNames() {
		for _, parent := range []string{"/run", "/tmp"} {
			if _, err := os.Lstat(filepath.Join(parent, name)); err == nil {
				dirs = append(dirs, filepath.Join(parent, name))
			}
		}
	}
	return dirs
}

// Remains describes every process, socket and runtime folder of this home.
func (h *Home) Remains() []string {
	remains := h.RuntimeDirs()
	for _, p := range h.Processes() {
		remains = append(remains, fmt.Sprintf("process %d: %.200s", p.PID, strings.Join(p.Args, " ")))
	}
	_ = filepath.WalkDir(h.base, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type() == fs.ModeSocket {
			remains = append(remains, path)
		}
		return nil
	})
	return remains
}
