package hub

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/runtime/wire"
)

// Launcher is what a hub asks of its launcher. control.Client is the real one.
type Launcher interface {
	PutImage(ctx context.Context, file []byte) (wire.Digest, error)
	HasImage(ctx context.Context, measurement wire.Digest) (bool, error)
	GetImage(ctx context.Context, measurement wire.Digest) ([]byte, error)
	Create(ctx context.Context, measurement wire.Digest, memoryMiB int) (wire.ID, error)
	Resize(ctx context.Context, id wire.ID, memoryMiB int) error
	Start(ctx context.Context, id wire.ID) error
	Stop(ctx context.Context, id wire.ID) error
	Destroy(ctx context.Context, id wire.ID) error
	Info(ctx context.Context, id wire.ID) (control.Info, error)
	List(ctx context.Context) ([]wire.ID, error)
	Logs(ctx context.Context, id wire.ID) (string, error)
	Dial(ctx context.Context, id wire.ID, port uint32) (net.Conn, error)
}

// Config configures a Hub.
type Config struct {
	// Dir is open already, so the hub needs no right to the path that leads to it.
	Dir      *os.Root
	Launcher Launcher
	Watchdog Watchdog

	// Key is the hub's own, and Certificate the machine's word for it.
	Key         ed25519.PrivateKey
	Certificate wire.Signed[hubapi.HubCertificate]
	Release     string
	Driver      string

	// Standing says what the operator lets a key do.
	Standing func(context.Context, wire.Key) (Standing, error)
	// Allowed lists the addresses that may be dialled though they are not public.
	Allowed []netip.Prefix
	Limits  Limits
	// ImageSigners, unless empty, lists the keys of which one must have signed an image.
	ImageSigners []wire.Key
	// Directory is nil outside a fleet.
	Directory Directory

	// Dial and Resolve default to the system's. Dial only ever gets an IP address.
	Dial    hubapi.Dialer
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	Logger  *slog.Logger
}

// Standing is what a key may do at a host, beside managing its own capsules.
type Standing struct {
	Operator  bool `cbor:"1,keyasint,omitempty"`
	Installer bool `cbor:"2,keyasint,omitempty"`
	// Capsules is an installer's quota, or 0 for none.
	Capsules int `cbor:"3,keyasint,omitempty"`
}

// Limits are those that an operator sets.
type Limits struct {
	// MemoryMiB bounds the memory of all running guests, and GuestMiB that of one.
	MemoryMiB, GuestMiB int
	// DiskBytes bounds the sealed state of one capsule.
	DiskBytes int64
	// Idle is how long a guest runs without an allowed call.
	Idle time.Duration
	// Pool is the number of blank guests kept for each recently used image.
	Pool int
}

// Limits that are the same on every host. docs/hosts.md lists them.
const (
	defaultGuestMiB = 32
	maxName         = 253
	maxEgress       = 64
	maxAddress      = 260
	maxBlobs        = 64

	maxConnections       = 4096
	maxStrangers         = 128 // control and transfer connections of those who may not install
	maxSessions          = 80  // of one capsule; a guest serves 48 at once, and its listener takes 96
	maxGuestConnections  = 64
	maxEgressConnections = 2048

	maxUnfinished       = 256 // blank and prepared instances of one key
	maxPendingTransfers = 64  // of one capsule
	maxImagesPerKey     = 64
	maxImageBuffers     = 2 * maxKeyImageBuffers
	maxKeyImageBuffers  = image.MaxSize // bytes of the images on their way from or to one key
	maxDownloads        = 8             // snapshots of one capsule
	maxPermits          = 1024
	maxPoolKinds        = 4
	maxRestarts         = 8
)

const (
	openingTimeout = 10 * time.Second
	frameTimeout   = time.Minute
	// quietTimeout ends a connection on which nothing has moved.
	quietTimeout = 10 * time.Minute
	dialTimeout  = 15 * time.Second
	// askTimeout bounds one request to a guest or another hub.
	askTimeout   = time.Minute
	wakeTimeout  = 150 * time.Second
	roomTimeout  = time.Minute
	carryTimeout = 10 * time.Minute
)

// pace is the schedule of a hub's background work. Tests quicken it.
type pace struct {
	tick time.Duration
	// probation is how long a woken guest gets to see its first allowed call.
	probation time.Duration
	// unused is how long a blank instance is kept.
	unused time.Duration
	// grace lets a guest that has moved say so to its waiting callers.
	grace time.Duration
}

var usualPace = pace{tick: time.Second, probation: 30 * time.Second, unused: 10 * time.Minute, grace: 2 * time.Second}

// backOff doubles first for each failure after the first, up to longest.
func backOff(failures int, first, longest time.Duration) time.Duration {
	return min(first<<min(max(failures-1, 0), 20), longest)
}
