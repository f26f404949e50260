//go:build linux

package main

import (
	"context"
	"crypto/ed25519"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/orchestrator/internal/swtpm"
	"capsule.example/capsule/orchestrator/internal/vhost"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

func (r *run) device() (*vhost.Device, error) {
	device, err := vhost.Open(filepath.Join(r.dir, "vhost"))
	if err == nil {
		r.later(func() { device.Close() })
	}
	return device, err
}

// cpus are those that a launcher gives its guests.
var cpus = map[string]string{"kvm": "max", "tcg": "max,-pclmulqdq"}

// qemu adds to args what all guests share. They must use the chardev "vsock".
func (r *run) qemu(args ...string) (pid int, err error) {
	qemu := exec.Command("qemu-system-x86_64", append(args,
		"-accel", *accelerator, "-cpu", cpus[*accelerator], "-nodefaults", "-no-user-config", "-no-reboot", "-display", "none",
		"-global", "virtio-mmio.force-legacy=false", "-chardev", "socket,id=vsock,path="+filepath.Join(r.dir, "vhost"))...)
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := qemu.Start(); err != nil {
		return 0, err
	}
	r.later(func() {
		_ = qemu.Process.Kill()
		_ = qemu.Wait()
	})
	return qemu.Process.Pid, nil
}

func (r *run) firstEcho(ctx context.Context, args []string) (measured result, err error) {
	device, err := r.device()
	if err != nil {
		return measured, err
	}
	ready, err := device.Listen(readyPort)
	if err != nil {
		return measured, err
	}
	start := time.Now()
	if measured.PID, err = r.qemu(args...); err != nil {
		return measured, err
	}
	conn, err := dialWhenReady(ctx, ready, echoPort, device.Dial)
	if err == nil {
		err = echoOnce(conn)
	}
	if measured.Elapsed = time.Since(start); err != nil {
		return measured, err
	}
	measured.Socket, err = r.expose(conn)
	return measured, err
}

func (r *run) startTPM(ctx context.Context, measurement wire.Digest) (*swtpm.TPM, error) {
	_, machine, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	dir := filepath.Join(r.dir, wire.NewID().String())
	tpm, err := swtpm.Start(ctx, swtpm.Config{StateDir: dir, Create: true, Measurement: measurement, MachineKey: machine, Driver: "qemu"})
	if err == nil {
		r.later(func() { _ = errors.Join(tpm.Close(), os.RemoveAll(dir)) })
	}
	return tpm, err
}

// attested starts the vTPM before the clock, as the launcher starts it beside libvirt.
func (r *run) attested(ctx context.Context, path string) (measured result, err error) {
	file, readErr := os.ReadFile(path)
	device, deviceErr := r.device()
	tpm, tpmErr := r.startTPM(ctx, image.Measure(file))
	source, sourceErr := hosting.NewSource(wire.NewID(), wire.Install)
	if err := errors.Join(readErr, deviceErr, tpmErr, sourceErr); err != nil {
		return measured, err
	}
	tpmPort, tpmErr := device.Listen(wire.PortTPM)
	hubPort, hubErr := device.Listen(wire.PortHub)
	if err := errors.Join(tpmErr, hubErr); err != nil {
		return measured, err
	}
	go func() {
		if conn, err := tpmPort.Accept(); err == nil {
			_ = tpm.Serve(conn)
		}
	}()
	measurement, start := image.Measure(file), time.Now()
	measured.PID, err = r.qemu("-machine", "microvm,acpi=off,pit=off,pic=off,rtc=on,memory-backend=ram", "-m", "32M",
		"-object", "memory-backend-memfd,id=ram,share=on,size=32M", "-serial", "null", "-kernel", path, "-device", "vhost-user-vsock-device,chardev=vsock")
	if err != nil {
		return measured, err
	}
	conn, err := dialWhenReady(ctx, hubPort, wire.PortHost, device.Dial)
	if err != nil {
		return measured, err
	}
	offer, err := wire.OpOffer.Do(ctx, hosting.NewStream(conn), source.Hello)
	if err == nil {
		err = source.Accept(offer, measurement, func(attest.Certificate) error { return nil })
	}
	measured.Elapsed = time.Since(start)
	return measured, err
}

func (r *run) throughLibvirt(path string) (func(context.Context, *run) (result, error), error) {
	file, readErr := os.ReadFile(path)
	ledger, ledgerErr := proc.OpenLedger(filepath.Join(r.dir, "ledger"))
	// The unprivileged libvirtd must be able to pass.
	runtimeDir, dirErr := os.MkdirTemp("", "capsule-baseline-")
	r.later(func() { os.RemoveAll(runtimeDir) })
	if err := errors.Join(readErr, ledgerErr, dirErr, os.Chmod(runtimeDir, 0o711)); err != nil {
		return nil, err
	}
	silent := slog.New(slog.DiscardHandler)
	driver, err := hypervisor.OpenLibvirt(context.Background(), hypervisor.Config{
		RuntimeDir: runtimeDir, Owner: "baseline", Ledger: ledger, Logger: silent, Monitor: watchdog.NewMonitor(0, silent),
	})
	if err != nil {
		return nil, err
	}
	r.later(func() { driver.Close() })
	return func(ctx context.Context, each *run) (result, error) {
		start := time.Now()
		guest, err := driver.Create(ctx, hypervisor.Spec{Instance: wire.NewID(), Image: file, MemoryMiB: 32, Console: io.Discard})
		if err != nil {
			return result{}, err
		}
		each.later(func() { guest.Close() })
		ready, err := guest.Listen(readyPort)
		if err == nil {
			err = guest.Resume(ctx)
		}
		if err != nil {
			return result{}, err
		}
		conn, err := dialWhenReady(ctx, ready, echoPort, guest.Dial)
		if err == nil {
			err = echoOnce(conn)
		}
		return result{Elapsed: time.Since(start)}, err
	}, nil
}

func (r *run) counter() (func(context.Context, *run) (result, error), error) {
	tpm, err := r.startTPM(context.Background(), wire.Digest{})
	if err != nil {
		return nil, err
	}
	ours, theirs := net.Pipe()
	go tpm.Serve(theirs) //nolint:errcheck // a write then fails
	if _, err := wire.ReadFrame[attest.Evidence](ours, wire.MaxRequest); err != nil {
		return nil, err
	}
	// With a password, the name goes into nothing.
	name := tpm2.TPM2BName{Buffer: []byte{0}}
	write := tpm2.NVWrite{
		AuthHandle: tpm2.AuthHandle{Handle: attest.AnchorIndex, Name: name, Auth: tpm2.PasswordAuth(nil)},
		NVIndex:    tpm2.NamedHandle{Handle: attest.AnchorIndex, Name: name},
		Data:       tpm2.TPM2BMaxNVBuffer{Buffer: make([]byte, attest.AnchorSize)},
	}
	return func(context.Context, *run) (result, error) {
		// A TPM skips a write that changes nothing.
		write.Data.Buffer[0]++
		start := time.Now()
		_, err := write.Execute(transport.FromReadWriter(ours))
		return result{Elapsed: time.Since(start)}, err
	}, nil
}
