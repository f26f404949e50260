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
}

func (s *sender) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	if op == string(wire.OpDecide) && s.accepted && !s.asked {
		s.asked = true
		s.hub.locked(func() { s.deciding++ })
	}
	if op == string(wire.OpDecide) && s.accepted {
		s.blobs.leaving.Add(1)
		defer s.blobs.leaving.Add(-1)
	}
	answer, err := woken{s.guest}.Do(ctx, op, body)
	s.accepted = s.accepted || op == string(wire.OpAccept) && err == nil
	return answer, err
}

func (s *sender) decided() {
	if s.asked {
		s.hub.locked(func() { s.deciding-- })
	}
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
