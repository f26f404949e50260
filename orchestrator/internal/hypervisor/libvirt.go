//go:build linux

package hypervisor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"capsule.example/capsule/internal/apparmor"
	"capsule.example/capsule/internal/distro"
	"capsule.example/capsule/internal/kvm"
	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

// MaxRuntimeDir is the longest RuntimeDir under which libvirt's sockets fit in
// the 107 bytes of a unix address.
const MaxRuntimeDir = 38

// Folders of RuntimeDir, named shortly for the same reason.
const (
	daemonHome = "v"
	bootsDir   = "g"
)

// Config configures the libvirt driver.
type Config struct {
	// URI names an existing libvirtd. Empty means a private one.
	URI string
	// User runs the private libvirtd when this process is root; see GuestUser.
	User string
	// RuntimeDir is this user's, and others may pass through it.
	RuntimeDir string
	// Owner sets this driver's domains apart from all others, over restarts.
	Owner  string
	Ledger *proc.Ledger
	Logger *slog.Logger
	// Monitor replaces a private libvirtd that is frozen, and reports another.
	Monitor *watchdog.Monitor
}

// Libvirt runs guests as transient QEMU domains.
type Libvirt struct {
	config   Config
	daemon   *daemon // nil with an existing libvirtd
	endpoint endpoint
	watch    *watchdog.Watch // over libvirtd
	emulator string
	virtType string
	qemuUID  uint32
}

// Open opens the driver that config.URI calls for.
func Open(ctx context.Context, config Config) (Driver, error) {
	if IsXen(config.URI) {
		return OpenXen(ctx, config)
	}
	return OpenLibvirt(ctx, config)
}

// OpenLibvirt connects to libvirtd, or starts one, and ends the guests that an
// earlier driver of the same owner has left.
func OpenLibvirt(ctx context.Context, config Config) (*Libvirt, error) {
	l := &Libvirt{config: config}
	var err error
	if l.emulator, err = qemuProgram.Find(); err != nil {
		return nil, err
	}
	if err := proc.AdoptOrphans(); err != nil {
		return nil, err
	}
	home := filepath.Join(config.RuntimeDir, daemonHome)
	if err := errors.Join(clearHome(home), os.RemoveAll(l.bootsDir())); err != nil {
		return nil, fmt.Errorf("clear up after the last launcher: %w", err)
	}
	if config.URI == "" {
		if l.daemon, err = startDaemon(ctx, home, config); err != nil {
			return nil, err
		}
		l.endpoint, l.qemuUID = l.daemon.endpoint(), l.daemon.uid()
	} else if err := l.join(ctx); err != nil {
		return nil, err
	}
	l.watchLibvirtd()
	if err = l.chooseVirtType(ctx); err == nil {
		err = makePassable(l.bootsDir())
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// join takes up an existing libvirtd.
func (l *Libvirt) join(ctx context.Context) (err error) {
	if l.endpoint, err = parseEndpoint(l.config.URI); err != nil {
		return err
	}
	conn, err := l.endpoint.dialOnce()
	if err != nil {
		return err
	}
	defer conn.Close()
	daemon, err := peer(conn)
	if err != nil {
		return err
	}
	l.qemuUID = daemon.Uid
	return l.endpoint.repeat(ctx, func(client *libvirt.Libvirt) error {
		if l.endpoint.uri == libvirt.QEMUSystem {
			capabilities, err := client.ConnectGetCapabilities()
			if err != nil {
				return err
			}
			if l.qemuUID, err = systemQEMUUser(capabilities); err != nil {
				return err
			}
		}
		return l.destroyOwnDomains(client)
	})
}

// systemQEMUUser returns whom a privileged libvirtd runs QEMU as.
func systemQEMUUser(capabilities string) (uid uint32, err error) {
	var caps libvirtxml.Caps
	if err := caps.Unmarshal(capabilities); err != nil {
		return 0, fmt.Errorf("read libvirt's capabilities: %w", err)
	}
	for _, model := range caps.Host.SecModel {
		if model.Name == "dac" && len(model.Labels) > 0 {
			_, err := fmt.Sscanf(model.Labels[0].Value, "+%d:", &uid)
			return uid, err
		}
	}
	return 0, errors.New("libvirtd does not say which user runs QEMU")
}

func (l *Libvirt) destroyOwnDomains(client *libvirt.Libvirt) error {
	domains, _, err := client.ConnectListAllDomains(1, libvirt.ConnectListDomainsActive)
	for _, d := range domains {
		if err == nil && strings.HasPrefix(d.Name, l.namePrefix()) {
			err = destroyDomain(client, d.Name)
		}
	}
	return err
}

// destroyDomain succeeds if the domain does not run afterwards.
func destroyDomain(client *libvirt.Libvirt, name string) error {
	d, err := client.DomainLookupByName(name)
	if err == nil {
		err = client.DomainDestroy(d)
	}
	if libvirt.IsNotFound(err) || isLibvirtError(err, libvirt.ErrOperationInvalid) {
		return nil
	}
	return err
}

// chooseVirtType asks libvirtd, which alone knows if its QEMU may use KVM.
func (l *Libvirt) chooseVirtType(ctx context.Context) error {
	var err error
	for _, l.virtType = range []string{virtKVM, virtTCG} {
		if l.virtType == virtKVM && !kvm.Present() {
			continue
		}
		virtType := l.virtType
		err = l.endpoint.repeat(ctx, func(client *libvirt.Libvirt) error {
			_, err := client.ConnectGetDomainCapabilities(libvirt.OptString{l.emulator},
				libvirt.OptString{guestArch}, libvirt.OptString{guestMachine}, libvirt.OptString{virtType}, 0)
			return err
		})
		if _, refused := errors.AsType[libvirt.Error](err); !refused {
			return err
		}
	}
	return apparmor.Explain(wire.Errorf(wire.Failed, "libvirtd cannot run %s as a %s: %v", l.emulator, guestMachine, err).
		WithHint("%s", distro.InstallHint(distro.QEMU)))
}

// Name implements Driver.
func (l *Libvirt) Name() string {
	if l.virtType == virtKVM {
		return "kvm"
	}
	return "qemu"
}

// Close implements Driver.
func (l *Libvirt) Close() error {
	l.watch.Stop()
	err := removeRuntimeFolder(l.bootsDir())
	if l.daemon != nil {
		err = errors.Join(err, l.daemon.close())
	}
	return err
}

func (l *Libvirt) namePrefix() string { return "capsule-" + l.config.Owner + "-" }

func (l *Libvirt) bootsDir() string { return filepath.Join(l.config.RuntimeDir, bootsDir) }

// makePassable makes a folder that QEMU's user can pass through and not change,
// whatever the umask.
func makePassable(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	return os.Chmod(dir, 0o711)
}
