// Package server connects the base layer to the streams of a guest, and keeps
// callers from exhausting its memory.
package server

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

const (
	maxHostStreams = 8
	tendInterval   = time.Second
)

// Transport is the guest's streams to and from its host.
type Transport interface {
	Listen(port uint32) (net.Listener, error)
	Dial(port uint32) (net.Conn, error)
}

// Run serves p until a listener fails.
func Run(transport Transport, tpm base.TPM, p *program.Program, maxState int) error {
	hub := &hubLink{transport: transport}
	p, runs := trackRuns(p)
	guest, err := base.New(base.Config{Program: p, TPM: tpm, Hub: hub, Dial: hub.dialOut, Clock: time.Now, MaxState: maxState})
	if err != nil {
		return err
	}
	host, hostErr := transport.Listen(wire.PortHost)
	callers, callersErr := transport.Listen(wire.PortSession)
	if err := errors.Join(hostErr, callersErr); err != nil {
		return err
	}
	// The first stream to the hub tells the launcher that the guest is up.
	hub.connect()

	handlers, rehearsed := guest.Host(), sync.OnceValue(func() error { return rehearse(tpm, maxState) })
	wire.OpRehearse.Handle(handlers, func(context.Context, wire.None) (wire.None, error) { return wire.None{}, rehearsed() })
	runs.handle(handlers, guest)
	failed := make(chan error, 2)
	go func() { failed <- serveHost(host, handlers) }()
	all := newSessions(guest, p.Manifest)
	all.runs = runs
	go func() { failed <- all.serve(callers) }()
	go tend(guest)
	return <-failed
}

// tend keeps no timer for a capsule that does not expire, so an idle guest sleeps.
func tend(guest *base.Guest) {
	for {
		time.Sleep(tendInterval)
		guest.AwaitExpiring()
		// A failure is met again by the next request, which reports it.
		_ = guest.Tend()
	}
}

func serveHost(listener net.Listener, host wire.Peer) error {
	slots := newSlots(maxHostStreams)
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		if !slots.try() {
			conn.Close()
			continue
		}
		go func() {
			defer slots.release()
			defer conn.Close()
			_ = hosting.Serve(context.Background(), conn, host, wire.MaxRequest)
		}()
	}
}
