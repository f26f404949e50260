//go:build linux

package hypervisor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

// rollCallInterval is how soon the driver learns of a domain that ended without
// saying so: one that crashed, or that an administrator destroyed.
const rollCallInterval = 3 * time.Second

// IsXen reports whether a libvirt URI is one for OpenXen.
func IsXen(uri string) bool {
	e, err := parseEndpoint(uri)
	return err == nil && e.uri == libvirt.XenSystem
}

// Xen runs guests as transient PVH domains. The launcher must be in dom0.
type Xen struct {
	// Libvirt names and ends the domains.
	libvirt Libvirt

	stopWatching context.CancelFunc
	watching     sync.WaitGroup

	mu     sync.Mutex
	guests []*xenGuest
}

// OpenXen connects to libvirtd, and ends the guests that an earlier driver of
// the same owner has left.
func OpenXen(ctx context.Context, config Config) (*Xen, error) {
	if err := checkXenDevices(); err != nil {
		return nil, err
	}
	x := &Xen{libvirt: Libvirt{config: config}}
	l := &x.libvirt
	if err := l.join(ctx); err != nil {
		return nil, fmt.Errorf("connect to libvirt's Xen driver (Debian's libvirt-daemon-driver-xen): %w", err)
	}
	if err := errors.Join(os.RemoveAll(l.bootsDir()), makePassable(l.bootsDir())); err != nil {
		return nil, err
	}
	l.watchLibvirtd()
	ctx, x.stopWatching = context.WithCancel(context.WithoutCancel(ctx))
	x.watching.Go(func() { x.watch(ctx) })
	return x, nil
}

// Name implements Driver.
func (*Xen) Name() string { return "xen" }

// Close implements Driver.
func (x *Xen) Close() error {
	x.stopWatching()
	x.watching.Wait()
	return x.libvirt.Close()
}

// Create implements Driver.
func (x *Xen) Create(ctx context.Context, spec Spec) (Guest, error) {
	if image.IsNanos(spec.Image) {
		return nil, wire.Errorf(wire.Invalid, "Nanos does not run under Xen's PVH mode").WithHint("build the image with --target native")
	}
	if err := x.libvirt.checkBootsDir(); err != nil {
		return nil, err
	}
	g := newXenGuest(x, x.libvirt.namePrefix()+spec.Instance.String(), spec.Console)
	domain, err := x.createPaused(ctx, g.name, spec)
	if err == nil {
		err = g.attach(uint16(domain.ID))
	}
	if err != nil {
		if errors.Is(err, errInterrupted) {
			err = wire.Errorf(wire.Unavailable, "%v", err)
		}
		return nil, errors.Join(fmt.Errorf("create the virtual machine: %w", err), g.Close())
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.guests = append(x.guests, g)
	return g, nil
}

func (x *Xen) createPaused(ctx context.Context, name string, spec Spec) (libvirt.Domain, error) {
	ctx, done := x.libvirt.attend(ctx)
	defer done()
	// Xen has read the image when libvirt answers.
	kernel := filepath.Join(x.libvirt.bootsDir(), wire.NewID().String())
	defer os.Remove(kernel)
	if err := os.WriteFile(kernel, spec.Image, 0o400); err != nil {
		return libvirt.Domain{}, err
	}
	xml, err := (&libvirtxml.Domain{
		Type:       "xen",
		Name:       name,
		Memory:     &libvirtxml.DomainMemory{Value: uint(spec.MemoryMiB), Unit: "MiB"},
		VCPU:       &libvirtxml.DomainVCPU{Value: 1},
		OS:         &libvirtxml.DomainOS{Type: &libvirtxml.DomainOSType{Arch: guestArch, Machine: "xenpvh", Type: "xenpvh"}, Kernel: kernel},
		Clock:      &libvirtxml.DomainClock{Offset: "utc"},
		OnPoweroff: "destroy",
		OnReboot:   "destroy",
		OnCrash:    "destroy",
	}).Marshal()
	if err != nil {
		return libvirt.Domain{}, err
	}
	var domain libvirt.Domain
	if err := x.libvirt.endpoint.call(ctx, func(client *libvirt.Libvirt) (err error) {
		if err = destroyDomain(client, name); err == nil {
			domain, err = client.DomainCreateXML(xml, libvirt.DomainStartPaused)
		}
		return err
	}); err != nil {
		return libvirt.Domain{}, err
	}
	return domain, nil
}

func (x *Xen) forget(g *xenGuest) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.guests = slices.DeleteFunc(x.guests, func(other *xenGuest) bool { return other == g })
}

func (x *Xen) watch(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(rollCallInterval):
			x.callRoll(ctx)
		}
	}
}

// callRoll ends the guests whose domains are gone. If libvirtd does not answer,
// they all count as running.
func (x *Xen) callRoll(ctx context.Context) {
	x.mu.Lock()
	guests := slices.Clone(x.guests)
	x.mu.Unlock()
	running := map[string]bool{}
	if len(guests) == 0 || x.libvirt.endpoint.call(ctx, func(client *libvirt.Libvirt) error {
		domains, _, err := client.ConnectListAllDomains(1, libvirt.ConnectListDomainsActive)
		for _, d := range domains {
			running[d.Name] = true
		}
		return err
	}) != nil {
		return
	}
	for _, g := range guests {
		if !running[g.name] {
			g.device.Disconnect()
		}
	}
}
