package fleet

import (
	"context"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"log/slog"
	"maps"
	mathrand "math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"capsule.example/capsule/internal/etcdtest"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(3 * time.Minute); !holds(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

// freeAddress is on a loopback address of its own, so that nothing else takes the port.
func freeAddress() string {
	listener := must(net.Listen("tcp", fmt.Sprintf("127.%d.%d.1:0", 1+mathrand.N(250), mathrand.N(250))))
	defer listener.Close()
	return listener.Addr().String()
}

// testHost is a Directory with the capsules that it publishes.
type testHost struct {
	*Directory
	stop func()

	guard    sync.Mutex
	capsules map[hubapi.Ref]bool
}

func (h *testHost) Load() (hubapi.Load, error) {
	held, err := h.Held()
	return hubapi.Load{Capsules: len(held)}, err
}

func (h *testHost) Held() ([]hubapi.Ref, error) {
	h.guard.Lock()
	defer h.guard.Unlock()
	return slices.Collect(maps.Keys(h.capsules)), nil
}

func (h *testHost) Holds(ref hubapi.Ref) (bool, error) {
	h.guard.Lock()
	defer h.guard.Unlock()
	return h.capsules[ref], nil
}

func (h *testHost) set(ref hubapi.Ref, held bool) {
	h.guard.Lock()
	if h.capsules[ref] = held; !held {
		delete(h.capsules, ref)
	}
	h.guard.Unlock()
	h.Changed(ref)
}

func join(t *testing.T, config Config, machine, admitter ed25519.PrivateKey, held ...hubapi.Ref) *testHost {
	config.Papers, config.Operators = Issue(machine, admitter, registration), operators
	h := &testHost{Directory: must(New(config, hub, slog.New(slog.DiscardHandler))), capsules: map[hubapi.Ref]bool{}}
	for _, ref := range held {
		h.capsules[ref] = true
	}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { h.Run(ctx, h) })
	h.stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(h.stop)
	return h
}

func TestTheDirectoryFollowsItsHosts(t *testing.T) {
	t.Parallel()
	address := freeAddress()
	etcd := &etcdtest.Member{Client: "http://" + address, Peer: "http://" + freeAddress()}
	etcdtest.Start(t, etcd)
	client := must(clientv3.New(clientv3.Config{Endpoints: []string{address}, Logger: zap.NewNop()}))
	defer client.Close()
	held := make([]hubapi.Ref, 10_000)
	for i := range held {
		held[i].ID = wire.NewID()
	}
	config := Config{Endpoints: []string{address}}
	east, west := join(t, config, machine, operator, held...), join(t, config, seeded(9), operator)
	join(t, config, forger, forger, held[0])

	awaitClaims := func(count int) {
		t.Helper()
		eventually(t, fmt.Sprint("east had ", count, " claims"), func() bool {
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
			defer cancel()
			got, err := client.Get(ctx, east.keys.claims(registration.Machine), clientv3.WithPrefix(), clientv3.WithCountOnly())
			return err == nil && got.Count == int64(count)
		})
	}
	awaitClaimants := func(ref hubapi.Ref, count int) {
		t.Helper()
		eventually(t, fmt.Sprint("a capsule had ", count, " claimants"), func() bool {
			got, err := west.Lookup(t.Context(), ref)
			return err == nil && len(got) == count && (count == 0 || got[0].Machine == registration.Machine)
		})
	}
	awaitEast := func(alive bool) {
		t.Helper()
		eventually(t, fmt.Sprint("west saw east alone, alive: ", alive), func() bool {
			view := west.View(hubapi.Load{})
			return view.Stale == "" && view.Ignored == 1 && len(view.Members) == 2 && view.Members[1].Alive == alive
		})
	}
	awaitEast(true)
	awaitClaims(len(held))
	awaitClaimants(held[0], 1)
	arrival := hubapi.Ref{ID: wire.NewID()}
	east.set(arrival, true)
	east.set(held[0], false)
	awaitClaimants(arrival, 1)
	awaitClaimants(held[0], 0)

	etcd.Wipe()
	eventually(t, "west missed etcd", func() bool { return west.View(hubapi.Load{}).Stale != "" })
	if view := west.View(hubapi.Load{}); len(view.Members) != 2 {
		t.Errorf("without etcd, west has forgotten east: %+v", view)
	}
	etcd.Revive()
	awaitClaims(len(held))
	awaitEast(true)

	east.stop()
	awaitEast(false)
	awaitClaimants(arrival, 1)
	join(t, config, machine, operator, held[:3]...)
	awaitClaims(3)
	awaitClaimants(held[0], 1)
}

// selfSigned is its own CA, for a server at ip and for its clients.
func selfSigned(ip string) *TLS {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.ParseIP(ip)}, IsCA: true, BasicConstraintsValid: true,
	}
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))})
	return &TLS{certificate, certificate, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})}
}

func TestTLSIsCheckedBothWays(t *testing.T) {
	t.Parallel()
	address, dir := freeAddress(), t.TempDir()
	ip, _, _ := strings.Cut(address, ":")
	good, certificate, key := selfSigned(ip), filepath.Join(dir, "certificate"), filepath.Join(dir, "key")
	must(0, os.WriteFile(certificate, good.Certificate, 0o600))
	must(0, os.WriteFile(key, good.Key, 0o600))
	etcdtest.Start(t, &etcdtest.Member{
		Client: "https://" + address, Peer: "http://" + freeAddress(),
		Flags: []string{"--cert-file", certificate, "--key-file", key, "--client-cert-auth", "--trusted-ca-file", certificate},
	})
	joined := join(t, Config{Endpoints: []string{address}, TLS: good}, machine, operator)
	eventually(t, "the host joined", func() bool { return joined.View(hubapi.Load{}).Stale == "" })
	refused := map[string]*testHost{
		"no certificate": join(t, Config{Endpoints: []string{address}, TLS: &TLS{CA: good.CA}}, seeded(8), operator),
		"another CA":     join(t, Config{Endpoints: []string{address}, TLS: &TLS{selfSigned(ip).CA, good.Certificate, good.Key}}, seeded(9), operator),
	}
	for name, h := range refused {
		eventually(t, "the host with "+name+" tried", func() bool { return h.View(hubapi.Load{}).Stale != errNotYet.Error() })
		if view := h.View(hubapi.Load{}); view.Stale == "" {
			t.Errorf("the host with %s joined", name)
		}
	}
	eventually(t, "the cause was named", func() bool { return strings.Contains(refused["another CA"].View(hubapi.Load{}).Stale, "x509") })
}
