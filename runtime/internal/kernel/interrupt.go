//go:build linux && amd64

package kernel

import "syscall"

// The one device's interrupt reaches its driver as an eventfd in Go's network
// poller. Go looks there at once when it has nothing to run, but only every 10
// or 20 ms while a goroutine is busy. So when an interrupt has gone unread for
// overdueAfter, the kernel wakes a goroutine that waits for just that, and has
// the busy one give way to it.
const overdueAfter = 500 * microsecond

type deviceInterrupt struct {
	fd        uint64 // 0 if there is none
	overdueAt uint64
}

func openInterrupt(pin uint64) uint64 {
	if pin >= ioapicPins {
		return failure(syscall.EINVAL)
	}
	if k.device.fd != 0 {
		return failure(syscall.EBUSY)
	}
	fd := eventfd(0)
	if isOpen(fd) {
		k.device.fd = fd
		if !k.xen.present {
			routeInterrupt(uint32(pin), vectorDevice)
		}
	}
	return fd
}

func deviceInterrupted() {
	if k.xen.present {
		acknowledgeXenEvent()
	} else {
		endOfInterrupt()
	}
	f := fileOf(k.device.fd, eventFile)
	if f == nil {
		return
	}
	if f.count == 0 {
		k.device.overdueAt = now() + overdueAfter
	}
	f.post(1)
	k.scheduler.due = true
}

// checkOverdue acts on an overdue interrupt, and returns when to check again.
func checkOverdue(time uint64) (next uint64) {
	// An idle guest's poller has just been woken. Should it dawdle, a later
	// schedule sets the alarm; the usual case saves the VM exits.
	f := fileOf(k.device.fd, eventFile)
	if f == nil || f.count == 0 || k.scheduler.current == idleThread {
		return never
	}
	if time >= k.device.overdueAt {
		k.device.overdueAt = time + overdueAfter
		for id := uint64(mainThread); id < k.scheduler.slots; id++ {
			switch t := threadByID(id); t.state {
			case waitingOnOverdue:
				t.enqueueFirst()
			case runnable:
				preemptGoroutine(t)
			}
		}
	}
	return k.device.overdueAt
}

// goroutine is the start of the runtime's type g. The compiler and the linker
// build these offsets into every function.
type goroutine struct {
	_, _                     uint64 // stack.lo, stack.hi
	stackguard0, stackguard1 uint64
}

const (
	// stackPreempt, in stackguard0, makes a goroutine yield at its next call.
	stackPreempt = 1<<64 - 1314
	// ordinaryStackguard1 tells goroutines from the runtime's system stacks,
	// which must never be preempted.
	ordinaryStackguard1 = 1<<64 - 1
)

// preemptGoroutine asks the goroutine on t to yield, by the same store as the
// runtime's preemptone. The runtime ignores it where yielding is not safe.
func preemptGoroutine(t *thread) {
	// Until a new thread has its signal stack, its system stack is not marked.
	if t.signalStack.flags == ssDisable {
		return
	}
	address := *at[uint64](t.frame.fsBase - 8)
	if g := at[goroutine](address); address != 0 && g.stackguard1 == ordinaryStackguard1 {
		g.stackguard0 = stackPreempt
	}
}
