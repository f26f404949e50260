package session

import (
	"context"
	"slices"

	"capsule.example/capsule/runtime/wire"
)

// Step is one call of a sequence, or with Err one that could not be made.
type Step struct {
	Call Call
	Err  error
}

// Ordered makes the calls from steps, pipelined, so that they take effect in
// order also across lost connections and moves. It gives report one outcome for
// each, in order. It returns when steps is closed, report fails or ctx ends; the
// calls then under way are still reported, unless report failed.
func (c *Conn) Ordered(ctx context.Context, steps <-chan Step, report func(result []byte, err error) error) error {
	q := &sequence{conn: c, retry: backoff{conn: c}}
	for steps != nil || len(q.calls) > 0 {
		if ctx.Err() != nil {
			steps = nil
		}
		if len(q.calls) > 0 && q.calls[0].settled {
			if err := report(q.calls[0].result, q.calls[0].err); err != nil {
				return err
			}
			q.calls, q.retry = slices.Delete(q.calls, 0, 1), backoff{conn: c}
			continue
		}
		if q.fill(ctx); len(q.calls) > 0 && q.calls[0].request == nil {
			q.recover(ctx)
			continue
		}
		var answered <-chan struct{}
		if len(q.calls) > 0 {
			answered = q.calls[0].request.done
		}
		next := steps
		if len(q.calls) == maxInFlight {
			next = nil
		}
		select {
		case step, more := <-next:
			if !more {
				steps = nil
			} else if step.Err != nil {
				q.calls = append(q.calls, &pending{settled: true, err: step.Err})
			} else {
				q.calls = append(q.calls, c.prepare(step.Call, true))
			}
		case <-answered:
			if q.calls[0].receive(ctx); !q.calls[0].settled {
				q.recover(ctx)
			}
		case <-ctx.Done():
			q.recover(ctx)
		}
	}
	return ctx.Err()
}

// sequence holds the calls that are not yet reported. Those under way are all
// on one session, and no unsettled call stands unsent before them.
type sequence struct {
	conn  *Conn
	calls []*pending
	retry backoff
}

// fill sends as many calls as order allows.
func (q *sequence) fill(ctx context.Context) {
	var s *Session
	reading := false
	for _, p := range q.calls {
		if p.settled {
			continue
		}
		if p.request != nil {
			s = p.session
		} else if s == nil {
			if s, p.err = q.conn.connect(ctx); p.err != nil {
				return
			}
		}
		method, _ := s.Manifest().Method(p.Method)
		query := method.Kind == wire.KindQuery
		// The capsule keeps no answer of a query, so a repeat of one would see
		// the changes that had been sent behind it.
		if p.request == nil && (reading && !query || !p.send(ctx, s) && !p.settled) {
			return
		}
		reading = reading || query && !p.settled
	}
}

// recover follows a failure of the first call. It ends every attempt under way,
// and then waits for the next or gives up.
func (q *sequence) recover(ctx context.Context) {
	if len(q.calls) == 0 || q.calls[0].settled {
		return
	}
	for _, p := range q.calls {
		if p.request != nil {
			p.receive(ctx)
		}
	}
	// A call that did not happen must not be repeated behind one that may have.
	overtaken := false
	for _, p := range slices.Backward(q.calls) {
		if overtaken && !p.settled && p.declined {
			p.giveUp(p.err)
		}
		overtaken = overtaken || p.doubt || p.judged
	}
	first := q.calls[0]
	if first.settled {
		return
	}
	if again, err := q.retry.after(ctx, first.err, first.pressing()); !again {
		// The calls in doubt have waited just as long.
		for _, p := range q.calls {
			if p == first || !p.settled && p.doubt {
				p.giveUp(err)
			}
		}
	}
}
