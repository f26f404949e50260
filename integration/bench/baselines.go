//go:build linux

package main

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator"
)

// baseline is a running orchestrator/internal/baseline.
type baseline struct {
	rig     *rig
	name    string
	orders  io.Writer
	results *json.Decoder
	// secured is set if the guest speaks TLS.
	secured bool
}

type booted struct {
	Elapsed time.Duration
	PID     int
	Socket  string
	Error   string
}

// accelerator is the one that capsules get, which baselines must get too.
func (r *rig) accelerator() string {
	if r.driver == "" {
		r.within(func() {
			r.driver = must(r.Attest(r.ctx, r.install(r.host(0), "echo", ""), orchestrator.Actor{})).Driver
		})
	}
	if r.driver == "kvm" {
		return "kvm"
	}
	return "tcg"
}

func (r *rig) baseline(kind string, args ...string) *baseline {
	cmd := exec.Command(r.goBuild("orchestrator/internal/baseline", ""), append([]string{"-accel", r.accelerator(), r.newDir(), kind}, args...)...)
	cmd.Stderr = os.Stderr
	orders, results := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
	check(cmd.Start())
	r.later(func() {
		orders.Close()
		_ = cmd.Wait()
	})
	return &baseline{rig: r, name: strings.Join(args, " "), orders: orders, results: json.NewDecoder(results)}
}

func (b *baseline) order(line string) (result booted) {
	must(fmt.Fprintln(b.orders, line))
	check(b.results.Decode(&result))
	if result.Error != "" {
		check(fmt.Errorf("the baseline %s: %s", b.name, result.Error))
	}
	return result
}

// start boots a guest, and ends it again.
func (b *baseline) start() time.Duration {
	defer b.order("stop")
	return b.order("go").Elapsed
}

// echoer boots a guest, and returns what echoes size bytes from it.
func (b *baseline) echoer() (echo func(size int) func(), pid int) {
	guest := b.order("go")
	conn := must(net.Dial("unix", guest.Socket))
	if b.secured {
		conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true, DynamicRecordSizingDisabled: true})
	}
	b.rig.later(func() { conn.Close() })
	return func(size int) func() {
		message := make([]byte, size)
		return func() {
			must(conn.Write(message))
			must(io.ReadFull(conn, message))
		}
	}, guest.PID
}

func machine(kind string, memoryMiB int, more ...string) []string {
	memory := fmt.Sprint(memoryMiB, "M")
	return append([]string{"-machine", kind + ",memory-backend=ram", "-m", memory, "-object", "memory-backend-memfd,id=ram,share=on,size=" + memory}, more...)
}

const microvmVsock = "vhost-user-vsock-device,chardev=vsock"

func (r *rig) floorImage(kind string) string {
	path := r.goBuild("runtime/internal/floor/"+kind, image.LinkerFlags)
	check(os.WriteFile(path+".img", must(image.Pack(must(os.ReadFile(path)), nil)), 0o644))
	return path + ".img"
}

func (r *rig) floor() *baseline { return r.floorOf("bare") }

func (r *rig) floorOf(kind string) *baseline {
	b := r.baseline("qemu", machine("microvm,acpi=off,pit=off,pic=off,rtc=on", 32, "-serial", "null", "-kernel", r.floorImage(kind), "-device", microvmVsock)...)
	b.secured = kind == "secured"
	return b
}

// guestMarker is the file without which the echo server does not run.
const guestMarker = "capsule-bench-guest"

// linux is Debian's cloud kernel, with the echo server as its only program.
func (r *rig) linux() *baseline {
	name := regexp.MustCompile(`linux-image-\d\S+`).FindString(r.output("", nil, "apt-cache", "depends", "linux-image-cloud-amd64"))
	root := filepath.Join(must(os.UserCacheDir()), "capsule-bench", name)
	if _, err := os.Stat(root); err != nil {
		dir := r.newDir()
		r.output(dir, nil, "apt-get", "download", name)
		check(os.MkdirAll(filepath.Dir(root), 0o755))
		r.output(dir, nil, "dpkg-deb", "--extract", must(filepath.Glob(filepath.Join(dir, "*.deb")))[0], root+".part")
		check(os.Rename(root+".part", root))
	}
	find := func(pattern string) string {
		return strings.TrimSpace(r.output("", nil, "find", root, "-type", "f", "-name", pattern))
	}
	files := map[string][]byte{"init": must(os.ReadFile(r.goBuild("integration/bench/echoserver", "-s -w"))), guestMarker: nil}
	for i, name := range []string{"virtio_ring", "virtio", "virtio_mmio", "vsock", "vmw_vsock_virtio_transport_common", "vmw_vsock_virtio_transport"} {
		// A module that is not there is built in.
		if path := find(name + ".ko*"); path != "" {
			files[fmt.Sprint(i, ".ko")] = []byte(r.output("", nil, "xz", "--decompress", "--stdout", "--force", path))
		}
	}
	initrd := filepath.Join(r.newDir(), "initrd")
	check(os.WriteFile(initrd, cpio(files), 0o644))
	return r.baseline("qemu", machine("microvm,rtc=on", 128, "-kernel", find("vmlinuz-*"), "-initrd", initrd, "-append", "quiet panic=-1"+r.counterRate(), "-device", microvmVsock)...)
}

// counterRate spares an emulated Linux the timing of its CPU's counter, which
// often fails, and then hangs the boot.
func (r *rig) counterRate() string {
	if r.accelerator() == "kvm" {
		return ""
	}
	megahertz := regexp.MustCompile(`cpu MHz\s*: (\d+)`).FindSubmatch(must(os.ReadFile("/proc/cpuinfo")))[1]
	return fmt.Sprintf(" tsc_early_khz=%s000", megahertz)
}

// cpio returns an archive in the "newc" format of the kernel's initramfs.
func cpio(files map[string][]byte) []byte {
	const executable, alignment = 0o100755, 4
	var archive bytes.Buffer
	pad := func() { archive.Write(make([]byte, -archive.Len()&(alignment-1))) }
	add := func(name string, content []byte) {
		archive.WriteString("070701")
		for _, field := range []int{archive.Len(), executable, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0} {
			fmt.Fprintf(&archive, "%08x", field)
		}
		archive.WriteString(name + "\x00")
		pad()
		archive.Write(content)
		pad()
	}
	for name, content := range files {
		add(name, content)
	}
	add("TRAILER!!!", nil)
	return archive.Bytes()
}

// nanos returns nil where ops is not installed.
func (r *rig) nanos() *baseline {
	if _, err := exec.LookPath("ops"); err != nil {
		return nil
	}
	dir, disk := r.newDir(), filepath.Join(r.newDir(), "disk")
	check(os.Rename(r.goBuild("integration/bench/echoserver", "-s -w"), filepath.Join(dir, "echoserver")))
	check(os.WriteFile(filepath.Join(dir, guestMarker), nil, 0o644))
	check(os.WriteFile(filepath.Join(dir, "config.json"), []byte(`{"Files": ["`+guestMarker+`"], "ManifestPassthrough": {"consoles": ["-serial", "-vga"]}}`), 0o644))
	printed := r.output(dir, nil, "ops", "build", "echoserver", "--config", "config.json", "--imagename", filepath.Base(r.dir))
	_, built, _ := strings.Cut(printed, "Bootable image file:")
	r.output("", nil, "mv", strings.TrimSpace(built), disk)
	return r.baseline("qemu", machine("pc,pit=off", 32, "-global", "hpet.msi=on",
		"-drive", "file="+disk+",format=raw,if=virtio,snapshot=on", "-device", "vhost-user-vsock-pci,chardev=vsock")...)
}
