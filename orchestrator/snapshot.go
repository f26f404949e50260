package orchestrator

import (
	"bytes"
	"context"
	"io"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// Snapshot writes a capsule's newest sealed state to w.
func (o *Orchestrator) Snapshot(ctx context.Context, name string, actor Actor, w io.Writer) error {
	return o.withRight(ctx, name, actor, wire.RightSnapshot, func(c *hubapi.Control, ref hubapi.Ref) error { return c.Snapshot(ctx, ref, w) })
}

// Restored is what a restore did.
type Restored struct {
	Counter uint64 `json:"counter"`
	Rewound bool   `json:"rewound"`
	// GivenUp counts the commits after the snapshot.
	GivenUp uint64 `json:"given_up"`
}

// Restore puts back a capsule's newest snapshot or, with rewind and as the owner,
// the data of an older one.
func (o *Orchestrator) Restore(ctx context.Context, name string, actor Actor, snapshot io.Reader, rewind bool) (Restored, error) {
	record, err := o.findHosted(ctx, name)
	if err != nil {
		return Restored{}, err
	}
	key, err := o.Key(actor.Name)
	if err != nil {
		return Restored{}, err
	}
	if rewind && policies.KeyOf(key) != record.Owner {
		return Restored{}, wire.Errorf(wire.Denied, "only the owner may rewind").WithHint("add --as %s", record.OwnerName)
	}
	control, err := o.manage(ctx, record, actor, wire.RightSnapshot)
	if err != nil {
		return Restored{}, err
	}
	defer control.Close()
	var start bytes.Buffer
	file, err := hubapi.ReadSnapshot(io.TeeReader(snapshot, &start))
	if err != nil {
		return Restored{}, err
	}
	staged, err := control.Restore(ctx, hubapi.Restore{Capsule: refOf(record), KeepStale: rewind}, io.MultiReader(&start, snapshot))
	if err != nil || !staged.Verdict.Stale {
		return Restored{Counter: staged.Verdict.Counter}, err
	}
	// Closing frees the capsule too, but perhaps not before the next restore.
	defer control.Unstage(ctx) //nolint:errcheck // closing follows
	// The hub could stage another snapshot than hers, so the head comes from her file.
	receipt, err := amend(ctx, o, record, actor, wire.OpRewind, wire.Rewind{Head: file.Header.State.Head, Declaration: record.Declaration, Revoked: record.Revoked})
	return Restored{Counter: receipt.Counter, Rewound: true, GivenUp: receipt.GivenUp}, err
}
