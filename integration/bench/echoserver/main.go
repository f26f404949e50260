//go:build linux

// Echoserver is the benchmarks' Go echo server on other kernels: the first
// process of a Linux guest, or the program of a Nanos one. It runs nowhere else.
package main

import (
	"io"
	"log"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	port = 7
	// readyPort is dialled once the server listens. Nanos crashes if dialled sooner.
	readyPort = 8
	// marker is a file that only the benchmarks' guests have.
	marker = "/capsule-bench-guest"
)

func main() {
	if _, err := os.Stat(marker); err != nil {
		log.Fatal("this program runs only inside the guests of the benchmarks")
	}
	// They are named in the order in which they load.
	modules, _ := filepath.Glob("/*.ko")
	for _, path := range modules {
		module, err := os.ReadFile(path)
		check(err)
		check(unix.InitModule(module, ""))
	}
	listener := socket()
	check(unix.Bind(listener, &unix.SockaddrVM{CID: unix.VMADDR_CID_ANY, Port: port}))
	check(unix.Listen(listener, 1))
	check(unix.Connect(socket(), &unix.SockaddrVM{CID: unix.VMADDR_CID_HOST, Port: readyPort}))
	for {
		fd, _, err := unix.Accept(listener)
		if err != nil {
			continue
		}
		clearError(fd)
		conn := os.NewFile(uintptr(fd), "vsock")
		// The wrappers keep io.Copy from trying splice.
		_, _ = io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn})
		conn.Close()
	}
}

func socket() int {
	fd, err := unix.Socket(unix.AF_VSOCK, unix.SOCK_STREAM, 0)
	check(err)
	clearError(fd)
	return fd
}

// clearError is for Nanos, which does not initialise a socket's pending error.
func clearError(fd int) { _, _ = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR) }

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
