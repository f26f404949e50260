package fleet

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// Run keeps host in the directory until ctx ends. It uses one endpoint at a time,
// and after any failure starts afresh with the next, so that a member of etcd
// that is cut off from the others is soon left.
func (d *Directory) Run(ctx context.Context, host Host) {
	const betweenAttempts = beatInterval / 2
	for turn := rand.N(len(d.config.Endpoints)); ; turn++ {
		endpoint := d.config.Endpoints[turn%len(d.config.Endpoints)]
		err := d.visit(ctx, endpoint, host)
		if ctx.Err() != nil {
			return
		}
		d.mu.Lock()
		if d.trouble == nil || d.trouble == errNotYet { //nolint:errorlint // it is never wrapped
			d.log.Warn("cannot use the fleet's directory, and will keep trying", "etcd", endpoint, "cause", err)
		}
		d.client, d.trouble = nil, wire.Errorf(wire.Unavailable, "etcd at %s: %.400v", endpoint, err)
		d.mu.Unlock()
		if pause(ctx, betweenAttempts) != nil {
			return
		}
	}
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// visit uses one endpoint until it fails.
func (d *Directory) visit(life context.Context, endpoint string, host Host) error {
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{endpoint}, TLS: d.tls, MaxCallRecvMsgSize: maxResponse, Logger: zap.NewNop()})
	if err != nil {
		return err
	}
	defer client.Close()
	if err := greet(life, client); err != nil {
		return err
	}
	defer func() {
		if life.Err() != nil {
			d.leave(client)
		}
	}()
	ctx, fail := context.WithCancelCause(clientv3.WithRequireLeader(life))
	var publisher sync.WaitGroup
	defer publisher.Wait()
	defer fail(nil)
	for first := true; ; first = false {
		registered, err := d.beat(ctx, client, host)
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			return err
		case first:
			d.log.Info("joined the fleet", "etcd", endpoint)
			publisher.Go(func() { fail(d.publish(ctx, client, host)) })
		case !registered:
			return errors.New("it had lost this host's entry") // and perhaps the claims
		}
		if err := pause(ctx, beatInterval); err != nil {
			return err
		}
	}
}

// greet fails with the cause, such as a refused certificate, where the client's
// own calls would wait for a connection and report only their deadline.
func greet(ctx context.Context, client *clientv3.Client) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	_, err := etcdserverpb.NewMaintenanceClient(client.ActiveConnection()).Status(ctx, &etcdserverpb.StatusRequest{})
	return err
}

// leave saves the others from waiting for the lease to run out.
func (d *Directory) leave(client *clientv3.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, _ = client.Revoke(ctx, d.lease)
}

// beat renews the lease, reads the hosts, and puts this one right. It reports
// whether the directory had an entry for it.
func (d *Directory) beat(ctx context.Context, client *clientv3.Client, host Host) (registered bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	load, err := host.Load()
	if err != nil {
		return false, err
	}
	if err := d.renew(ctx, client); err != nil {
		return false, err
	}
	listed, err := client.Get(ctx, d.keys.hosts(), clientv3.WithPrefix(), clientv3.WithLimit(2*maxHosts))
	if err != nil {
		return false, err
	}
	values, leases := map[string][]byte{}, map[string]clientv3.LeaseID{}
	for _, kv := range listed.Kvs[:min(len(listed.Kvs), 2*maxHosts)] {
		values[string(kv.GetKey())], leases[string(kv.GetKey())] = kv.GetValue(), clientv3.LeaseID(kv.GetLease())
	}
	mine, alive, want := d.keys.host(d.self.Machine), d.keys.alive(d.self.Machine), createEntry(d.config.Papers, d.hub, load)
	if !bytes.Equal(values[mine], want) || leases[alive] != d.lease {
		puts := []clientv3.Op{clientv3.OpPut(mine, string(want)), clientv3.OpPut(alive, "", clientv3.WithLease(d.lease))}
		if _, err := client.Txn(ctx).Then(puts...).Commit(); err != nil {
			return false, err
		}
	}
	others, ignored := d.judge(values)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.client, d.trouble, d.others, d.ignored = client, nil, others, ignored
	return values[mine] != nil, nil
}

func (d *Directory) renew(ctx context.Context, client *clientv3.Client) error {
	if d.lease != clientv3.NoLease {
		if _, err := client.KeepAliveOnce(ctx, d.lease); !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return err
		}
	}
	granted, err := client.Grant(ctx, leaseSeconds)
	if err == nil {
		d.lease = granted.ID
	}
	return err
}

// judge returns the other hosts that values prove, and counts those that they do not.
func (d *Directory) judge(values map[string][]byte) (others map[wire.Key]hubapi.Member, ignored int) {
	others, judged := map[wire.Key]hubapi.Member{}, map[string]*hubapi.Member{}
	for key, value := range values {
		if len(value) == 0 || key == d.keys.host(d.self.Machine) {
			continue
		}
		member, known := d.judged[string(value)]
		if !known {
			if proved, err := consumeEntry(value, d.self.Fleet, d.config.Operators); err == nil {
				member = &proved
			} else if ignored >= d.ignored { // only when there are more than before
				d.log.Warn("ignoring an entry of the fleet's directory", "key", key[:min(len(key), 200)], "cause", err)
			}
		}
		if judged[string(value)] = member; member == nil || key != d.keys.host(member.Machine) {
			ignored++
			continue
		}
		other := *member
		_, other.Alive = values[d.keys.alive(other.Machine)]
		others[other.Machine] = other
	}
	d.judged = judged
	return others, ignored
}
