package vsock

import (
	"sync"
	"time"
)

// waiter is where one direction of a connection waits, under Device.mu.
type waiter struct {
	changed  sync.Cond
	deadline time.Time
	timer    *time.Timer // runs only while somebody waits
	waiting  int
}

func (w *waiter) expired() bool { return !w.deadline.IsZero() && time.Until(w.deadline) <= 0 }

// wait sleeps until something has changed or the deadline has come.
func (w *waiter) wait(d *Device) {
	d.notify()
	if !w.deadline.IsZero() {
		if w.timer == nil {
			w.timer = time.AfterFunc(time.Until(w.deadline), w.wake)
		} else {
			w.timer.Reset(time.Until(w.deadline))
		}
	}
	w.waiting++
	w.changed.Wait()
	w.waiting--
	if w.waiting == 0 && w.timer != nil {
		w.timer.Stop()
	}
}

// wake takes the lock, so that it cannot come just before the sleep.
func (w *waiter) wake() {
	w.changed.L.Lock()
	defer w.changed.L.Unlock()
	w.changed.Broadcast()
}
