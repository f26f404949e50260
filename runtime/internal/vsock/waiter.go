package vsock

import (
	"sync"
	"time"
)

// waiter is where one direction of a connection waits, under Device.mu.
type waiter struct {
	changed  sync.Cond
	deadline time.Time
	expired  bool
	timer    *time.Timer
	alarm    time.Time // when timer will fire, or zero
}

// setDeadline leaves the timer alone if that is due first, which is the usual case.
func (w *waiter) setDeadline(deadline time.Time) {
	w.deadline, w.expired = deadline, false
	if deadline.IsZero() || !w.alarm.IsZero() && deadline.After(w.alarm) {
		return
	}
	left := time.Until(deadline)
	switch w.expired = left <= 0; {
	case w.expired:
		w.changed.Broadcast()
	case w.timer == nil:
		w.alarm, w.timer = deadline, time.AfterFunc(left, w.ring)
	default:
		w.alarm = deadline
		w.timer.Reset(left)
	}
}

func (w *waiter) ring() {
	w.changed.L.Lock()
	defer w.changed.L.Unlock()
	w.alarm = time.Time{}
	w.setDeadline(w.deadline)
}

// end lets go of the timer, which would keep a closed connection in memory.
func (w *waiter) end() {
	if w.deadline = (time.Time{}); w.timer != nil {
		w.timer.Stop()
	}
}

// wait sleeps until something has changed or the deadline has come.
func (w *waiter) wait(d *Device) {
	d.notify()
	w.changed.Wait()
}
