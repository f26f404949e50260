//go:build linux

// Package etcdtest runs real members of etcd for tests. It needs etcd on PATH.
package etcdtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// Member is one etcd process, with data that outlives it.
type Member struct {
	// Client and Peer are the URLs that it listens on.
	Client, Peer string
	Flags        []string
	// Wrap, if set, may change the command, such as to run it elsewhere.
	Wrap func(*exec.Cmd) *exec.Cmd

	t   testing.TB
	dir string
	cmd *exec.Cmd
}

// Start makes a cluster of members, until the test ends. It does not wait for a leader.
func Start(t testing.TB, members ...*Member) {
	t.Helper()
	var cluster []string
	for i, m := range members {
		cluster = append(cluster, fmt.Sprintf("member%d=%s", i, m.Peer))
	}
	for i, m := range members {
		m.t, m.dir = t, t.TempDir()
		m.Flags = append(m.Flags, "--name", fmt.Sprint("member", i), "--initial-cluster", strings.Join(cluster, ","))
		t.Cleanup(func() {
			m.Kill()
			if log, _ := os.ReadFile(filepath.Join(m.dir, "log")); t.Failed() {
				t.Logf("the log of etcd at %s ends:\n%s", m.Client, log[max(0, len(log)-2000):])
			}
		})
		m.Revive()
	}
}

// Revive starts the member with the data that it has.
func (m *Member) Revive() {
	m.t.Helper()
	log, err := os.OpenFile(filepath.Join(m.dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		m.t.Fatal(err)
	}
	defer log.Close()
	// The machine may be busy, and its disk slow.
	cmd := exec.Command("etcd", slices.Concat(m.Flags, []string{
		"--data-dir", filepath.Join(m.dir, "data"), "--unsafe-no-fsync", "--heartbeat-interval=200", "--election-timeout=2000", "--pre-vote",
		"--listen-client-urls", m.Client, "--advertise-client-urls", m.Client, "--listen-peer-urls", m.Peer, "--initial-advertise-peer-urls", m.Peer,
	})...)
	if cmd.Err != nil {
		m.t.Fatalf("%v: install etcd-server", cmd.Err)
	}
	cmd.Env, cmd.Stdout, cmd.Stderr = []string{}, log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if m.Wrap != nil {
		cmd = m.Wrap(cmd)
	}
	if err := cmd.Start(); err != nil {
		m.t.Fatal(err)
	}
	m.cmd = cmd
}

// Kill ends the member without warning.
func (m *Member) Kill() {
	if m.cmd != nil {
		_ = m.cmd.Process.Kill()
		_ = m.cmd.Wait()
		m.cmd = nil
	}
}

// Wipe kills the member and deletes its data.
func (m *Member) Wipe() {
	m.Kill()
	if err := os.RemoveAll(filepath.Join(m.dir, "data")); err != nil {
		m.t.Fatal(err)
	}
}
