//go:build linux && amd64

package main

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"time"
)

// The same ports as in package guesttest.
const (
	portEcho    = 7
	portCommand = 8
	portDigest  = 9
	portSilent  = 10 // on the host
)

func serve(port uint32, handle func(net.Conn)) {
	listener, err := transport.Listen(port)
	check(err)
	go func() {
		for {
			conn, err := listener.Accept()
			check(err)
			go func() {
				defer conn.Close()
				handle(conn)
			}()
		}
	}()
}

func echo(conn net.Conn) { _, _ = io.CopyBuffer(conn, conn, make([]byte, 8<<10)) }

func runCommands(conn net.Conn) {
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		fmt.Fprintln(conn, run(lines.Text()))
	}
}

// digest reads slowly to the end, and only then answers with the SHA-256.
func digest(conn net.Conn) {
	hash := sha256.New()
	for {
		time.Sleep(time.Millisecond)
		if _, err := io.CopyN(hash, conn, 10_000); err != nil {
			break
		}
	}
	_, _ = conn.Write(hash.Sum(nil))
}

// dial greets a port of the host, half-closes, and returns the answer.
func dial(port string) string {
	number, err := strconv.ParseUint(port, 10, 32)
	check(err)
	conn, err := transport.Dial(uint32(number))
	if err != nil {
		return err.Error()
	}
	defer conn.Close()
	_, err = io.WriteString(conn, "hello")
	check(err)
	check(conn.(interface{ CloseWrite() error }).CloseWrite())
	answer, err := io.ReadAll(conn)
	check(err)
	return string(answer)
}

// deadlines talks to a host that neither reads nor writes.
func deadlines() string {
	conn, err := transport.Dial(portSilent)
	check(err)
	defer conn.Close()
	buffer := make([]byte, 1<<20)
	check(conn.SetReadDeadline(time.Now().Add(20 * time.Millisecond)))
	_, readErr := conn.Read(buffer)
	check(conn.SetWriteDeadline(time.Now().Add(200 * time.Millisecond)))
	_, writeErr := conn.Write(buffer)
	return fmt.Sprint(errors.Is(readErr, os.ErrDeadlineExceeded), errors.Is(writeErr, os.ErrDeadlineExceeded))
}
