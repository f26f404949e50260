//go:build linux && amd64

package kernel_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/internal/guesttest"
	"capsule.example/capsule/internal/image"
)

const readyLine = "ready: no virtio socket device\n"

func start(t *testing.T, m guesttest.Machine) *guesttest.Guest {
	t.Helper()
	m.Image = guesttest.Build(t, guesttest.Probe)
	return guesttest.Boot(t, m)
}

func boot(t *testing.T, m guesttest.Machine) *guesttest.Guest {
	t.Helper()
	g := start(t, m)
	g.Await("ready")
	return g
}

func ask(g *guesttest.Guest, command string) string {
	g.Type(command)
	return g.Await("= ")
}

func scan(t *testing.T, answer string, numbers ...*int64) {
	t.Helper()
	reader := strings.NewReader(answer)
	for _, n := range numbers {
		if _, err := fmt.Fscan(reader, n); err != nil {
			t.Fatalf("answer %q: %v", answer, err)
		}
	}
}

func expect(t *testing.T, g *guesttest.Guest, command, want string) {
	t.Helper()
	if got := ask(g, command); got != want {
		t.Errorf("%s: got %q, want %q", command, got, want)
	}
}

const survivedStress = "corrupt=false collected=true"

func TestRuntimeServices(t *testing.T) {
	g := boot(t, guesttest.Machine{})
	expect(t, g, "threads", "400 threads")
	expect(t, g, "descriptors", "second close: bad file descriptor")
	expect(t, g, "release", "rose=4MiB stayed=0MiB clean=true")
	expect(t, g, "recover", "runtime error: invalid memory address or nil pointer dereference; runtime error: integer divide by zero")
	expect(t, g, "stress", survivedStress)
	expect(t, g, "controls", "a?capsule: halted: ?[2J")

	var used, total, heap, mallocs, limit int64
	scan(t, ask(g, "memory"), &used, &total, &heap, &mallocs, &limit)
	if total < 31<<20 || total > 32<<20 || used < heap || used > total/2 || limit < total/2 || limit > total {
		t.Errorf("in 32 MiB: %d used of %d, with a heap of %d and a limit of %d", used, total, heap, limit)
	}
}

func TestOtherMachines(t *testing.T) {
	info, err := image.Read(guesttest.Build(t, guesttest.Probe))
	if err != nil {
		t.Fatal(err)
	}
	seen := map[string]bool{}
	for name, m := range map[string]guesttest.Machine{
		"no XSAVE":      {CPU: "qemu64,+rdrand"},
		"least memory":  {MemoryMiB: info.MinMemoryMiB},
		"RAM over 4GiB": {MemoryMiB: 5 << 10},
	} {
		t.Run(name, func(t *testing.T) {
			g := boot(t, m)
			expect(t, g, "stress", survivedStress)
			random := ask(g, "random")
			if seen[random] {
				t.Errorf("two guests drew %s", random)
			}
			seen[random] = true
		})
	}
}

func checkPageTables(t *testing.T, g *guesttest.Guest) {
	t.Helper()
	var pages, executable, both int64
	scan(t, ask(g, "pages"), &pages, &executable, &both)
	if both != 0 || executable == 0 || pages < 8000 {
		t.Errorf("of %d mappings, %d can write to one of the %d executable pages", pages, both, executable)
	}
}

func TestNoPageIsWritableAndExecutable(t *testing.T) {
	g := boot(t, guesttest.Machine{})
	checkPageTables(t, g)
	expect(t, g, "map-exec", "operation not permitted; function not implemented; invalid argument")
}

// The whole console is compared, so neither the probe's canary nor a traceback is on it.
func TestHaltCauses(t *testing.T) {
	const (
		faultInText = "fatal trap 14 at pc 0x[0-9a-f]{6}"
		faultInData = "fatal trap 14 outside the program's text"
	)
	for command, cause := range map[string]string{
		"panic":            "panic",
		"nil":              "panic",
		"fatal-error":      "panic",
		"halt":             "asked to",
		"exit-0":           "exit status 0",
		"exit-2":           "exit status 2",
		"exhaust-heap":     "out of memory",
		"exhaust-stack":    "out of memory",
		"exhaust-space":    "out of memory",
		"invalid-opcode":   "fatal trap 6 at pc 0x[0-9a-f]{6}",
		"write-text":       faultInText,
		"write-text-alias": faultInText,
		"write-rodata":     faultInText,
		"run-data":         faultInData,
		"run-heap":         faultInData,
		"run-alias":        faultInData,
	} {
		t.Run(command, func(t *testing.T) {
			g := boot(t, guesttest.Machine{Extra: []string{"-device", "isa-debug-exit,iobase=0xf4"}})
			g.Type(command)
			if got := g.Await(""); !regexp.MustCompile("^capsule: halted: " + cause + "$").MatchString(got) {
				t.Fatalf("the console says %q, want the cause %q", got, cause)
			}
			console, status := g.Wait()
			if !strings.HasPrefix(console, readyLine) || strings.Count(console, "\n") != 2 || !strings.HasSuffix(console, "\n") {
				t.Errorf("the console has more on it: %q", console)
			}
			want := 3
			if command == "exit-0" {
				want = 1
			}
			if status != want {
				t.Errorf("QEMU's status is %d, want %d", status, want)
			}
		})
	}
}

func TestUnfitMachines(t *testing.T) {
	imageMiB := len(guesttest.Build(t, guesttest.Probe)) >> 20
	for name, test := range map[string]struct {
		machine guesttest.Machine
		cause   string
	}{
		"no RDRAND":         {guesttest.Machine{CPU: "qemu64"}, "the CPU lacks RDRAND"},
		"no NX":             {guesttest.Machine{CPU: "max,-nx"}, "the CPU lacks NX"},
		"no RTC":            {guesttest.Machine{Extra: []string{"-machine", "rtc=off"}}, "the machine has no real-time clock"},
		"image cut off":     {guesttest.Machine{MemoryMiB: imageMiB + 1}, "too little RAM"},
		"image barely fits": {guesttest.Machine{MemoryMiB: imageMiB + 2}, "too little RAM"},
	} {
		t.Run(name, func(t *testing.T) {
			if console, _ := start(t, test.machine).Wait(); console != "capsule: halted: "+test.cause+"\n" {
				t.Errorf("the console says %q, want the cause %q", console, test.cause)
			}
		})
	}
}

func TestCommandLineIsIgnored(t *testing.T) {
	// Were they heeded, these would hang the stress or lay a device over RAM or the APIC.
	g := boot(t, guesttest.Machine{CommandLine: "GODEBUG=asyncpreemptoff=1 GOGC=off -flag " +
		"virtio_mmio.device=512@0x111000:5 virtio_mmio.device=512@0x1800000:5 virtio_mmio.device=512@0xfee00000:5"})
	expect(t, g, "environment", "[capsule] []")
	expect(t, g, "stress", survivedStress)
	checkPageTables(t, g)
}

func TestClockFollowsTheHostOverAPause(t *testing.T) {
	// The RTC counts whole seconds, and QEMU starts it up to one behind.
	const slack = 2100 * time.Millisecond
	const pause = 5 * time.Second
	g := boot(t, guesttest.Machine{})
	monotonic := func() time.Duration {
		var wall, elapsed int64
		before := time.Now()
		scan(t, ask(g, "time"), &wall, &elapsed)
		if guest := time.Unix(0, wall); guest.Before(before.Add(-slack)) || guest.After(time.Now().Add(slack)) {
			t.Errorf("the guest says %v at %v", guest, before)
		}
		return time.Duration(elapsed)
	}
	before := monotonic()
	g.Pause(pause)
	time.Sleep(100 * time.Millisecond) // for the guest's next look at the RTC
	if passed := monotonic() - before; passed < pause-slack {
		t.Errorf("%v passed in a pause of %v", passed, pause)
	}
}

func TestIdleGuestSleeps(t *testing.T) {
	g := boot(t, guesttest.Machine{})
	began, used := time.Now(), g.CPUTime()
	expect(t, g, "sleep", "awake")
	if slept, used := time.Since(began), g.CPUTime()-used; slept < 1800*time.Millisecond || used > 200*time.Millisecond {
		t.Errorf("slept %v and used %v of CPU", slept, used)
	}
}

func TestImageRunsAsAProcess(t *testing.T) {
	path := filepath.Join(t.TempDir(), "image")
	if err := os.WriteFile(path, guesttest.Build(t, guesttest.Probe), 0o700); err != nil {
		t.Fatal(err)
	}
	output, err := exec.Command(path).CombinedOutput()
	if string(output) != survivedStress+"\ncapsule: halted: not booted\n" || err == nil {
		t.Errorf("got %q and %v", output, err)
	}
}
