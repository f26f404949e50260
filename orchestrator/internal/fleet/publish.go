package fleet

import (
	"context"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"capsule.example/capsule/internal/hubapi"
)

// Changed notes that a capsule may have arrived or left. It does not wait.
func (d *Directory) Changed(capsule hubapi.Ref) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.changed == nil {
		return
	}
	d.changed[capsule] = true
	select {
	case d.news <- struct{}{}:
	default:
	}
}

func (d *Directory) swapChanged(next map[hubapi.Ref]bool) (before map[hubapi.Ref]bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	before, d.changed = d.changed, next
	return before
}

// publish makes this host's claims match its capsules, and keeps them so until
// it fails. Each host writes only under its own key, so none waits for another.
func (d *Directory) publish(ctx context.Context, client *clientv3.Client, host Host) error {
	d.swapChanged(map[hubapi.Ref]bool{})
	defer d.swapChanged(nil)
	if err := d.reconcile(ctx, client, host); err != nil {
		return err
	}
	for {
		select {
		case <-d.news:
		case <-ctx.Done():
			return ctx.Err()
		}
		var ops []clientv3.Op
		for capsule := range d.swapChanged(map[hubapi.Ref]bool{}) {
			held, err := host.Holds(capsule)
			if err != nil {
				return err
			}
			if key := d.keys.claim(d.self.Machine, capsule); held {
				ops = append(ops, clientv3.OpPut(key, ""))
			} else {
				ops = append(ops, clientv3.OpDelete(key))
			}
		}
		if err := commit(ctx, client, ops); err != nil {
			return err
		}
	}
}

// reconcile writes only the differences, so an unchanged host writes nothing.
func (d *Directory) reconcile(ctx context.Context, client *clientv3.Client, host Host) error {
	const pageSize = 2048
	held, err := host.Held()
	if err != nil {
		return err
	}
	missing := make(map[string]bool, len(held))
	for _, capsule := range held {
		missing[d.keys.claim(d.self.Machine, capsule)] = true
	}
	prefix := d.keys.claims(d.self.Machine)
	for from, more := prefix, true; more; {
		asking, cancel := context.WithTimeout(ctx, 2*requestTimeout)
		page, err := client.Get(asking, from, clientv3.WithRange(clientv3.GetPrefixRangeEnd(prefix)), clientv3.WithKeysOnly(), clientv3.WithLimit(pageSize))
		cancel()
		if err != nil {
			return err
		}
		var strays []clientv3.Op
		for _, kv := range page.Kvs {
			key := string(kv.GetKey())
			if !missing[key] {
				strays = append(strays, clientv3.OpDelete(key))
			}
			delete(missing, key)
			from = key + "\x00"
		}
		if err := commit(ctx, client, strays); err != nil {
			return err
		}
		more = page.More && len(page.Kvs) > 0
	}
	var puts []clientv3.Op
	for key := range missing {
		puts = append(puts, clientv3.OpPut(key, ""))
	}
	return commit(ctx, client, puts)
}

func commit(ctx context.Context, client *clientv3.Client, ops []clientv3.Op) error {
	for batch := range slices.Chunk(ops, maxTxn) {
		ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
		_, err := client.Txn(ctx).Then(batch...).Commit()
		cancel()
		if err != nil {
			return err
		}
	}
	return nil
}
