package vsock

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheLastDeadlineCounts(t *testing.T) {
	const none = time.Hour
	for _, deadlines := range [][]time.Duration{{1, 5}, {5, 1}, {-1, 3}, {3, -1}, {2, none}, {2, none, 4}, {4, none, 2}} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			w := waiter{changed: sync.Cond{L: &mu}}
			mu.Lock()
			defer mu.Unlock()
			defer w.end()
			want := deadlines[len(deadlines)-1]
			for _, after := range deadlines {
				if after == none {
					w.setDeadline(time.Time{})
				} else {
					w.setDeadline(time.Now().Add(after))
				}
			}
			for elapsed := range time.Duration(7) {
				if w.expired != (elapsed >= want) {
					t.Errorf("after the deadlines %d, at %d, expired is %t", deadlines, elapsed, w.expired)
				}
				mu.Unlock()
				time.Sleep(time.Nanosecond)
				synctest.Wait()
				mu.Lock()
			}
		})
	}
}
