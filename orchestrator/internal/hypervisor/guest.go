//go:build linux

package hypervisor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/digitalocean/go-libvirt"
	"golang.org/x/sys/unix"

	"capsule.example/capsule/internal/apparmor"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/orchestrator/internal/vhost"
	"capsule.example/capsule/runtime/wire"
)

const (
	createAttempts = 3
	// tidyTimeout is how long libvirtd gets to notice a QEMU that is already dead.
	tidyTimeout = 2 * time.Second
	// consoleTimeout is how long the last console output may take to arrive.
	consoleTimeout = time.Second
)

// libvirtGuest is a domain and its socket device.
type libvirtGuest struct {
	driver *Libvirt
	name   string
	device *vhost.Device
}

// qemuGuest is one QEMU process.
type qemuGuest struct {
	libvirtGuest
	dir string

	listeners []*net.UnixListener
	accepting sync.WaitGroup
	// Set by the accepting goroutines, and read once they have ended.
	process    proc.Process
	processErr error
	console    *net.UnixConn

	starting killable
	copying  sync.WaitGroup
	close    func() error
}

// Create implements Driver.
func (l *Libvirt) Create(ctx context.Context, spec Spec) (Guest, error) {
	for attempt := 1; ; attempt++ {
		if err := l.checkBootsDir(); err != nil {
			return nil, err
		}
		g := &qemuGuest{
			libvirtGuest: libvirtGuest{driver: l, name: l.namePrefix() + spec.Instance.String(), device: vhost.New()},
			// A new folder each time, which no QEMU of an earlier attempt can find.
			dir: filepath.Join(l.bootsDir(), wire.NewID().String()),
		}
		g.close = sync.OnceValue(g.end)
		err := g.create(ctx, spec)
		if err == nil {
			return g, nil
		}
		if closeErr := g.Close(); closeErr != nil {
			l.config.Logger.Warn("a guest that failed to start may be left", "domain", g.name, "cause", closeErr)
		}
		if err := l.checkBootsDir(); err != nil {
			return nil, err
		}
		if !errors.Is(err, errInterrupted) && !g.starting.replaced.Load() {
			return nil, apparmor.Explain(fmt.Errorf("create the virtual machine: %w", err))
		}
		if attempt == createAttempts {
			return nil, wire.Errorf(wire.Unavailable, "create the virtual machine: %v", err)
		}
	}
}

func (g *qemuGuest) create(ctx context.Context, spec Spec) error {
	l := g.driver
	ctx, done := l.attend(ctx)
	defer done()
	defer g.watchStart().Stop()
	if err := makePassable(g.dir); err != nil {
		return err
	}
	// QEMU has read the image and connected to both sockets when libvirt answers.
	defer os.RemoveAll(g.dir)
	defer g.stopAccepting()

	nanos := image.IsNanos(spec.Image)
	if nanos {
		if err := g.serveConsolePort(spec.Console); err != nil {
			return err
		}
	}
	path := filepath.Join(g.dir, imageFile)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o400)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.Write(spec.Image); err != nil {
		return err
	}
	if err := file.Chmod(0o444); err != nil {
		return err
	}
	if err := g.acceptQEMU(vsockSocket, g.attachDevice); err != nil {
		return err
	}
	if err := g.acceptQEMU(consoleSocket, func(conn *net.UnixConn, _ int) {
		g.console = conn
		g.copying.Go(func() { _, _ = io.Copy(spec.Console, conn) })
	}); err != nil {
		return err
	}
	xml, err := domain{g.name, l.virtType, l.emulator, spec.MemoryMiB, g.dir, nanos}.xml()
	if err != nil {
		return err
	}
	if err := l.endpoint.call(ctx, func(client *libvirt.Libvirt) error {
		// libvirtd may not have seen the end of the instance's last guest.
		if err := destroyDomain(client, g.name); err != nil {
			return err
		}
		_, err := client.DomainCreateXML(xml, libvirt.DomainStartPaused)
		return err
	}); err != nil {
		return err
	}
	for _, listener := range g.listeners {
		_ = listener.SetDeadline(time.Now().Add(callTimeout))
	}
	g.accepting.Wait()
	if g.console == nil || g.process.PID == 0 && g.processErr == nil {
		return errors.New("QEMU did not connect to its devices")
	}
	if !nanos {
		// QEMU keeps the file mapped for a reset, which ends a guest. Where there can
		// be no holes, that only costs memory.
		_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, int64(len(spec.Image)))
	}
	return g.processErr
}

// acceptQEMU hands the first connection from QEMU's user to serve. That user is
// often not ours to give a file to, so the socket is open to all and checks who
// calls. An impostor of that user gains nothing: QEMU then fails to start.
func (g *qemuGuest) acceptQEMU(name string, serve func(conn *net.UnixConn, pid int)) error {
	path := filepath.Join(g.dir, name)
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return err
	}
	g.listeners = append(g.listeners, listener)
	g.accepting.Go(func() {
		defer listener.Close()
		for {
			conn, err := listener.AcceptUnix()
			if err != nil {
				return
			}
			if caller, err := peer(conn); err == nil && caller.Uid == g.driver.qemuUID {
				serve(conn, int(caller.Pid))
				return
			}
			conn.Close()
		}
	})
	return os.Chmod(path, 0o666)
}

func (g *qemuGuest) attachDevice(conn *net.UnixConn, pid int) {
	g.process, g.processErr = g.driver.config.Ledger.Add(pid)
	if g.processErr == nil {
		g.starting.process.Store(new(g.process))
	}
	g.device.Attach(conn)
}

func (g *qemuGuest) stopAccepting() {
	for _, listener := range g.listeners {
		listener.Close()
	}
	g.accepting.Wait()
}

func (g *libvirtGuest) Resume(ctx context.Context) error {
	// The hypervisor has read the image by its path.
	if err := g.driver.checkBootsDir(); err != nil {
		return err
	}
	ctx, done := g.driver.attend(ctx)
	defer done()
	err := g.driver.endpoint.repeat(ctx, func(client *libvirt.Libvirt) error {
		d, err := client.DomainLookupByName(g.name)
		if err != nil {
			return err
		}
		if state, _, err := client.DomainGetState(d, 0); err != nil || state == int32(libvirt.DomainRunning) {
			return err
		}
		return client.DomainResume(d)
	})
	if err != nil {
		return fmt.Errorf("start the virtual machine: %w", err)
	}
	return nil
}

func (g *libvirtGuest) Listen(port uint32) (net.Listener, error) { return g.device.Listen(port) }

func (g *libvirtGuest) Dial(ctx context.Context, port uint32) (Stream, error) {
	conn, err := g.device.Dial(ctx, port)
	switch {
	case err == nil:
		return conn, nil
	case errors.Is(err, vhost.ErrRefused):
		return nil, ErrRefused
	case errors.Is(err, vhost.ErrBusy):
		return nil, ErrBusy
	}
	return nil, err
}

func (g *libvirtGuest) Done() <-chan struct{} { return g.device.Done() }

func (g *libvirtGuest) Err() error {
	err := g.device.Err()
	if errors.Is(err, vhost.ErrDisconnected) {
		return ErrExited
	}
	return err
}

func (g *qemuGuest) Close() error { return g.close() }

// end kills QEMU itself where it may, which is quick and needs no libvirtd.
func (g *qemuGuest) end() error {
	l := g.driver
	killed := g.process.PID != 0 && g.process.Kill() == nil
	g.device.Close()
	timeout := callTimeout
	if killed {
		proc.ReapOrphans()
		timeout = tidyTimeout
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	ctx, done := l.attend(ctx)
	defer done()
	err := l.endpoint.repeat(ctx, func(client *libvirt.Libvirt) error { return destroyDomain(client, g.name) })
	if g.console != nil {
		_ = g.console.SetReadDeadline(time.Now().Add(consoleTimeout))
		g.copying.Wait()
		g.console.Close()
	}
	if err != nil && !killed {
		return fmt.Errorf("destroy the virtual machine: %w", err)
	}
	l.config.Ledger.Remove(g.process)
	if l.daemon != nil {
		l.daemon.forget(g.name)
	}
	return nil
}
