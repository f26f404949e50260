package host

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"capsule.example/capsule/orchestrator/internal/launcher"
)

const probeVariable = "CAPSULE_TEST_PROBE"

// runProbe becomes a user, and prints those of its arguments that it can open.
func runProbe() bool {
	var user account
	if _, err := fmt.Sscan(os.Getenv(probeVariable), &user.UID, &user.GID); err != nil {
		return false
	}
	if err := user.become(); err != nil {
		panic(err)
	}
	for _, path := range os.Args[1:] {
		var err error
		if info, _ := os.Stat(path); info != nil && info.Mode().Type() == fs.ModeSocket {
			_, err = net.Dial("unix", path)
		} else {
			_, err = os.Open(path)
		}
		if !errors.Is(err, fs.ErrPermission) {
			fmt.Println(path)
		}
	}
	return true
}

func TestHubIsKeptApart(t *testing.T) {
	w := newWorld(t)
	if os.Geteuid() != 0 {
		if !slices.ContainsFunc(Check(w.home, "", Settings{}), func(f Finding) bool { return strings.Contains(f.Problem.Message, "not kept apart") }) {
			t.Error("Check does not say what one ordinary user gives up")
		}
		return
	}
	wantError(t, errOf(Start(t.Context(), Config{Home: w.home, Settings: Settings{HubUser: "root"}})), "invalid", "cannot share")
	at := w.start("", Settings{})
	w.install(at, "card", w.settings(nil, at))

	status := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", at.HubPID))))
	field := func(name string) []string {
		return slices.Compact(strings.Fields(regexp.MustCompile(name + `:(.*)`).FindStringSubmatch(status)[1]))
	}
	uid, gid := field("Uid"), field("Gid")
	if len(uid) != 1 || len(gid) != 1 || uid[0] == "0" || len(field("Groups")) > 0 || must(strconv.ParseUint(field("CapPrm")[0], 16, 64)) != 0 {
		t.Fatalf("the hub is privileged:\n%s", status)
	}

	runtimeDir := must(launcher.MakeRuntimeDir(w.path(at, launcherDir)))
	open := []string{"records.db", filepath.Join(runtimeDir, launcherSocket)}
	// The probe starts in the hub's folder, as the hub holds it open.
	paths := append(slices.Clone(open), "../"+machineKeyFile, w.path(at, machineKeyFile), "../../../keys/alice.key")
	for _, state := range must(filepath.Glob(w.path(at, launcherDir) + "/instances/*/tpm/state")) {
		paths = append(paths, state, must(filepath.Rel(w.path(at, hubDir), state)))
	}
	for pid := range family(at.LauncherPID) {
		if pid != at.HubPID {
			paths = append(paths, fmt.Sprintf("/proc/%d/mem", pid), fmt.Sprintf("/proc/%d/fd", pid))
		}
	}
	check(t, filepath.WalkDir(runtimeDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && path != open[1] {
			paths = append(paths, path)
		}
		return err
	}))
	for _, wanted := range []string{"tpm/state", "libvirt-sock", fmt.Sprintf("/%d/mem", qemus(at.LauncherPID)[0])} {
		if !slices.ContainsFunc(paths, func(path string) bool { return strings.HasSuffix(path, wanted) }) {
			t.Errorf("found no %s to try", wanted)
		}
	}
	probe := exec.Command(must(os.Executable()), paths...)
	probe.Dir, probe.Env = w.path(at, hubDir), append(os.Environ(), probeVariable+"="+uid[0]+" "+gid[0])
	if reached := strings.Fields(string(must(probe.Output()))); !slices.Equal(reached, open) {
		t.Errorf("the hub's user reaches %q, want only %q", reached, open)
	}
}
