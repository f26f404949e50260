//go:build linux && amd64

package kernel

import "syscall"

const (
	maxThreads = 64
	idleThread = 0
	mainThread = 1 // also the process ID

	// minSleep is the shortest nanosleep. Only the runtime's monitor thread
	// sleeps that way, and it would otherwise wake every 20 µs.
	minSleep = 10 * millisecond
)

type threadState uint8

const (
	exited threadState = iota // the slot is free
	runnable
	sleeping
	waitingOnFutex
	waitingOnEpoll
	waitingOnOverdue
)

// thread has a page to itself. Its ID is its slot.
type thread struct {
	frame    frame // valid unless it is the current thread
	state    threadState
	deadline uint64 // when a wait ends by itself
	futex    uint64 // the address that it waits on
	ticket   uint64 // its place in the queue of runnable threads
	ran      uint64 // nanoseconds since it took the ticket

	pendingSignals, blockedSignals uint64
	signalStack                    signalStack
}

func threadByID(id uint64) *thread { return at[thread](k.scheduler.threads[id]) }
func currentThread() *thread       { return threadByID(k.scheduler.current) }

func initThreads() {
	_, _, idleLoop := entryPoints()
	threadByID(newThread()).frame.registers = registers{
		rip: idleLoop, cs: codeSelector, rflags: rflagsFixed | rflagsIF, rsp: bootStackTop, ss: dataSelector,
	}
	k.scheduler.current = newThread()
}

// newThread returns the ID of a new runnable thread, in the first free slot.
func newThread() uint64 {
	s := &k.scheduler
	id := uint64(0)
	for id < s.slots && threadByID(id).state != exited {
		id++
	}
	if id == maxThreads {
		halt("too many threads")
	}
	if id == s.slots {
		s.threads[id] = alias + allocatePage()
		s.slots++
	}
	t := threadByID(id)
	t.pendingSignals, t.signalStack = 0, signalStack{flags: ssDisable}
	t.enqueue()
	return id
}

// clone makes threads, and never processes.
func clone(parent *frame, flags, stack, tls uint64) uint64 {
	const asThread = syscall.CLONE_VM | syscall.CLONE_THREAD | syscall.CLONE_SETTLS
	if flags&asThread != asThread {
		return failure(syscall.ENOSYS)
	}
	id := newThread()
	child := threadByID(id)
	child.frame.copyFrom(parent)
	child.frame.rax, child.frame.rsp, child.frame.fsBase = 0, stack, tls
	child.blockedSignals = currentThread().blockedSignals
	return id
}

func nanosleep(duration uint64) uint64 {
	block(sleeping, now()+max(nanosecondsAt(duration), minSleep))
	return 0
}

func futex(address, operation uint64, value uint32, timeout uint64) uint64 {
	const (
		futexWait    = 0
		futexWake    = 1
		futexPrivate = 128
	)
	switch operation &^ futexPrivate {
	case futexWait:
		if *at[uint32](address) != value {
			return failure(syscall.EAGAIN)
		}
		deadline := never
		if timeout != 0 {
			deadline = now() + nanosecondsAt(timeout)
		}
		currentThread().futex = address
		block(waitingOnFutex, deadline)
		return failure(syscall.ETIMEDOUT) // unless a wake overwrites it
	case futexWake:
		woken := uint64(0)
		for id := range k.scheduler.slots {
			if t := threadByID(id); t.state == waitingOnFutex && t.futex == address && woken < uint64(value) {
				t.frame.rax = 0
				t.enqueue()
				woken++
			}
		}
		return woken
	}
	return failure(syscall.ENOSYS)
}
