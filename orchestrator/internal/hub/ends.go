package hub

import (
	"context"
	"errors"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// sender is the source of a transfer, and notes how far it has come.
type sender struct {
	*guest
	accepted, asked bool
	// commit is set once the source itself has said that it committed.
	commit *wire.Link
}

func (s *sender) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	if op == string(wire.OpDecide) && s.accepted && !s.asked {
		s.asked = true
		s.hub.locked(func() { s.deciding++ })
	}
	answer, err := woken{s.guest}.Do(ctx, op, body)
	s.accepted = s.accepted || op == string(wire.OpAccept) && err == nil
	if op == string(wire.OpDecide) && err == nil {
		s.commit, err = commitIn(answer)
	}
	return answer, err
}

// commitIn returns nil for an abort.
func commitIn(answer []byte) (*wire.Link, error) {
	signed, err := wire.Decode[wire.Signed[wire.Decision]](answer)
	if err != nil {
		return nil, err
	}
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

func (s *sender) decided() {
	if s.asked {
		s.hub.locked(func() { s.deciding-- })
	}
}

// checkedTarget takes a commit as delivered only on the signature of the guest
// that it names. Anyone on the way could send the rest, and the decision would
// be destroyed while that guest still waits for it.
type checkedTarget struct {
	wire.Peer
	source *sender
}

func (c checkedTarget) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	answer, err := c.Peer.Do(ctx, op, body)
	commit := c.source.commit
	if err != nil || op != string(wire.OpConclude) || commit == nil {
		return answer, err
	}
	if signed, err := wire.Decode[wire.Signed[wire.Concluded]](answer); err == nil {
		if concluded, err := signed.Open(commit.Guest); err == nil && concluded.Transfer == commit.Transfer {
			return answer, nil
		}
	}
	return nil, wire.Errorf(wire.Untrusted, "the answer to the commit is not the attested target's")
}

// remoteTarget is a target at another hub. It redials after a broken connection.
type remoteTarget struct {
	hub    *Hub
	target hubapi.Target
	stream *hosting.Stream
}

func (r *remoteTarget) Do(ctx context.Context, op string, body []byte) (answer []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if r.stream == nil {
		if r.stream, err = hubapi.OpenTarget(ctx, r.hub.dialPeer, r.target); err != nil {
			return nil, err
		}
	}
	answer, err = r.stream.Do(ctx, op, body)
	if _, refused := errors.AsType[*wire.Error](err); err != nil && !refused {
		r.close()
		return nil, wire.Errorf(wire.Unavailable, "lost the connection to the host at %q", r.target.Host.Address)
	}
	return answer, err
}

func (r *remoteTarget) close() {
	if r.stream != nil {
		r.stream.Close()
		r.stream = nil
	}
}
