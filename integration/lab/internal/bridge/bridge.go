// Package bridge lets a host in the lab and one outside reach each other's
// loopback address over a serial line, since the lab has no network.
package bridge

import (
	"io"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/yamux"
)

// Plan is what the lab is told of the bridge. Each address means the same host
// at both ends.
type Plan struct {
	Inside, Outside string
	// OutsideKey is the machine key of the host outside.
	OutsideKey string
}

// Run carries the connections of listener to the other end, and those of the
// other end to the address local. It returns when the line is closed.
func Run(line io.ReadWriteCloser, inside bool, listener net.Listener, local string) error {
	config := yamux.DefaultConfig()
	config.EnableKeepAlive, config.LogOutput = false, io.Discard
	config.ConnectionWriteTimeout, config.StreamOpenTimeout = time.Hour, time.Hour
	begin := yamux.Server
	if inside {
		begin = yamux.Client
	}
	session, err := begin(line, config)
	if err != nil {
		return err
	}
	defer listener.Close()
	go forward(listener, session.Open)
	forward(session, func() (net.Conn, error) { return net.Dial("tcp", local) })
	return nil
}

func forward(listener net.Listener, dial func() (net.Conn, error)) {
	for {
		from, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer from.Close()
			to, err := dial()
			if err != nil {
				return
			}
			defer to.Close()
			var both sync.WaitGroup
			both.Go(func() { pump(to, from) })
			pump(from, to)
			both.Wait()
		}()
	}
}

func pump(to, from net.Conn) {
	_, _ = io.Copy(to, from)
	if tcp, ok := to.(*net.TCPConn); ok {
		_ = tcp.CloseWrite()
	} else {
		to.Close() // which ends only the sending side of a yamux stream
	}
}
