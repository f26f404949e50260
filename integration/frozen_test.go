//go:build linux

package integration

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/integration/internal/harness"
)

// watched is a home whose host east has a watchdog of 2 s: a process is frozen
// when it is stopped for 1 s, sleeps for 2 s or computes for 3 s.
type watched struct {
	*harness.Home
	t    *testing.T
	east harness.Host
}

// pastWatchdog is longer than each of those.
const pastWatchdog = 5 * time.Second

func newWatched(t *testing.T, flags ...string) watched {
	h := harness.NewHome(t, "alice", "shop")
	return watched{h, t, h.StartHost("east", append(flags, "--watchdog=2", "--metrics=127.0.0.1:0")...)}
}

func (w watched) installWedge() {
	w.Write("wedge/go.mod", "module wedge\n\ngo 1.26\n")
	w.Write("wedge/layer.go", string(harness.Must(os.ReadFile("testdata/wedge/layer.go"))))
	w.Apply(`
capsule "wedge" {
  image          = "./wedge"
  owner          = "alice"
  host           = "east"
  accept_process = true
}`)
}

func (w watched) call(args ...string) *harness.Process {
	return w.Start(w.Command(append([]string{"call", "--as", "alice", "wedge"}, args...)...))
}

func (w watched) pid(program string) int {
	w.t.Helper()
	processes := w.Processes()
	i := slices.IndexFunc(processes, func(p harness.Running) bool { return strings.HasPrefix(p.Program, program) })
	if i < 0 {
		w.t.Fatalf("no %s runs", program)
	}
	return processes[i].PID
}

func (w watched) health() (code int, text string) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: harness.Patience}
	response, err := client.Get("http://" + w.east.Metrics + "/healthz")
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	return response.StatusCode, string(harness.Must(io.ReadAll(response.Body)))
}

func (w watched) awaitHealth(code int, text string) {
	w.t.Helper()
	harness.Eventually(w.t, fmt.Sprintf("/healthz to say %d %s", code, text), func() bool {
		gotCode, got := w.health()
		return gotCode == code && strings.Contains(got, text)
	})
}

func (w watched) log() string { return string(harness.Must(os.ReadFile(w.east.LogFile))) }

func (w watched) wantReplaced(part string, count int, cause string) {
	w.t.Helper()
	if line := fmt.Sprintf("capsule_replacements_total{part=%q} %d\n", part, count); !strings.Contains(harness.Metrics(w.east.Metrics), line) {
		w.t.Errorf("the metrics lack %s", line)
	}
	harness.Eventually(w.t, "the log to say "+cause, func() bool { return strings.Contains(w.log(), cause) })
}

func TestAStoppedProcessIsReplacedOrReported(t *testing.T) {
	t.Parallel()
	w := newWatched(t)
	file := harness.Must(os.Open("testdata/echo-v1.img.gz"))
	defer file.Close()
	w.Write("v1.img", string(harness.Must(io.ReadAll(harness.Must(gzip.NewReader(file))))))
	w.Apply(edit(echoCapsule("old", 9, ""), `image = "echo"`, `image = "v1.img"`))

	for _, c := range []struct{ program, part string }{{"qemu", "guest"}, {"swtpm", "swtpm"}, {"capsule-hub", "hub"}, {"libvirtd", "libvirtd"}} {
		if c.part == "libvirtd" {
			w.OK("stop", "old") // only a boot needs it
		}
		check(syscall.Kill(w.pid(c.program), syscall.SIGSTOP))
		echo(w.Home, "old").Exits(0)
		w.wantReplaced(c.part, 1, c.part+" is frozen: it is stopped by a signal")
		w.awaitHealth(http.StatusOK, "ok")
	}
	w.OK("logs", "old").Says("capsule: ended by the host: the guest is frozen")

	const frozen = "the launcher is frozen: it is stopped by a signal"
	check(syscall.Kill(w.east.LauncherPID, syscall.SIGSTOP))
	w.awaitHealth(http.StatusServiceUnavailable, frozen)
	w.OK("host", "status", "east").Says("unhealthy", frozen)
	w.Fails(failed, "logs", "old")
	check(syscall.Kill(w.east.LauncherPID, syscall.SIGCONT))
	w.awaitHealth(http.StatusOK, "ok")
	w.OK("host", "status", "east").Says("running").Omits("problem")
	wantLeft(t, w.Home, "old", "calls", "5")
}

func TestAStuckMethodCostsItsGuestAndThenItsCall(t *testing.T) {
	t.Parallel()
	for _, driver := range []string{"libvirt", "process"} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			w := newWatched(t, "--driver", driver)
			w.installWedge()
			w.call("Leak").Wait().Exits(0)
			w.call("Count").Wait().Exits(0).Prints(`{"count":1}`)
			w.wantReplaced("guest", 1, "the guest is frozen: it sleeps and does not answer")

			w.call("Block").Wait().Exits(unknown).Says("the method Block does not return")
			w.call("Count").Wait().Exits(0).Prints(`{"count":2}`)
			w.call("Spin").Wait().Exits(unknown).Says("the method Spin does not return")
			w.call("Count").Wait().Exits(0).Prints(`{"count":3}`)
			w.OK("logs", "wedge").Says("it computes without end")
		})
	}
}

func TestASlowHostIsNotFrozen(t *testing.T) {
	t.Parallel()
	w := newWatched(t)
	w.installWedge()
	wantNoneFrozen := func(when string) {
		t.Helper()
		if code, text := w.health(); code != http.StatusOK || strings.Contains(w.log(), "frozen") {
			t.Fatalf("%s, /healthz says %d %s", when, code, text)
		}
	}

	release := stallWrites(t, filepath.Join(w.east.Dir, "hub", "blobs"))
	call := w.call("Count")
	time.Sleep(pastWatchdog)
	if call.Ended() {
		t.Errorf("the write did not stall: %s", call.Wait())
	}
	wantNoneFrozen("while the disk stalls")
	release()
	call.Wait().Exits(0).Prints(`{"count":1}`)
	wantNoneFrozen("after the disk has stalled")

	// The watchers stop first and go on last, as if all were paused at once.
	host := []int{w.east.HubPID, w.east.LauncherPID, w.pid("qemu"), w.pid("swtpm"), w.pid("libvirtd")}
	for _, pid := range host {
		check(syscall.Kill(pid, syscall.SIGSTOP))
	}
	call = w.call("Count")
	time.Sleep(pastWatchdog / 2)
	for _, pid := range slices.Backward(host) {
		check(syscall.Kill(pid, syscall.SIGCONT))
	}
	call.Wait().Exits(0).Prints(`{"count":2}`)
	wantNoneFrozen("after a pause of the whole host")

	// A twentieth of a CPU, for longer than it may compute with a whole one.
	qemu, longestStop := w.pid("qemu"), time.Duration(0)
	for call = w.call("Work", "seconds=7"); !call.Ended(); time.Sleep(5 * time.Millisecond) {
		stopped := time.Now()
		_ = syscall.Kill(qemu, syscall.SIGSTOP) // the log tells if it has ended
		time.Sleep(95 * time.Millisecond)
		_ = syscall.Kill(qemu, syscall.SIGCONT)
		longestStop = max(longestStop, time.Since(stopped))
	}
	if longestStop > time.Second {
		t.Logf("this machine is so busy that the guest was stopped for %v, which is frozen", longestStop)
		return
	}
	call.Wait().Exits(0)
	wantNoneFrozen("after a guest got a sliver of CPU")
}

// stallWrites takes leases, which hold up whoever opens the files for writing.
func stallWrites(t *testing.T, blobs string) (release func()) {
	var files []*os.File
	for _, path := range harness.Must(filepath.Glob(filepath.Join(blobs, "*", "*"))) {
		file := harness.Must(os.Open(path))
		files = append(files, file)
		harness.Eventually(t, "a lease", func() bool {
			_, err := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
			return err == nil
		})
	}
	return func() {
		for _, file := range files {
			file.Close()
		}
	}
}
