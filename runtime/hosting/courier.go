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
	// Link is the source's own word that it committed. A source that has been let
	// forget a commit says abort, so in a repeat only the target's word may be left.
	// That cannot be verified, and nothing may be removed on the strength of it.
	Link *wire.Link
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
	link, err := LinkOf(signed)
	if err != nil {
		return Outcome{}, err
	}
	outcome := Outcome{Decided: true, Committed: link != nil, Link: link}
	concluded, err := wire.OpConclude.Do(ctx, target, signed)
	switch {
	case err != nil:
		return outcome, err
	case link == nil && question.Prepared != nil:
		outcome.Delivered = true
		return outcome, wire.Errorf(wire.Unavailable, "the capsule gave the transfer up, since it was interrupted").WithHint("run the command again")
	case link == nil:
		return Outcome{Decided: true, Committed: concluded != nil, Delivered: true}, nil
	case !concludes(concluded, *link):
		// Anyone on the way could send it, and the decision would be dropped while the target waits for it.
		return outcome, wire.Errorf(wire.Untrusted, "the answer to the commit is not the attested target's")
	}
	// A commit that is not forgotten only takes a little room.
	_, _ = wire.OpForget.Do(ctx, source, *concluded)
	outcome.Delivered = true
	return outcome, nil
}

func concludes(signed *wire.Signed[wire.Concluded], link wire.Link) bool {
	if signed == nil {
		return false
	}
	concluded, err := signed.Open(link.Guest)
	return err == nil && concluded.Transfer == link.Transfer
}

// LinkOf reads a decision that comes from the source itself. It gives nil for an abort.
func LinkOf(signed wire.Signed[wire.Decision]) (*wire.Link, error) {
	decision, err := signed.Unverified()
	if err != nil || decision.Link == nil {
		return nil, err
	}
	link, err := decision.Link.Unverified()
	if err != nil {
		return nil, err
	}
	return &link, nil
}
