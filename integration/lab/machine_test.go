//go:build lab

package lab

import (
	"bytes"
	"context"
	_ "embed"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

var (
	//go:embed init.sh
	initScript string
	//go:embed systemd.sh
	systemdScript string
)

// linuxArgs suit an emulated CPU, which can stall for any time. The tests inside
// run only where they find capsule.lab.
const linuxArgs = "quiet mitigations=off nosoftlockup no_timer_check panic=-1 capsule.lab"

// cpu is a plain one. With -cpu max dom0 crashes, and KVM loses its guests'
// vector registers, since QEMU 7.2 does not let it see XSETBV.
const cpu = "qemu64,+svm,+npt,+rdrand"

const vectorFeatures = ",+ssse3,+sse4.1,+sse4.2,+popcnt"

// machine is one machine of the lab. It has no network device, and its disk
// forgets all changes when the test ends.
type machine struct {
	// xen boots Linux as Xen's dom0. Without it Linux has KVM.
	xen bool
	// systemd boots Debian 13 with systemd and AppArmor, in place of Debian 12 with neither.
	systemd bool
	// tests selects tests of package inside, as -test.run does.
	tests string
	// afterReboot selects more, which a machine with systemd runs after a reboot.
	afterReboot string
	// files appear in /lab, by name.
	files map[string]string
	// devices are more arguments for QEMU.
	devices []string
}

func (m machine) qemuArgs(root, drive, share string) []string {
	file := func(name string) string { return filepath.Join(root, name) }
	args := []string{
		"-nodefaults", "-no-reboot", "-display", "none", "-machine", "pc,accel=tcg", "-m", "2048",
		"-serial", "file:" + filepath.Join(share, "console"), "-device", "virtio-rng-pci",
		"-drive", "format=raw,if=virtio," + drive,
		"-virtfs", "local,mount_tag=lab,security_model=none,path=" + share,
	}
	switch {
	case m.systemd:
		// Its clock counts instructions, at 2 ns each, so that no time-out inside
		// depends on the load outside.
		args = append(args, "-icount", "shift=1", "-cpu", cpu+vectorFeatures, "-kernel", file("linux"),
			"-append", "console=ttyS0 "+linuxArgs, "-initrd", file("initrd"))
	case m.xen:
		args = append(args, "-cpu", cpu, "-kernel", file("xen"),
			"-append", "console=com1 com1=115200 dom0_mem=1280M,max:1280M spec-ctrl=no xpti=no",
			"-initrd", file("linux")+" console=hvc0 "+linuxArgs+","+file("initrd"))
	default:
		// With AppArmor, libvirtd compiles a profile several times for each guest.
		args = append(args, "-cpu", cpu+vectorFeatures, "-kernel", file("linux"),
			"-append", "console=ttyS0 "+linuxArgs+" apparmor=0", "-initrd", file("initrd"))
	}
	return append(args, m.devices...)
}

const (
	// bootLimit is several times what a boot and its tests take.
	bootLimit = 30 * time.Minute
	// A machine whose init.sh gives no sign of life for stillLimit has hung.
	stillLimit = 150 * time.Second
	maxBoots   = 4
)

// run fails t unless the tests in a machine ran and passed. It makes and boots
// another if one hangs, as docs/lab.md says that it can, and repeats no failure.
func run(t *testing.T, makeMachine func() machine) {
	for range maxBoots {
		if !makeMachine().hangs(t) {
			return
		}
	}
	t.Fatalf("the lab hung %d times", maxBoots)
}

// awaitStillness reports whether the file at path stops changing before ctx ends.
func awaitStillness(ctx context.Context, path string) bool {
	var last []byte
	for changed := time.Now(); time.Since(changed) < stillLimit; time.Sleep(time.Second) {
		if ctx.Err() != nil {
			return false
		}
		if content, _ := os.ReadFile(path); !bytes.Equal(content, last) {
			last, changed = content, time.Now()
		}
	}
	return true
}

// hangs runs m's tests, and reports whether it stood still with no test failed.
func (m machine) hangs(t *testing.T) bool {
	release := bookworm
	if m.systemd {
		release = trixie
	}
	root, err := release.folder()
	if err != nil {
		t.Fatal(err)
	}
	disk := filepath.Join(root, "disk")
	if m.afterReboot == "" {
		return m.bootHangs(t, root, "snapshot=on,file="+disk, m.tests)
	}
	// Each boot has a QEMU of its own, since this machine hangs when QEMU 7.2 resets it.
	kept := filepath.Join(t.TempDir(), "disk")
	if output, err := exec.Command("cp", "--reflink=auto", disk, kept).CombinedOutput(); err != nil {
		t.Fatalf("copy the disk: %v\n%s", err, output)
	}
	drive := "cache=unsafe,file=" + kept
	return m.bootHangs(t, root, drive, m.tests) || m.bootHangs(t, root, drive, m.afterReboot)
}

// bootHangs is hangs for one boot. drive is QEMU's options for the disk.
func (m machine) bootHangs(t *testing.T, root, drive, tests string) bool {
	share := t.TempDir()
	if err := os.CopyFS(filepath.Join(share, "bin"), os.DirFS(programs)); err != nil {
		t.Fatal(err)
	}
	files := map[string]string{"init.sh": initScript, "run": fmt.Sprintf("inside.test -test.v -test.run '%s'\n", tests)}
	if m.systemd {
		files["init.sh"] = systemdScript
	}
	maps.Copy(files, m.files)
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(share, name), []byte(content), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), bootLimit)
	defer cancel()
	var still atomic.Bool
	go func() {
		still.Store(awaitStillness(ctx, filepath.Join(share, "alive")))
		cancel()
	}()
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", m.qemuArgs(root, drive, share)...)
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	complaints, err := qemu.CombinedOutput()

	read := func(name string) string {
		content, _ := os.ReadFile(filepath.Join(share, name))
		return string(content)
	}
	output := read("output")
	t.Log("\n" + output)
	if state := qemu.ProcessState; state != nil {
		t.Logf("the boot took %v of CPU", (state.UserTime() + state.SystemTime()).Round(time.Second))
	}
	if still.Load() && !strings.Contains(output, "--- FAIL") {
		t.Logf("the lab stood still for %v. The console:\n%s", stillLimit, read("console"))
		return true
	}
	if read("status") != "0\n" || !strings.Contains(output, "--- PASS") {
		t.Fatalf("the tests in the lab did not pass. QEMU: %v\n%s\nThe console:\n%s", err, complaints, read("console"))
	}
	return false
}
