//go:build linux

package proc

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func sleeper(t *testing.T) int {
	cmd := exec.Command("sleep", "600")
	must(0, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	return cmd.Process.Pid
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func TestLedgerEndsOnlyTheProcessesThatItLists(t *testing.T) {
	dir := t.TempDir()
	ledger := must(OpenLedger(dir))
	listed, struckOut, reusedPID, otherBoot := sleeper(t), sleeper(t), sleeper(t), sleeper(t)
	must(ledger.Add(listed))
	ledger.Remove(must(ledger.Add(struckOut)))
	must(0, os.WriteFile(ledger.path(Process{reusedPID, must(Find(reusedPID)).Start - 1}), nil, 0o600))
	must((&Ledger{dir, "another-boot"}).Add(otherBoot))

	must(OpenLedger(dir))
	for name, pid := range map[string]int{"listed": listed, "struck out": struckOut, "reused pid": reusedPID, "other boot": otherBoot} {
		if dead := must(readStat(pid)).zombie; dead != (pid == listed) {
			t.Errorf("%s: dead is %t", name, dead)
		}
	}
	if left := must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("the ledger still lists %v", left)
	}
}

func TestOrphansAreReaped(t *testing.T) {
	must(0, AdoptOrphans())
	cmd := exec.Command("sh", "-c", "sleep 600 >/dev/null 2>&1 & echo $!")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	orphan := must(Find(must(strconv.Atoi(strings.TrimSpace(string(must(cmd.Output())))))))
	if parent := must(readStat(orphan.PID)).parent; parent != os.Getpid() {
		t.Errorf("the orphan's parent is %d", parent)
	}
	must(0, orphan.Kill())
	eventually(t, "the orphan is gone", func() bool { now, _ := Find(orphan.PID); return now != orphan })
}

func TestExitStatusesOfChildrenAreLeftToExec(t *testing.T) {
	must(0, AdoptOrphans())
	for _, attributes := range []syscall.SysProcAttr{{}, {Setpgid: true}, {Setsid: true}} {
		cmd := exec.Command("sh", "-c", "exit 7")
		cmd.SysProcAttr = &attributes
		must(0, cmd.Start())
		eventually(t, "it has exited", func() bool { s, err := readStat(cmd.Process.Pid); return err != nil || s.zombie })
		ReapOrphans()
		if err := cmd.Wait(); fmt.Sprint(err) != "exit status 7" {
			t.Errorf("got %v", err)
		}
	}
}

func FuzzParseStat(f *testing.F) {
	f.Add("a) Z 1 (b\n")
	f.Fuzz(func(t *testing.T, name string) {
		_, _ = parseStat([]byte(name))
		got, err := parseStat([]byte("5 (" + name + ") S 4 5 6 0 -1 0 0 0 0 0 0 0 0 0 20 0 1 0 99 0\n"))
		if want := (stat{name: name, parent: 4, session: 6, start: 99}); err != nil || got != want {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}
