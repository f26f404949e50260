//go:build linux

package launcher

import (
	"bytes"
	"crypto/rand"
	"debug/elf"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"capsule.example/capsule/internal/guesttest"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// runAll runs the cases in order on one launcher, since a launcher is slow to open.
func runAll(t *testing.T, cases []testCase) {
	shared := openHost(t, awkwardDir(t), "")
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			h := *shared
			h.t = t
			defer func() {
				for _, id := range must(h.List(h.ctx)) {
					h.ok(h.Destroy(h.ctx, id))
				}
				h.checkNoGuests()
			}()
			c.run(&h)
		})
	}
}

type testCase struct {
	name string
	run  func(*host)
}

func TestGuests(t *testing.T) {
	runAll(t, []testCase{
		{"life of an instance", testLife},
		{"each instance has its own attested vTPM", testAttestation},
		{"streams", testStreams},
		{"QEMU is confined", testConfinement},
		{"concurrent starts and stops", testConcurrency},
		{"a changed image is refused", testChangedImage},
		{"a missing vTPM fails closed", testMissingTPM},
		{"a guest's end has a cause", testGuestEnds},
		{"a guest that dies in booting", testDeathInBoot},
		{"any part may be killed", testKilledParts},
		{"libvirtd may be killed", testKilledLibvirtd},
		{"bad requests", testBadRequests},
		{"a hub cannot swap images", testHubCannotSwapImages},
		{"a hub that hangs up frees its streams", testHubHangsUp},
		{"the hub may come back", testHubComesBack},
	})
}

func testLife(h *host) {
	file := guesttest.Build(h.t, testGuest)
	if must(h.HasImage(h.ctx, image.Measure(file))) {
		h.t.Fatal("an empty store has the image")
	}
	id := h.create()
	if !must(h.HasImage(h.ctx, image.Measure(file))) || !bytes.Equal(must(h.GetImage(h.ctx, image.Measure(file))), file) {
		h.t.Fatal("the image does not come back")
	}
	_, err := h.Dial(h.ctx, id, wire.PortHost)
	h.fails(err, wire.Unavailable, "not running")

	h.ok(h.Start(h.ctx, id))
	if info := h.info(id); !info.Running || info.StartedAt.IsZero() || info.Measurement != image.Measure(file) || info.MemoryMiB != testMemory {
		h.t.Fatalf("info is %+v", info)
	}
	h.expect(id, "write-anchor first", "done")
	key := h.ask(id, "key")
	h.ok(h.Stop(h.ctx, id))
	h.checkNoGuests()
	h.ok(h.Stop(h.ctx, id))
	h.awaitExit(id, "stopped")

	h.ok(h.Start(h.ctx, id))
	h.expect(id, "read-anchor", "first")
	h.expect(id, "key", key)
	// Nothing orders the console with the guest's streams.
	h.eventually("the logs show two boots", func() bool { return strings.Count(must(h.Logs(h.ctx, id)), "up\n") == 2 })
	if ids := must(h.List(h.ctx)); !slices.Equal(ids, []wire.ID{id}) {
		h.t.Fatalf("the list is %v", ids)
	}

	h.ok(h.Destroy(h.ctx, id))
	h.checkNoGuests()
	h.ok(h.Destroy(h.ctx, id))
	h.fails(h.Start(h.ctx, id), wire.NotFound, "no instance")
	for _, dir := range []string{h.dir + "/instances", h.dir + "/scratch", h.runtimeDir + "/g"} {
		if left := must(os.ReadDir(dir)); len(left) > 0 {
			h.t.Fatalf("%s still holds %v", filepath.Base(dir), left)
		}
	}
}

func testAttestation(h *host) {
	first, second := h.boot(), h.boot()
	if stored := must(os.ReadDir(h.dir + "/images")); len(stored) != 1 {
		h.t.Fatalf("one image is stored as %v", stored)
	}
	for _, id := range []wire.ID{first, second} {
		evidence := must(wire.Decode[attest.Evidence]([]byte(h.ask(id, "quote"))))
		c, err := attest.Verify(evidence, wire.Digest{})
		h.ok(err)
		if evidence.Measurement != image.Measure(guesttest.Build(h.t, testGuest)) || c.Instance != id ||
			c.Machine != policies.KeyOf(machineKey) || c.Driver != h.launcher.Driver() || !slices.Equal(c.Operators, []wire.Key{{1}}) {
			h.t.Fatalf("the quote of %s is %+v", evidence.Measurement, c)
		}
		h.expect(id, "second-tpm", "refused")
		h.expect(id, "hub", fmt.Sprintf("%s said hello", id))
	}
	if h.ask(first, "key") == h.ask(second, "key") {
		h.t.Fatal("two instances share a sealing key")
	}
	for _, port := range []uint32{0, wire.PortTPM, wire.PortHub, 5} {
		_, err := h.Dial(h.ctx, first, port)
		h.fails(err, wire.Denied, "not open to the hub")
	}
}

func testStreams(h *host) {
	id := h.boot()
	var streams sync.WaitGroup
	for range 4 {
		conn, sent := h.dial(id, wire.PortSession), make([]byte, 1<<20)
		rand.Read(sent)
		streams.Go(func() {
			_, _ = conn.Write(sent)
			_ = conn.CloseWrite()
		})
		streams.Go(func() {
			if got, err := io.ReadAll(conn); err != nil || !bytes.Equal(got, sent) {
				h.t.Errorf("%d bytes came back, with error %v", len(got), err)
			}
		})
	}
	streams.Wait()

	idle := h.dial(id, wire.PortSession)
	h.ok(h.Stop(h.ctx, id))
	if _, err := io.ReadAll(idle); err != nil {
		h.t.Fatalf("a stream outlives its guest: %v", err)
	}
}

func testConfinement(h *host) {
	h.boot()
	read := func(name, file string) string {
		return strings.Join(strings.Fields(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/%s", h.only(name).PID, file))))), " ")
	}
	for file, want := range map[string][]string{
		"status":  {"Seccomp: 2", "CapEff: 0000000000000000"},
		"limits":  {"Max core file size 0 0"},
		"cmdline": {"dump-guest-core=off", "-sandbox\x00on"},
	} {
		for _, text := range want {
			if got := read("qemu", file); !strings.Contains(got, text) {
				h.t.Errorf("QEMU's %s lacks %q: %q", file, text, got)
			}
		}
	}
	if strings.Contains(read("qemu", "status")+read("libvirtd", "status"), "Uid: 0") {
		h.t.Error("QEMU or libvirtd runs as root")
	}
}

func testConcurrency(h *host) {
	id := h.create()
	var callers sync.WaitGroup
	for range 8 {
		callers.Go(func() {
			if err := h.Start(h.ctx, id); err != nil {
				h.t.Error(err)
			}
		})
	}
	callers.Wait()
	h.only("qemu")
	h.only("swtpm")

	for range 4 {
		callers.Go(func() {
			for range 2 {
				if err := h.Start(h.ctx, id); err != nil && err.Error() != errStopped.Message {
					h.t.Error(err)
				}
				if err := h.Stop(h.ctx, id); err != nil {
					h.t.Error(err)
				}
			}
		})
	}
	callers.Wait()
	h.checkNoGuests()
}

func testChangedImage(h *host) {
	id := h.create()
	measurement := h.info(id).Measurement
	path := filepath.Join(h.dir, "images", measurement.String())
	h.ok(os.WriteFile(path, append(must(os.ReadFile(path)), 0), 0o600)) // which would boot as well

	h.fails(h.Start(h.ctx, id), wire.Untrusted, "has been changed")
	h.awaitExit(id, "has been changed")
	_, err := h.GetImage(h.ctx, measurement)
	h.fails(err, wire.Untrusted, "has been changed")
	if must(h.HasImage(h.ctx, measurement)) {
		h.t.Fatal("a changed image counts as stored")
	}
	must(h.PutImage(h.ctx, guesttest.Build(h.t, testGuest)))
	h.ok(h.Start(h.ctx, id))
}

func testMissingTPM(h *host) {
	id := h.boot()
	h.ok(h.Stop(h.ctx, id))
	h.ok(os.RemoveAll(h.launcher.instances.path(id, tpmDir)))
	h.fails(h.Start(h.ctx, id), wire.Untrusted, "vTPM")
	h.checkNoGuests()
}

func testGuestEnds(h *host) {
	id := h.boot()
	h.expect(id, "flood", "done")
	// A guest drops what its console has no room for. A line that arrives whole
	// shows that the launcher has caught up, so that the last one will fit.
	var marker string
	var markers int
	h.eventually("the console has drained", func() bool {
		if markers > 0 && strings.HasSuffix(must(h.Logs(h.ctx, id)), marker+"\n") {
			return true
		}
		markers++
		marker = fmt.Sprint("flooded ", markers)
		h.expect(id, "log "+marker, "done")
		return false
	})
	h.ask(id, "halt as it was told")
	h.awaitExit(id, "the guest halted: as it was told")
	if logs := must(h.Logs(h.ctx, id)); len(logs) != maxConsole || !strings.Contains(logs, marker+"\n") {
		h.t.Fatalf("after a flood the logs have %d bytes", len(logs))
	}

	h.ok(h.Start(h.ctx, id))
	h.ask(id, "forbidden-command")
	h.awaitExit(id, "command")
}

// testDeathInBoot boots a guest whose first instructions are invalid, so that it resets.
func testDeathInBoot(h *host) {
	id, err := h.Create(h.ctx, must(h.PutImage(h.ctx, withoutCode(guesttest.Build(h.t, testGuest)))), testMemory)
	h.ok(err)
	h.fails(h.Start(h.ctx, id), wire.Failed, "exited")
	h.checkNoGuests()
}

// withoutCode spares the bytes by which an image is recognised.
func withoutCode(file []byte) []byte {
	const signatureSize = 16
	program := must(elf.NewFile(bytes.NewReader(file)))
	text := program.Progs[slices.IndexFunc(program.Progs, func(p *elf.Prog) bool { return p.Flags&elf.PF_X != 0 })]
	copy(file[text.Off+program.Entry-text.Vaddr+signatureSize:], bytes.Repeat([]byte{0xff}, 4096))
	return file
}
