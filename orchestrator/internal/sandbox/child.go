//go:build linux

package sandbox

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// childName is the zeroth argument of a process that is to become a sandbox.
const childName = "capsule-sandbox"

// On its line the child sends entering just before the exec that closes the
// line, and the text of any failure.
const (
	entering     = "\x00"
	maxComplaint = 1024
)

const (
	firstFile  = 3
	mib        = 1 << 20
	maxFiles   = 512
	maxThreads = 64
	maxSignals = 256
	maxStack   = 1 * mib
	// untouchedMiB is what a Go program maps writable and hardly touches: 32 MiB
	// of BSS, a 32 MiB index of the heap, and lesser tables.
	untouchedMiB = 72
)

// orders is the child's first argument. After the program's Files come the
// line, the program and the empty root.
type orders struct {
	Args       []string
	Files      int
	MemoryMiB  int
	User       *syscall.Credential
	Namespaces Namespaces
}

// RunChild returns at once, unless Start made this process. A program that
// calls Start must call RunChild first thing in main.
func RunChild() {
	if len(os.Args) != 2 || os.Args[0] != childName {
		return
	}
	// Capabilities and the filter belong to a thread, and only this one outlives exec.
	runtime.LockOSThread()
	var o orders
	if json.Unmarshal([]byte(os.Args[1]), &o) == nil {
		line := firstFile + o.Files
		err := o.confine(line, line+1, line+2)
		_, _ = unix.Write(line, []byte(err.Error()))
	}
	os.Exit(1)
}

// confine returns only if a step fails.
func (o orders) confine(line, program, root int) error {
	for _, step := range []struct {
		name string
		do   func() error
	}{
		{"close other descriptors", func() error { return closeOnExecFrom(line) }},
		{"leave the file system", func() error { return o.changeRoot(root) }},
		{"give up its privileges", o.dropPrivileges},
		// A change of user forgets this, and a new thread never had it.
		{"tie itself to the launcher", func() error { return unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0) }},
		// The answer shows that the launcher did not die before the tie was made.
		{"hear from the launcher", func() error { return awaitWord(line) }},
		{"set its limits", o.setLimits},
		{"filter system calls and start the image", func() error { return o.become(program) }},
	} {
		if err := step.do(); err != nil {
			return fmt.Errorf("%s: %w", step.name, err)
		}
	}
	return errors.New("start the image")
}

// closeOnExecFrom also catches what the launcher itself inherited by accident.
func closeOnExecFrom(first int) error {
	entries, err := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		if fd, _ := strconv.Atoi(entry.Name()); fd >= first {
			unix.CloseOnExec(fd)
		}
	}
	return err
}

func (o orders) changeRoot(root int) error {
	if o.Namespaces == NoNamespaces {
		return nil
	}
	if err := unix.Fchdir(root); err != nil {
		return err
	}
	return unix.Chroot(".")
}

func (o orders) dropPrivileges() error {
	if u := o.User; u != nil {
		uid, gid := int(u.Uid), int(u.Gid)
		if err := errors.Join(syscall.Setgroups(nil), syscall.Setresgid(gid, gid, gid), syscall.Setresuid(uid, uid, uid)); err != nil {
			return err
		}
	}
	var none [2]unix.CapUserData
	return errors.Join(
		unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]),
		unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0),
	)
}

func awaitWord(line int) error {
	if _, err := unix.Read(line, make([]byte, 1)); err != nil {
		return err
	}
	// This fails if the launcher is gone, whatever the read gave.
	_, err := unix.Write(line, []byte(entering))
	return err
}

func (o orders) setLimits() error {
	limits := map[int]uint64{
		unix.RLIMIT_CORE: 0, unix.RLIMIT_NOFILE: maxFiles, unix.RLIMIT_STACK: maxStack, unix.RLIMIT_SIGPENDING: maxSignals,
	}
	if o.Namespaces == AllNamespaces && countsThreadsByNamespace() {
		limits[unix.RLIMIT_NPROC] = maxThreads
	}
	for resource, most := range limits {
		var old unix.Rlimit
		if err := unix.Getrlimit(resource, &old); err != nil {
			return err
		}
		most = min(most, old.Max)
		if err := unix.Setrlimit(resource, &unix.Rlimit{Cur: most, Max: most}); err != nil {
			return err
		}
	}
	return nil
}

// countsThreadsByNamespace is false where RLIMIT_NPROC counts all that the user runs.
func countsThreadsByNamespace() bool {
	var name unix.Utsname
	var major, minor int
	if unix.Uname(&name) == nil {
		_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	}
	return major > 5 || major == 5 && minor >= 14
}

func (o orders) become(program int) error {
	args, err := syscall.SlicePtrFromStrings(o.Args)
	if err != nil {
		return err
	}
	var random [8]byte
	_, _ = rand.Read(random[:]) // it never fails
	password := binary.LittleEndian.Uint64(random[:])
	data := uint64(o.MemoryMiB+untouchedMiB) * mib
	code := filter(uint32(os.Getpid()), uint32(data), password)
	return enter(
		&unix.Rlimit{Cur: data, Max: data}, &unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]},
		program, new(byte), &args[0], new(*byte), password)
}

// enter must not come back to Go's scheduler, which could need a thread or
// memory that the limit and the filter no longer allow.
//
//go:nosplit
//go:norace
func enter(data *unix.Rlimit, filter *unix.SockFprog, program int, noPath *byte, args, environment **byte, password uint64) syscall.Errno {
	_, _, errno := syscall.RawSyscall6(unix.SYS_PRLIMIT64, 0, unix.RLIMIT_DATA, uintptr(unsafe.Pointer(data)), 0, 0, 0)
	if errno == 0 {
		_, _, errno = syscall.RawSyscall6(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(filter)), 0, 0, 0)
	}
	if errno == 0 {
		_, _, errno = syscall.RawSyscall6(unix.SYS_EXECVEAT, uintptr(program), uintptr(unsafe.Pointer(noPath)),
			uintptr(unsafe.Pointer(args)), uintptr(unsafe.Pointer(environment)), unix.AT_EMPTY_PATH, uintptr(password))
	}
	return errno
}
