//go:build linux

package sandbox

import "golang.org/x/sys/unix"

// Offsets in struct seccomp_data; see seccomp(2).
const (
	numberOffset    = 0
	archOffset      = 4
	argumentsOffset = 16
)

const (
	sysArchPrctl = 158 // package unix has it for x86 only
	// goThread is how Go's runtime calls clone for a thread.
	goThread = unix.CLONE_VM | unix.CLONE_FS | unix.CLONE_FILES | unix.CLONE_SIGHAND | unix.CLONE_SYSVSEM | unix.CLONE_THREAD
	private  = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS
)

// condition compares 32 bits of a system call's arguments with a value.
type condition struct {
	offset uint32
	atMost bool // or else equal
	value  uint32
}

func low(argument, value uint32) condition {
	return condition{offset: argumentsOffset + 8*argument, value: value}
}

func high(argument, value uint32) condition {
	return condition{offset: argumentsOffset + 8*argument + 4, value: value}
}

// rule allows a system call if all its conditions hold.
type rule struct {
	number     uint32
	conditions []condition
}

func allow(number uint32, conditions ...condition) rule { return rule{number, conditions} }

// rules is all that a guest may ask of Linux: what the capsule kernel answers,
// and two calls for its streams.
func rules(pid, maxMapping uint32, password uint64) []rule {
	list := []rule{
		allow(unix.SYS_READ), allow(unix.SYS_WRITE), allow(unix.SYS_CLOSE),
		allow(unix.SYS_RECVMSG), allow(unix.SYS_SHUTDOWN),
		allow(unix.SYS_FCNTL, low(1, unix.F_GETFL)), allow(unix.SYS_FCNTL, low(1, unix.F_GETFD)),
		allow(unix.SYS_EPOLL_PWAIT), allow(unix.SYS_EPOLL_CTL), allow(unix.SYS_EPOLL_CREATE1), allow(unix.SYS_EVENTFD2),

		allow(unix.SYS_FUTEX, low(1, futexWaitPrivate)), allow(unix.SYS_FUTEX, low(1, futexWakePrivate)),
		allow(unix.SYS_NANOSLEEP), allow(unix.SYS_SCHED_YIELD), allow(unix.SYS_RESTART_SYSCALL),
		allow(unix.SYS_CLONE, low(0, goThread)), allow(unix.SYS_CLONE, low(0, goThread|unix.CLONE_SETTLS)),
		allow(sysArchPrctl), allow(unix.SYS_GETPID), allow(unix.SYS_GETTID), allow(unix.SYS_EXIT), allow(unix.SYS_EXIT_GROUP),

		allow(unix.SYS_RT_SIGACTION), allow(unix.SYS_RT_SIGPROCMASK), allow(unix.SYS_RT_SIGRETURN), allow(unix.SYS_SIGALTSTACK),
		allow(unix.SYS_TGKILL, low(0, pid)),

		allow(unix.SYS_CLOCK_GETTIME), allow(unix.SYS_GETRANDOM),
		allow(unix.SYS_MUNMAP), allow(unix.SYS_MADVISE, low(2, unix.MADV_DONTNEED)),
		allow(unix.SYS_PRCTL, low(0, unix.PR_SET_DUMPABLE), low(1, 0)),

		// The filter is in force before the exec that starts the guest. That one call
		// shows a password in an unused argument, and the guest cannot learn it.
		allow(unix.SYS_EXECVEAT, low(5, uint32(password)), high(5, uint32(password>>32))),
	}
	// RLIMIT_DATA counts only private, writable memory, and lets one mapping over
	// reserved addresses go past it. So there is no other kind, and none is larger.
	small := low(1, maxMapping)
	small.atMost = true
	for _, flags := range []uint32{private, private | unix.MAP_FIXED, private | unix.MAP_FIXED_NOREPLACE} {
		list = append(list,
			allow(unix.SYS_MMAP, low(3, flags), low(2, unix.PROT_NONE)),
			allow(unix.SYS_MMAP, low(3, flags), low(2, unix.PROT_READ|unix.PROT_WRITE), high(1, 0), small))
	}
	return list
}

// Operations of futex(2).
const futexWaitPrivate, futexWakePrivate = 128, 129

// filter compiles the rules to BPF. Like the capsule kernel, it answers any
// other call with ENOSYS; the x32 calls have other numbers, and so are among them.
func filter(pid, maxMapping uint32, password uint64) []unix.SockFilter {
	load := func(offset uint32) unix.SockFilter {
		return unix.SockFilter{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: offset}
	}
	answer := func(action uint32) unix.SockFilter {
		return unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: action}
	}
	const ifEqual, ifGreater = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_JMP | unix.BPF_JGT | unix.BPF_K

	code := []unix.SockFilter{load(archOffset), {Code: ifEqual, K: unix.AUDIT_ARCH_X86_64, Jt: 1}, answer(unix.SECCOMP_RET_KILL_PROCESS)}
	for _, r := range rules(pid, maxMapping, password) {
		conditions := append([]condition{{offset: numberOffset, value: r.number}}, r.conditions...)
		for i, c := range conditions {
			toNextRule := uint8(2*(len(conditions)-i) - 1)
			test := unix.SockFilter{Code: ifEqual, K: c.value, Jf: toNextRule}
			if c.atMost {
				test = unix.SockFilter{Code: ifGreater, K: c.value, Jt: toNextRule}
			}
			code = append(code, load(c.offset), test)
		}
		code = append(code, answer(unix.SECCOMP_RET_ALLOW))
	}
	return append(code,
		// There is no second guess at the password.
		load(numberOffset), unix.SockFilter{Code: ifEqual, K: unix.SYS_EXECVEAT, Jf: 1}, answer(unix.SECCOMP_RET_KILL_PROCESS),
		answer(unix.SECCOMP_RET_ERRNO|uint32(unix.ENOSYS)))
}
