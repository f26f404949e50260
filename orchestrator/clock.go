package orchestrator

import (
	"context"
	"fmt"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// ResetClock takes a capsule's time back to what its clock and this machine's now agree on.
func (o *Orchestrator) ResetClock(ctx context.Context, name string, actor Actor) (wire.Receipt, error) {
	record, err := o.Records.Find(name)
	if err != nil {
		return wire.Receipt{}, err
	}
	g, err := o.open(ctx, record, o.orOwner(actor, record))
	if err != nil {
		return wire.Receipt{}, err
	}
	defer g.close()
	if !g.Current() {
		return wire.Receipt{}, wire.Errorf(wire.Invalid, "the capsule's image is too old to reset its clock").WithHint("upgrade it with `capsule apply`")
	}
	return receiptOf(ctx, g, wire.OpResetClock, time.Now().UnixMilli())
}

// timeOf is zero for an image that does not tell its time.
func timeOf(status wire.Status) time.Time {
	if status.Time == 0 {
		return time.Time{}
	}
	return time.UnixMilli(status.Time).UTC().Truncate(time.Second)
}

// clockDrift says how a capsule's time differs from now, if it does.
func clockDrift(name string, status wire.Status, now time.Time) (drift []string) {
	at := timeOf(status)
	if status.ClockStopped {
		drift = append(drift, "its time source does not answer, so it allows no calls but the owner's")
	}
	switch ahead := at.Sub(now); {
	case at.IsZero():
	case ahead > wire.ClockTolerance:
		drift = append(drift, fmt.Sprintf("its time is %s, %s ahead of this machine's; once its host's clock is right, run `capsule reset-clock %s`",
			at.Format(time.RFC3339), roughly(ahead), name))
	case -ahead > wire.ClockTolerance && !status.ClockStopped:
		drift = append(drift, fmt.Sprintf("its time is %s, %s behind this machine's; correct its host's clock, and run `capsule stop %s`",
			at.Format(time.RFC3339), roughly(-ahead), name))
	}
	return drift
}

func roughly(span time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case span >= 2*day:
		return fmt.Sprintf("%d days", span.Round(day)/day)
	case span >= 2*time.Hour:
		return fmt.Sprintf("%d hours", span.Round(time.Hour)/time.Hour)
	}
	return fmt.Sprintf("%d minutes", span.Round(time.Minute)/time.Minute)
}
