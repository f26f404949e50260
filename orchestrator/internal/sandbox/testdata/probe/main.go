// Probe tries what its arguments name, and reports on descriptor 3.
package main

import (
	"fmt"
	"net"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const mib = 1 << 20

var report = os.NewFile(3, "report")

var attempts = map[string]func(argument string) error{
	"read":   func(path string) error { return second(os.ReadFile(path)) },
	"stat":   func(path string) error { return second(os.Stat(path)) },
	"create": func(path string) error { return os.WriteFile(path, nil, 0o600) },
	"tcp":    func(address string) error { return second(net.Dial("tcp", address)) },
	"unix":   func(address string) error { return second(net.Dial("unix", address)) },
	"signal": func(pid string) error { return unix.Tgkill(number(pid), number(pid), 0) },
	"trace": func(pid string) error {
		runtime.LockOSThread()
		return unix.PtraceSeize(number(pid))
	},
	"fork": func(string) error {
		pid, _, errno := syscall.RawSyscall(unix.SYS_CLONE, uintptr(unix.SIGCHLD), 0, 0)
		if errno != 0 {
			return errno
		}
		if pid == 0 {
			syscall.RawSyscall(unix.SYS_EXIT_GROUP, 0, 0, 0)
		}
		return second(unix.Wait4(int(pid), nil, 0, nil))
	},
	"exec": func(path string) error {
		args, _ := syscall.SlicePtrFromStrings([]string{path, "nothing", ""})
		_, _, errno := syscall.RawSyscall6(unix.SYS_EXECVEAT, 0, uintptr(unsafe.Pointer(args[0])), uintptr(unsafe.Pointer(&args[0])), 0, 0, 0)
		return errno
	},
	"nothing":  func(string) error { return nil },
	"dumpable": func(string) error { return unix.Prctl(unix.PR_SET_DUMPABLE, 1, 0, 0, 0) },
	"outlive":  func(string) error { return unix.Prctl(unix.PR_SET_PDEATHSIG, 0, 0, 0, 0) },
	"code": func(string) error {
		return second(unix.Mmap(-1, 0, mib, unix.PROT_READ|unix.PROT_WRITE|unix.PROT_EXEC, unix.MAP_PRIVATE|unix.MAP_ANON))
	},
	"shared": func(string) error {
		return second(unix.Mmap(-1, 0, mib, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANON))
	},
	// Maps a GiB over reserved addresses, in pieces of this many MiB.
	"memory": func(piece string) error {
		const private = unix.MAP_PRIVATE | unix.MAP_ANON
		start, err := unix.MmapPtr(-1, 0, nil, 1024*mib, unix.PROT_NONE, private)
		for at, size := 0, number(piece)*mib; at < 1024*mib && err == nil; at += size {
			_, err = unix.MmapPtr(-1, 0, unsafe.Add(start, at), uintptr(size), unix.PROT_READ|unix.PROT_WRITE, private|unix.MAP_FIXED)
		}
		_ = unix.MunmapPtr(start, 1024*mib)
		return err
	},
	"threads": func(string) error {
		for range 200 {
			locked := make(chan bool)
			go func() {
				runtime.LockOSThread()
				close(locked)
				time.Sleep(time.Hour)
			}()
			<-locked
		}
		return nil
	},
	"descriptor": func(fd string) error { return second(unix.Write(number(fd), []byte("x"))) },
	"environment": func(name string) error {
		if len(os.Environ()) == 0 {
			return syscall.ENOENT
		}
		return nil
	},
	"wait": func(string) error {
		fmt.Fprint(report, "!")
		time.Sleep(time.Hour)
		return nil
	},
}

func main() {
	if err := attempts[os.Args[1]](os.Args[2]); err != nil {
		fmt.Fprint(report, "refused: ", err)
	} else {
		fmt.Fprint(report, "done")
	}
}

func second[T any](_ T, err error) error { return err }

func number(text string) int {
	n, _ := strconv.Atoi(text)
	return n
}
