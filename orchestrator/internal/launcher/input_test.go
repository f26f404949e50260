//go:build linux

package launcher

import (
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/internal/distro"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/runtime/wire"
)

func testBadRequests(h *host) {
	measurement := h.info(h.create()).Measurement
	_, err := h.PutImage(h.ctx, []byte("#!/bin/sh\n"))
	h.fails(err, wire.Invalid, "")
	_, err = h.Create(h.ctx, wire.Digest{1}, testMemory)
	h.fails(err, wire.NotFound, "no image")
	for _, memory := range []int{-1, 0, 1, maxMemoryMiB + 1} {
		_, err = h.Create(h.ctx, measurement, memory)
		h.fails(err, wire.Invalid, "cannot run in")
	}
	h.fails(h.Stop(h.ctx, wire.ID{1}), wire.NotFound, "no instance")
	_, err = h.Logs(h.ctx, wire.ID{1})
	h.fails(err, wire.NotFound, "no instance")

	raw := func(send func(io.Writer) error) error {
		conn := must(net.Dial("unix", filepath.Join(h.runtimeDir, "launcher")))
		defer conn.Close()
		h.ok(send(conn))
		return must(wire.ReadFrame[control.Reply](conn, control.MaxReplySize)).Error
	}
	request := func(r control.Request) error { return raw(func(w io.Writer) error { return wire.WriteFrame(w, r) }) }
	h.fails(request(control.Request{Version: control.Version + 1, Op: control.List}), wire.Invalid, "version")
	h.fails(request(control.Request{Version: control.Version, Op: "quote"}), wire.Invalid, "no operation")
	for _, size := range []int64{-1, image.MaxSize + 1} {
		h.fails(request(control.Request{Version: control.Version, Op: control.PutImage, Size: size}), wire.Limit, "over the limit")
	}
	h.fails(raw(func(w io.Writer) error { _, err := io.WriteString(w, "GET "); return err }), wire.Limit, "over the limit")
}

func TestListSpansPages(t *testing.T) {
	h := openHost(t, awkwardDir(t), "")
	var want []wire.ID
	for i := range control.MaxListPage + 1 {
		want = append(want, wire.ID{byte(i >> 8), byte(i)})
		h.ok(os.Symlink("x", h.launcher.instances.path(want[i], "")))
	}
	if got := must(h.List(h.ctx)); !slices.Equal(got, want) {
		t.Fatalf("%d of %d instances are listed", len(got), len(want))
	}
}

func TestRuntimeDirThatOthersCouldChangeIsRefused(t *testing.T) {
	spoilers := map[string]func(path string) error{
		"link":     func(path string) error { return os.Symlink(t.TempDir(), path) },
		"file":     func(path string) error { return os.WriteFile(path, nil, 0o600) },
		"writable": func(path string) error { must(0, os.Mkdir(path, 0o700)); return os.Chmod(path, 0o777) },
	}
	if os.Geteuid() == 0 {
		spoilers["foreign"] = func(path string) error { must(0, os.Mkdir(path, 0o700)); return os.Chown(path, 1, 1) }
	}
	for name, spoil := range spoilers {
		dir := t.TempDir()
		path := must(MakeRuntimeDir(dir))
		must(0, os.Remove(path))
		must(0, spoil(path))
		if _, err := MakeRuntimeDir(dir); err == nil {
			t.Errorf("%s: accepted", name)
		}
		must(0, os.Remove(path))
	}
}

func TestFailedOpenNamesTheRemedyAndLeavesNothing(t *testing.T) {
	config := Config{Dir: awkwardDir(t), MachineKey: machineKey, HubSocket: "unused"}
	missingSocket := "qemu:///system?socket=" + filepath.Join(t.TempDir(), "none")
	for uri, hint := range map[string]string{"qemu+ssh://host.invalid/system": "qemu:///system", missingSocket: "start libvirtd"} {
		config.LibvirtURI = uri
		if _, err := Open(context.Background(), config); err == nil || !strings.Contains(wire.AsError(err).Hint, hint) {
			t.Errorf("%s: got %+v", uri, wire.AsError(err))
		}
		if _, err := os.Lstat(runtimeDirOf(config.Dir)); err == nil {
			t.Errorf("%s: the runtime folder is left", uri)
		}
	}
}

func TestCheckNamesMissingPackages(t *testing.T) {
	required := func() (hints []string) {
		for _, finding := range Check(Config{}) {
			if finding.Required {
				hints = append(hints, finding.Problem.Hint)
			}
		}
		return hints
	}
	if hints := required(); len(hints) > 0 {
		t.Fatalf("this machine lacks %q", hints)
	}
	t.Setenv("PATH", t.TempDir()) // libvirtd is still found, in /usr/sbin
	if hints := required(); !slices.Equal(hints, []string{distro.InstallHint(distro.QEMU), distro.InstallHint(distro.Swtpm)}) {
		t.Fatalf("with an empty PATH the hints are %q", hints)
	}
}

func TestConsoleEscapesAndKeepsBootsApart(t *testing.T) {
	c := newConsole([]byte("capsule: halted: earlier"))
	if cause, ok := c.haltCause(); ok {
		t.Fatalf("a silent guest is given the cause %q of the one before", cause)
	}
	must(c.Write([]byte("\x1b[2J\r\x9b\ncapsule: halted: \a\n")))
	if want := "capsule: halted: earlier\n" + `\x1b[2J\x0d\x9b` + "\n" + `capsule: halted: \x07` + "\n"; c.String() != want {
		t.Fatalf("the console is %q", c.String())
	}
	if cause, _ := c.haltCause(); cause != `\x07` {
		t.Fatalf("the cause is %q", cause)
	}
}

func FuzzConsole(f *testing.F) {
	f.Add([]byte("earlier"), []byte("capsule: halted: \x1b\n"), uint8(200))
	f.Fuzz(func(t *testing.T, earlier, output []byte, repeats uint8) {
		c := newConsole(earlier)
		for range repeats {
			must(c.Write(output))
		}
		cause, _ := c.haltCause()
		if len(c.text) > 2*maxConsole+1 || len(c.String()) > maxConsole || len(cause) > maxCause ||
			strings.ContainsFunc(c.String()+cause, func(r rune) bool { return r != '\n' && (r < ' ' || r > '~') }) {
			t.Fatalf("the console is %q", c.String())
		}
	})
}
