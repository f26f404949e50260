//go:build linux && amd64

package kernel

import "syscall"

// Vectors (SDM vol. 3, "Exception and Interrupt Vectors").
const (
	vectorDivideError = 0
	vectorDoubleFault = 8
	vectorPageFault   = 14
	vectorTimer       = 32
	vectorDevice      = 33
	vectorSpurious    = 47
	vectorCount       = 48
	vectorSyscall     = 256 // not the CPU's: syscallEntry uses it

	faultOnPresentPage = 1 << 0 // in a page fault's error code
)

// general is the general registers, in the order of Linux's struct sigcontext.
//
//nolint:unused // trap_amd64.s saves and restores every field.
type general struct {
	r8, r9, r10, r11, r12, r13, r14, r15 uint64
	rdi, rsi, rbp, rbx, rdx, rax, rcx    uint64
}

type registers struct {
	general
	fsBase         uint64
	hasVectorState bool

	vector, errorCode        uint64 // pushed by the stub
	rip, cs, rflags, rsp, ss uint64 // pushed by the CPU
}

// vectorState is the XSAVE area for x87, SSE and AVX (SDM vol. 1, 13.4).
type vectorState struct {
	legacy [512]byte
	header [64]byte
	avx    [256]byte
}

// frame is all the state of the code that was interrupted. Its size is a
// multiple of 64, which aligns it for XSAVE at the top of a stack.
type frame struct {
	vectors vectorState
	registers
}

func (f *frame) copyFrom(source *frame) {
	f.registers = source.registers
	if source.hasVectorState {
		f.vectors = source.vectors
	}
}

// trap is the only way into the kernel after boot. It may replace *f with
// another thread's frame.
func trap(f *frame) {
	switch f.vector {
	case vectorSyscall:
		systemCall(f)
	case vectorTimer:
		timerInterrupt()
	case vectorDevice:
		deviceInterrupted()
	case vectorSpurious:
	default:
		// An exception may come from the kernel itself, so it never switches threads.
		exception(f)
		return
	}
	if k.scheduler.due {
		schedule(f)
	}
	deliverPendingSignal(f)
}

// exception pages memory in, and lets Go turn a nil pointer or a division by
// zero into a panic. Anything else means that memory safety is gone.
func exception(f *frame) {
	address := readCR2()
	if f.vector == vectorPageFault && f.errorCode&faultOnPresentPage == 0 && demandPage(address) {
		return
	}
	inProgram := f.rflags&rflagsIF != 0 && k.text.contains(f.rip)
	switch {
	case inProgram && f.vector == vectorPageFault && address < pageSize && isHandled(syscall.SIGSEGV):
		deliverSignal(f, siginfo{number: int32(syscall.SIGSEGV), code: segvMapErr, address: address})
	case inProgram && f.vector == vectorDivideError && isHandled(syscall.SIGFPE):
		deliverSignal(f, siginfo{number: int32(syscall.SIGFPE), code: fpeIntDiv, address: f.rip})
	default:
		haltOnTrap(f)
	}
}
