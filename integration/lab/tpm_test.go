//go:build lab

package lab

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

func TestHostTPM(t *testing.T) {
	t.Parallel()
	run(t, func() machine {
		return machine{tests: "^TestHostTPM", devices: []string{
			"-chardev", "socket,id=tpm,path=" + startTPM(t), "-tpmdev", "emulator,id=tpm,chardev=tpm", "-device", "tpm-tis,tpmdev=tpm",
		}}
	})
}

// startTPM returns the control socket of a new swtpm, which serves one boot.
func startTPM(t *testing.T) string {
	// The folder of t.TempDir may be too long for a socket.
	dir, err := os.MkdirTemp("/tmp", "capsule-tpm-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket := filepath.Join(dir, "control")
	swtpm := exec.Command("swtpm", "socket", "--tpm2", "--tpmstate", "dir="+dir, "--ctrl", "type=unixio,path="+socket)
	swtpm.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := swtpm.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = swtpm.Process.Kill()
		_ = swtpm.Wait()
	})
	for giveUp := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		if _, err := os.Stat(socket); err == nil {
			break
		} else if time.Now().After(giveUp) {
			t.Fatal(err)
		}
	}
	return socket
}
