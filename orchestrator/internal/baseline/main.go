//go:build linux

// Baseline boots the guests that integration/bench compares capsules with, on the
// launcher's own vsock back end. For each line of input it ends the last guest,
// does what the line says, and prints a line of JSON.
//
//	usage: baseline -accel kvm|tcg DIR KIND ARG...
//
//	qemu ARG...     QEMU with these arguments, until the first echo
//	attested IMAGE  a capsule's image in QEMU, until its quote is verified
//	libvirt IMAGE   an image through libvirt, until the first echo
//	counter         one durable write of a vTPM's anchor
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log"
	"net"
	"os"
	"path/filepath"
	"time"
)

// result is what one line of input gave.
type result struct {
	Elapsed time.Duration
	// PID is QEMU's.
	PID int
	// Socket leads to the guest's echo port.
	Socket string
	Error  string
}

// run holds what lasts until the next line.
type run struct {
	dir      string
	cleanups []func()
}

func (r *run) later(cleanup func()) { r.cleanups = append(r.cleanups, cleanup) }

func (r *run) end() {
	for i := len(r.cleanups) - 1; i >= 0; i-- {
		r.cleanups[i]()
	}
	r.cleanups = nil
}

const (
	echoPort  = 7
	readyPort = 8
	patience  = 30 * time.Second
)

var accelerator = flag.String("accel", "tcg", "QEMU's accelerator")

func main() {
	flag.Parse()
	if flag.NArg() < 2 {
		log.Fatal("this program is run by integration/bench")
	}
	whole, args := &run{dir: flag.Arg(0)}, flag.Args()[2:]
	defer whole.end()
	var measure func(context.Context, *run) (result, error)
	var err error
	switch flag.Arg(1) {
	case "qemu":
		measure = func(ctx context.Context, r *run) (result, error) { return r.firstEcho(ctx, args) }
	case "attested":
		measure = func(ctx context.Context, r *run) (result, error) { return r.attested(ctx, args[0]) }
	case "libvirt":
		measure, err = whole.throughLibvirt(args[0])
	case "counter":
		measure, err = whole.counter()
	default:
		err = errors.New("unknown kind")
	}
	if err != nil {
		log.Print(err)
		return
	}
	each := &run{dir: whole.dir}
	defer each.end()
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		each.end()
		var measured result
		if lines.Text() != "stop" {
			ctx, cancel := context.WithTimeout(context.Background(), patience)
			if measured, err = measure(ctx, each); err != nil {
				measured.Error = err.Error()
			}
			cancel()
		}
		if json.NewEncoder(os.Stdout).Encode(measured) != nil {
			return
		}
	}
}

// dialWhenReady waits for the guest to dial ready, which it does once it listens.
func dialWhenReady[C net.Conn](ctx context.Context, ready net.Listener, port uint32, dial func(context.Context, uint32) (C, error)) (conn C, err error) {
	defer context.AfterFunc(ctx, func() { ready.Close() })()
	if _, err := ready.Accept(); err != nil {
		return conn, err
	}
	return dial(ctx, port)
}

func echoOnce(conn net.Conn) error {
	_ = conn.SetDeadline(time.Now().Add(patience))
	defer conn.SetDeadline(time.Time{}) //nolint:errcheck // a closed stream fails at its next use
	message := []byte{1}
	_, err := conn.Write(message)
	if err == nil {
		_, err = io.ReadFull(conn, message)
	}
	return err
}

// expose relays one connection of a unix socket to guest.
func (r *run) expose(guest net.Conn) (string, error) {
	path := filepath.Join(r.dir, "echo")
	listener, err := net.Listen("unix", path)
	if err != nil {
		return "", err
	}
	r.later(func() { listener.Close() })
	go func() {
		if outer, err := listener.Accept(); err == nil {
			defer outer.Close()
			go io.Copy(guest, outer) //nolint:errcheck // the benchmark sees a failure
			_, _ = io.Copy(outer, guest)
		}
	}()
	return path, nil
}
