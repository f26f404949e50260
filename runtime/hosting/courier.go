package hosting

import (
	"context"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const (
	// pullInterval paces a courier whose source waits for calls to end.
	pullInterval = 5 * time.Millisecond
	// giveUpTimeout bounds the clean-up after a transfer's own time ran out.
	giveUpTimeout = 15 * time.Second
)

// Outcome is how far a transfer has come. Until it is Delivered, both guests
// must be kept and Finish called again.
type Outcome struct {
	Decided, Committed, Delivered bool
}

// Carry relays a transfer that source has begun. The courier is trusted for
// nothing. On an error the transfer is given up if it still can be.
func Carry(ctx context.Context, source, target wire.Peer, hello wire.Hello) (Outcome, error) {
	prepared, err := prepare(ctx, source, target, hello)
	if err == nil {
		return decide(ctx, source, target, wire.Decide{Transfer: hello.Transfer, Prepared: prepared})
	}
	// The source must resume its calls even if ctx has ended.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), giveUpTimeout)
	defer cancel()
	outcome, _ := Finish(ctx, source, target, hello.Transfer)
	if outcome.Committed && outcome.Delivered {
		return outcome, nil
	}
	return outcome, err
}

// Finish delivers the source's decision on an interrupted transfer, which is to
// abort unless it had committed. It can be repeated.
func Finish(ctx context.Context, source, target wire.Peer, transfer wire.ID) (Outcome, error) {
	return decide(ctx, source, target, wire.Decide{Transfer: transfer})
}

func prepare(ctx context.Context, source, target wire.Peer, hello wire.Hello) (*wire.Signed[wire.Prepared], error) {
	offer, err := wire.OpOffer.Do(ctx, target, hello)
	if err != nil {
		return nil, err
	}
	parcel, err := wire.OpAccept.Do(ctx, source, wire.Accept{Transfer: hello.Transfer, Offer: offer})
	for index := uint64(1); err == nil; index++ {
		var prepared *wire.Signed[wire.Prepared]
		if prepared, err = wire.OpReceive.Do(ctx, target, parcel); err != nil || prepared != nil {
			return prepared, err
		}
		parcel, err = pull(ctx, source, wire.Parcel{Transfer: hello.Transfer, Index: index})
	}
	return nil, err
}

func pull(ctx context.Context, source wire.Peer, wanted wire.Parcel) (wire.Parcel, error) {
	for {
		parcel, err := wire.OpPull.Do(ctx, source, wanted)
		if err != nil || len(parcel.Sealed) > 0 {
			return parcel, err
		}
		select {
		case <-ctx.Done():
			return parcel, ctx.Err()
		case <-time.After(pullInterval):
		}
	}
}

func decide(ctx context.Context, source, target wire.Peer, question wire.Decide) (Outcome, error) {
	signed, err := wire.OpDecide.Do(ctx, source, question)
	if err != nil {
		return Outcome{}, err
	}
	decision, err := signed.Unverified()
	if err != nil {
		return Outcome{}, err
	}
	concluded, err := wire.OpConclude.Do(ctx, target, signed)
	if err != nil {
		return Outcome{Decided: true, Committed: decision.Link != nil}, err
	}
	// The target's word counts: a source that was let forget a commit says abort.
	outcome := Outcome{Decided: true, Committed: concluded != nil, Delivered: true}
	if concluded != nil {
		// A commit that is not forgotten only takes a little room.
		_, _ = wire.OpForget.Do(ctx, source, *concluded)
	} else if question.Prepared != nil {
		return outcome, wire.Errorf(wire.Unavailable, "the capsule gave the transfer up, since it was interrupted").WithHint("run the command again")
	}
	return outcome, nil
}
