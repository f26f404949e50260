package session

import (
	"context"
	"net"
	"time"

	"capsule.example/capsule/internal/hubapi"
)

// directTimeout is how long a host may take to accept a connection when a hub
// has offered to relay to it.
const directTimeout = 2 * time.Second

// openOrRelay opens a session at the host that the hub at config.Address has
// named or, if that cannot be dialled from here, through the hub.
func (c *Conn) openOrRelay(config Config, host hubapi.Location) (*Session, error) {
	direct, dialled := config, false
	direct.Address = host.Address
	direct.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, directTimeout)
		defer cancel()
		conn, err := config.Dial(ctx, network, address)
		dialled = err == nil
		return conn, err
	}
	if s, err := Open(c.life, direct); dialled {
		return s, err
	}
	config.relayedTo = host.Address
	return Open(c.life, config)
}

// askFirstHub goes back to where the Conn began, since a hub of a fleet knows
// the way when the last host is gone. Any other may be gone itself, so it gets
// little time and its errors are not passed on.
func (c *Conn) askFirstHub() *Session {
	ctx, cancel := context.WithTimeout(c.life, directTimeout)
	defer cancel()
	conn, err := hubapi.Dial(ctx, c.config.Dial, c.config.Address)
	if err != nil {
		return nil
	}
	conn.Close()
	s, _ := c.follow(c.config.Address)
	return s
}

func (c Config) route() hubapi.Route {
	if c.relayedTo != "" {
		return hubapi.Through
	}
	return hubapi.Redirect
}
