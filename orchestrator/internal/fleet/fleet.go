// Package fleet keeps a host in its fleet's directory, which is in etcd.
// docs/fleet.md has the keys and formats.
//
// Nothing that etcd says is believed. A host counts only with signatures that
// etcd cannot make, and a claim to a capsule only says whom to ask first.
package fleet

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

const (
	maxHosts = 256
	// maxTxn is etcd's default for the operations of one transaction.
	maxTxn      = 128
	maxResponse = 8 << 20

	leaseSeconds   = 10
	beatInterval   = time.Second
	requestTimeout = 3 * time.Second
)

// Config says how a host joins. It holds no path, since a hub can read none.
type Config struct {
	// Endpoints are HOST:PORT.
	Endpoints []string
	// TLS is nil for plain TCP.
	TLS    *TLS
	Papers Papers
	// Operators are the keys whose admissions count.
	Operators []wire.Key
}

// TLS holds PEM. Without CA the system's roots count; the other two may be empty.
type TLS struct{ CA, Certificate, Key []byte }

func (t *TLS) config() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if len(t.CA) > 0 {
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(t.CA) {
			return nil, wire.Errorf(wire.Invalid, "the file of --etcd-ca holds no certificate in PEM")
		}
	}
	if len(t.Certificate) > 0 || len(t.Key) > 0 {
		pair, err := tls.X509KeyPair(t.Certificate, t.Key)
		if err != nil {
			return nil, wire.Errorf(wire.Invalid, "--etcd-cert and --etcd-key are not a pair in PEM: %v", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

// Host is what a Directory publishes.
type Host interface {
	Load() (hubapi.Load, error)
	// Held lists every capsule here.
	Held() ([]hubapi.Ref, error)
	Holds(hubapi.Ref) (bool, error)
}

// Directory is one host's access to the directory. Only Lookup waits for etcd.
type Directory struct {
	config Config
	tls    *tls.Config
	self   Registration
	hub    ed25519.PrivateKey
	keys   layout
	log    *slog.Logger
	// news wakes the publisher.
	news chan struct{}

	// These two belong to the goroutine of Run.
	lease clientv3.LeaseID
	// judged saves checking an entry, and complaining of it, at every beat.
	judged map[string]*hubapi.Member

	mu sync.Mutex
	// client is nil while trouble is set.
	client  *clientv3.Client
	trouble error
	others  map[wire.Key]hubapi.Member
	ignored int
	// changed is nil while nothing is being published.
	changed map[hubapi.Ref]bool
}

// New connects to nothing. Hub is the key that the papers name.
func New(config Config, hub ed25519.PrivateKey, log *slog.Logger) (*Directory, error) {
	self, err := config.Papers.Registration.Unverified()
	if err != nil {
		return nil, err
	}
	d := &Directory{
		config: config, self: self, hub: hub, keys: layout(self.Fleet), log: log,
		news: make(chan struct{}, 1), trouble: errNotYet,
	}
	if config.TLS != nil {
		d.tls, err = config.TLS.config()
	}
	return d, err
}

var errNotYet = wire.Errorf(wire.Unavailable, "etcd has not answered yet")

// View returns the fleet as last seen, with this host first.
func (d *Directory) View(load hubapi.Load) hubapi.Fleet {
	d.mu.Lock()
	defer d.mu.Unlock()
	self := d.self.member(load)
	self.Alive = true
	others := slices.SortedFunc(maps.Values(d.others), func(a, b hubapi.Member) int { return strings.Compare(a.Address, b.Address) })
	view := hubapi.Fleet{Members: append([]hubapi.Member{self}, others...), Ignored: d.ignored}
	if d.trouble != nil {
		view.Stale = d.trouble.Error()
	}
	return view
}

// Capacity is how many capsules this host takes.
func (d *Directory) Capacity() int { return d.self.Capacity }

// Lookup returns the other members that claim a capsule. It needs no quorum.
func (d *Directory) Lookup(ctx context.Context, capsule hubapi.Ref) (claimants []hubapi.Member, err error) {
	d.mu.Lock()
	client, trouble, others := d.client, d.trouble, slices.Collect(maps.Values(d.others))
	d.mu.Unlock()
	if client == nil {
		return nil, wire.Errorf(wire.Unavailable, "%v", trouble)
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	for members := range slices.Chunk(others, maxTxn) {
		gets := make([]clientv3.Op, len(members))
		for i, member := range members {
			gets[i] = clientv3.OpGet(d.keys.claim(member.Machine, capsule), clientv3.WithSerializable(), clientv3.WithCountOnly())
		}
		answer, err := client.Txn(ctx).Then(gets...).Commit()
		if err != nil {
			return nil, wire.Errorf(wire.Unavailable, "etcd: %.200v", err)
		}
		for i, response := range answer.Responses[:min(len(answer.Responses), len(members))] {
			if response.GetResponseRange().GetCount() > 0 {
				claimants = append(claimants, members[i])
			}
		}
	}
	return claimants, nil
}
