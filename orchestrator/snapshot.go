package orchestrator

import (
	"bytes"
	"context"
	"io"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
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
	// Lost names what a rewind without the newest state could not keep.
	Lost []string `json:"lost,omitempty"`
}

// RestoreOptions are the owner's choices for a snapshot that is not the newest.
type RestoreOptions struct {
	Rewind bool
	// AcceptLoss lets a rewind go on if the host does not produce the newest state.
	AcceptLoss bool
}

// Restore puts back a capsule's newest snapshot or, with Rewind and as the owner,
// the data of an older one.
func (o *Orchestrator) Restore(ctx context.Context, name string, actor Actor, snapshot io.Reader, options RestoreOptions) (Restored, error) {
	record, err := o.findHosted(ctx, name)
	if err != nil {
		return Restored{}, err
	}
	key, err := o.Key(actor.Name)
	if err != nil {
		return Restored{}, err
	}
	if options.Rewind && policies.KeyOf(key) != record.Owner {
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
	staged, err := control.Restore(ctx, hubapi.Restore{Capsule: refOf(record), KeepStale: options.Rewind}, io.MultiReader(&start, snapshot))
	if err != nil || !staged.Verdict.Stale {
		return Restored{Counter: staged.Verdict.Counter}, err
	}
	// Closing frees the capsule too, but perhaps not before the next restore.
	defer control.Unstage(ctx) //nolint:errcheck // closing follows
	// The hub could stage another snapshot than hers, so the head comes from her file.
	return o.rewind(ctx, record, actor, file.Header.State.Head, options.AcceptLoss)
}

func (o *Orchestrator) rewind(ctx context.Context, record records.Record, actor Actor, head []byte, acceptLoss bool) (Restored, error) {
	g, err := o.open(ctx, record, actor)
	if err != nil {
		return Restored{}, err
	}
	defer g.close()
	request := wire.Rewind{Head: head, Revoked: record.Revoked, AcceptLoss: acceptLoss}
	if acceptLoss {
		if err := o.checkMachine(ctx, record, g); err != nil {
			return Restored{}, err
		}
		// The first release's images know no flag, and cannot lose state without this.
		request.Declaration = record.Declaration
	}
	receipt, err := receiptOf(ctx, g, wire.OpRewind, request)
	switch {
	case g.Current():
	case err == nil && acceptLoss:
		receipt.Lost = []string{"perhaps log entries, call ids and shares (its image is too old to say)"}
	case wire.CodeOf(err) == wire.Invalid && !acceptLoss:
		err = wire.Errorf(wire.Untrusted, "the host does not produce the newest state, so a rewind would lose the log entries, call ids and shares since the snapshot").
			WithHint("have the host's operator put the newest state back; if it is gone for good, add --accept-loss")
	}
	return Restored{Counter: receipt.Counter, Rewound: true, GivenUp: receipt.GivenUp, Lost: receipt.Lost}, err
}
