//go:build linux && amd64

package kernel

import "syscall"

// Linux's numbers that package syscall lacks.
const (
	sysGetrandom = 318
	archSetFS    = 0x1002
)

// The kernel's own system calls, for api.go.
const (
	sysLog = 1000 + iota
	sysHalt
	sysMapDevice
	sysAllocateDMA
	sysOpenInterrupt
	sysAwaitOverdue
)

func failure(errno syscall.Errno) uint64 { return -uint64(errno) }

func systemCall(f *frame) {
	if f.rax == syscall.SYS_RT_SIGRETURN {
		rtSigreturn(f)
		return
	}
	f.rax = dispatch(f, f.rax, f.rdi, f.rsi, f.rdx, f.r10, f.r8)
}

// dispatch is the whole list of system calls. The caller runs in ring 0 as
// well, so its pointers are not checked: a bad one is a fatal trap.
func dispatch(f *frame, number, a1, a2, a3, a4, a5 uint64) uint64 {
	switch number {
	case syscall.SYS_MMAP:
		return mmap(a1, a2, a3, a4)
	case syscall.SYS_MUNMAP:
		return munmap(a1, a2)
	case syscall.SYS_MADVISE:
		return madvise(a1, a2, a3)

	case syscall.SYS_CLONE:
		return clone(f, a1, a2, a5)
	case syscall.SYS_FUTEX:
		return futex(a1, a2, uint32(a3), a4)
	case syscall.SYS_NANOSLEEP:
		return nanosleep(a1)
	case syscall.SYS_SCHED_YIELD:
		currentThread().enqueue()
	case syscall.SYS_GETPID:
		return mainThread
	case syscall.SYS_GETTID:
		return k.scheduler.current
	case syscall.SYS_ARCH_PRCTL:
		if a1 != archSetFS {
			return failure(syscall.EINVAL)
		}
		f.fsBase = a2
	case syscall.SYS_EXIT:
		block(exited, never)
	case syscall.SYS_EXIT_GROUP:
		haltOnExit(uint8(a1))

	case syscall.SYS_RT_SIGACTION:
		return rtSigaction(a1, a2, a3)
	case syscall.SYS_RT_SIGPROCMASK:
		return rtSigprocmask(a1, a2, a3)
	case syscall.SYS_SIGALTSTACK:
		return sigaltstack(a1, a2)
	case syscall.SYS_TGKILL:
		return tgkill(a2, a3)

	case syscall.SYS_OPENAT:
		return failure(syscall.ENOENT)
	case syscall.SYS_READ:
		return read(a1, a2, a3)
	case syscall.SYS_WRITE:
		return write(a1, a2, a3)
	case syscall.SYS_CLOSE:
		return closeFile(a1)
	case syscall.SYS_FCNTL:
		return fcntl(a1, a2)
	case syscall.SYS_EVENTFD2:
		return eventfd(uint32(a1))
	case syscall.SYS_EPOLL_CREATE1:
		return epollCreate()
	case syscall.SYS_EPOLL_CTL:
		return epollCtl(a1, a2, a3, a4)
	case syscall.SYS_EPOLL_PWAIT:
		return epollWait(a1, a2, a3, int32(a4))

	case syscall.SYS_CLOCK_GETTIME:
		return clockGettime(int32(a1), a2)
	case sysGetrandom:
		fillRandom(arrayAt[byte](a1, a2))
		return a2

	case sysLog:
		putLine(stringAt(a1, a2))
	case sysHalt:
		halt(stringAt(a1, a2))
	case sysMapDevice:
		// The address comes from the command line, and must not reach RAM or the APICs.
		if a1 < deviceStart || a1 >= ioapicBase {
			return failure(syscall.EINVAL)
		}
		mapDevice(a1)
	case sysAllocateDMA:
		return allocateContiguous(pageUp(a1))
	case sysOpenInterrupt:
		return openInterrupt(a1)
	case sysAwaitOverdue:
		block(waitingOnOverdue, never)

	default:
		return failure(syscall.ENOSYS)
	}
	return 0
}
