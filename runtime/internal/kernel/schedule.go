//go:build linux && amd64

package kernel

// quantum is how long a thread runs before the next runnable one has its turn.
const quantum = 5 * millisecond

// scheduler runs threads in the order of their tickets. There is no periodic
// tick: the timer is set for the next moment at which something must happen.
type scheduler struct {
	threads    [maxThreads]uint64 // the address of each thread
	slots      uint64             // how many of threads have a page
	current    uint64
	since      uint64 // when current was last charged for its time
	lastTicket uint64
	due        bool // schedule must run before this trap returns
}

// enqueue makes t runnable, behind all other threads.
func (t *thread) enqueue() {
	k.scheduler.lastTicket++
	t.state, t.ticket, t.ran = runnable, k.scheduler.lastTicket, 0
	k.scheduler.due = true
}

// enqueueFirst makes t runnable, ahead of the current thread.
func (t *thread) enqueueFirst() {
	t.enqueue()
	t.ticket = 0
}

// block stops the current thread once its system call has returned.
func block(state threadState, deadline uint64) {
	t := currentThread()
	t.state, t.deadline = state, deadline
	k.scheduler.due = true
}

// schedule picks the thread to run, and swaps its frame into f.
func schedule(f *frame) {
	s, time := &k.scheduler, now()
	current := currentThread()
	current.frame.fsBase = f.fsBase // for preemptGoroutine
	current.ran += time - s.since
	s.since = time
	if current.state == runnable && current.ran >= quantum {
		current.enqueue()
	}

	alarm := checkOverdue(time)
	next, contenders := uint64(idleThread), 0
	for id := uint64(mainThread); id < s.slots; id++ {
		t := threadByID(id)
		if t.state == exited {
			continue
		}
		if t.state != runnable {
			if t.deadline > time {
				alarm = min(alarm, t.deadline)
				continue
			}
			t.enqueueFirst()
		}
		contenders++
		if next == idleThread || t.ticket < threadByID(next).ticket {
			next = id
		}
	}
	if contenders > 1 {
		alarm = min(alarm, time+quantum-threadByID(next).ran)
	}
	setAlarm(time, alarm)

	if next != s.current {
		current.frame.copyFrom(f)
		f.copyFrom(&threadByID(next).frame)
		s.current = next
	}
	s.due = false
}
