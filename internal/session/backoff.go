package session

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const (
	firstPause = 10 * time.Millisecond
	maxPause   = time.Second
)

// backoff paces the attempts at one request. The first repeat is immediate.
type backoff struct {
	conn     *Conn
	deadline time.Time
	pause    time.Duration
}

// passing reports an error that another attempt may not meet.
func passing(err error) bool {
	code := wire.CodeOf(err)
	return code == wire.Unavailable || code == wire.Moved
}

// after waits for the next attempt, or returns the error to give up with. A
// request that is pressing, as its outcome is open, outlasts any kind of error.
func (b *backoff) after(ctx context.Context, err error, pressing bool) (again bool, _ error) {
	c := b.conn
	if b.deadline.IsZero() {
		b.deadline = time.Now().Add(c.config.RetryFor)
	}
	switch {
	case !pressing && !passing(err), c.life.Err() != nil:
		return false, err
	case ctx.Err() != nil:
		return false, interrupted(ctx, err)
	case !pressing && !c.isAnswering():
		return false, err
	case !time.Now().Before(b.deadline):
		c.setAnswering(false)
		return false, err
	}
	pause := min(b.pause/2+rand.N(b.pause/2+1), time.Until(b.deadline))
	b.pause = min(max(firstPause, 2*b.pause), maxPause)
	select {
	case <-time.After(pause):
		return true, nil
	case <-c.life.Done():
		return false, err
	case <-ctx.Done():
		return false, interrupted(ctx, err)
	}
}

// interrupted makes err match the error of ctx too.
func interrupted(ctx context.Context, err error) error {
	if errors.Is(err, ctx.Err()) {
		return err
	}
	return fmt.Errorf("%w (%w)", err, ctx.Err())
}
