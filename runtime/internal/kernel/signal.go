//go:build linux && amd64

package kernel

import (
	"math/bits"
	"syscall"
	"unsafe"
)

// Go needs signals to preempt a goroutine (SIGURG) and to panic on a fault.
// The numbers and structures are those of Linux's uapi headers for x86-64.
const (
	signalCount = 64

	sigIgnore = 1 // SIG_IGN; SIG_DFL is 0

	sigBlock   = 0
	sigUnblock = 1
	sigSetMask = 2

	ssDisable = 2

	siTkill    = -6
	segvMapErr = 1
	fpeIntDiv  = 1

	redZone = 128
)

type sigaction struct{ handler, _, restorer, mask uint64 }

type signalStack struct {
	base  uint64
	flags uint32
	size  uint64
}

type siginfo struct {
	number, _, code int32
	address         uint64
	_               [13]uint64
}

// ucontext names the part that Go's handler reads and changes.
type ucontext struct {
	_ [5]uint64 // uc_flags, uc_link, uc_stack
	general
	rsp, rip, rflags uint64
	_                [14]uint64 // the rest of uc_mcontext
	mask             uint64
}

// signalFrame is what a handler finds on its stack.
type signalFrame struct {
	returnAddress uint64
	context       ucontext
	info          siginfo
	interrupted   frame
}

func isSignal(number uint64) bool          { return 1 <= number && number <= signalCount }
func signalBit(number uint64) uint64       { return 1 << (number - 1) }
func isHandled(signal syscall.Signal) bool { return k.actions[signal].handler > sigIgnore }

func rtSigaction(number, action, old uint64) uint64 {
	if !isSignal(number) {
		return failure(syscall.EINVAL)
	}
	if old != 0 {
		*at[sigaction](old) = k.actions[number]
	}
	if action != 0 {
		k.actions[number] = *at[sigaction](action)
	}
	return 0
}

func rtSigprocmask(how, set, old uint64) uint64 {
	t := currentThread()
	previous := t.blockedSignals
	if set != 0 {
		switch mask := *at[uint64](set); how {
		case sigBlock:
			t.blockedSignals |= mask
		case sigUnblock:
			t.blockedSignals &^= mask
		case sigSetMask:
			t.blockedSignals = mask
		default:
			return failure(syscall.EINVAL)
		}
	}
	if old != 0 {
		*at[uint64](old) = previous
	}
	return 0
}

func sigaltstack(stack, old uint64) uint64 {
	t := currentThread()
	if old != 0 {
		*at[signalStack](old) = t.signalStack
	}
	if stack != 0 {
		t.signalStack = *at[signalStack](stack)
	}
	return 0
}

// tgkill does not wake its target: the signal arrives when the thread next runs.
func tgkill(id, number uint64) uint64 {
	if id == idleThread || id >= k.scheduler.slots || threadByID(id).state == exited {
		return failure(syscall.ESRCH)
	}
	if !isSignal(number) {
		return failure(syscall.EINVAL)
	}
	threadByID(id).pendingSignals |= signalBit(number)
	return 0
}

func deliverPendingSignal(f *frame) {
	t := currentThread()
	deliverable := t.pendingSignals &^ t.blockedSignals
	if deliverable == 0 {
		return
	}
	number := uint64(bits.TrailingZeros64(deliverable)) + 1
	t.pendingSignals &^= signalBit(number)
	if isHandled(syscall.Signal(number)) {
		deliverSignal(f, siginfo{number: int32(number), code: siTkill})
	} else if k.actions[number].handler != sigIgnore {
		halt("unhandled signal")
	}
}

// deliverSignal makes f resume in the signal's handler.
func deliverSignal(f *frame, info siginfo) {
	t, action := currentThread(), &k.actions[info.number]
	top := f.rsp - redZone
	stack := span{t.signalStack.base, t.signalStack.base + t.signalStack.size}
	if t.signalStack.flags != ssDisable && !stack.contains(f.rsp) {
		top = stack.end
	}
	// As after a call, the stack is 8 bytes short of a multiple of 16.
	s := at[signalFrame]((top-uint64(unsafe.Sizeof(signalFrame{})))&^15 - 8)
	s.returnAddress = action.restorer
	s.context = ucontext{general: f.general, rsp: f.rsp, rip: f.rip, rflags: f.rflags, mask: t.blockedSignals}
	s.info = info
	s.interrupted.copyFrom(f)

	t.blockedSignals |= action.mask | signalBit(uint64(info.number))
	f.rip, f.rsp, f.rflags = action.handler, addressOf(s), rflagsFixed|rflagsIF
	f.rdi, f.rsi, f.rdx = uint64(info.number), addressOf(&s.info), addressOf(&s.context)
}

func rtSigreturn(f *frame) {
	s := at[signalFrame](f.rsp - 8) // the handler's return took returnAddress off
	f.copyFrom(&s.interrupted)
	f.general, f.rsp, f.rip, f.rflags = s.context.general, s.context.rsp, s.context.rip, s.context.rflags
	currentThread().blockedSignals = s.context.mask
}
