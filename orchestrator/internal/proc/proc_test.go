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
	must((&Ledger{dir: dir, bootID: "another-boot"}).Add(otherBoot))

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

func TestCopyOfALedgerSparesTheProcessesOfALiveLister(t *testing.T) {
	for _, listerRuns := range []bool{true, false} {
		original, listed, copied := must(OpenLedger(t.TempDir())), sleeper(t), t.TempDir()
		original.self = must(Find(sleeper(t)))
		must(original.Add(listed))
		must(0, os.CopyFS(copied, os.DirFS(original.dir)))
		if !listerRuns {
			must(0, original.self.Kill())
		}
		must(OpenLedger(copied))
		if spared := !must(readStat(listed)).zombie; spared != listerRuns {
			t.Errorf("the lister runs: %t; its process was spared: %t", listerRuns, spared)
		}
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

func FuzzParseLockHolders(f *testing.F) {
	f.Add("2: POSIX  ADVISORY  WRITE 8 fe:01:77 0 EOF\n3: -> FLOCK  ADVISORY  WRITE 9 fe:01:77 0 EOF")
	f.Fuzz(func(t *testing.T, others string) {
		pids := parseLockHolders("1: FLOCK  ADVISORY  WRITE 5 fe:0a:77 0 EOF\n4: FLOCK  ADVISORY  WRITE 6 fe:0a:770 0 EOF\n"+others, 77)
		if len(pids) == 0 || pids[0] != 5 || len(pids) > 1+strings.Count(others, "FLOCK") {
			t.Fatalf("got %v", pids)
		}
	})
}

func FuzzParseEntry(f *testing.F) {
	f.Add("v1 boot 1 2")
	f.Add("v2 boot 1 2 3 4")
	f.Fuzz(func(t *testing.T, name string) {
		if e, err := parseEntry(name); err == nil && must(parseEntry(e.name())) != e {
			t.Fatalf("%+v does not survive being written", e)
		}
	})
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
