package session

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"capsule.example/capsule/runtime/wire"
)

// send queues a request that the guest will judge with exactly these statements.
// On an error the request was not sent.
func (s *Session) send(ctx context.Context, statements [][]byte, op string, body []byte) (*request, error) {
	if err := s.acquire(ctx, s.turn); err != nil {
		return nil, err
	}
	defer func() { <-s.turn }()
	if s.unsure || !slices.EqualFunc(s.presented, statements, bytes.Equal) {
		if err := s.present(ctx, statements); err != nil {
			return nil, err
		}
	}
	return s.enqueue(ctx, op, body)
}

func (s *Session) present(ctx context.Context, statements [][]byte) error {
	if len(statements) > wire.MaxStatements {
		return wire.Errorf(wire.Limit, "a call takes at most %d statements, not %d", wire.MaxStatements, len(statements))
	}
	r, err := s.enqueue(ctx, string(wire.OpPresent), wire.Encode(append([][]byte{}, statements...)))
	if err != nil {
		return err
	}
	s.unsure = true
	if _, err := s.wait(ctx, r); err != nil {
		if lost, ok := errors.AsType[*NoAnswerError](err); ok {
			return &NoAnswerError{Cause: lost.Cause}
		}
		return err
	}
	s.presented, s.unsure = nil, false
	for _, statement := range statements {
		s.presented = append(s.presented, bytes.Clone(statement))
	}
	return nil
}
