package session

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

// maxHops bounds the forwardings followed in one attempt.
const maxHops = 16

// Conn is a connection to a capsule wherever it runs, safe for concurrent use.
type Conn struct {
	config Config
	// life ends with Close, and with it every session.
	life  context.Context
	close context.CancelFunc
	// changes counts the attempts at calls that may take a place among the ids
	// that the capsule remembers.
	changes atomic.Int64

	mu       sync.Mutex
	current  *Session
	opening  *opening
	location hubapi.Location
	pins     records.Pins
	// answering is set from a host's first answer until a request gives up.
	// While it is not, an address where nothing listens fails at once.
	answering bool
}

// opening is an attempt to connect, shared by all who wait for it.
type opening struct {
	done    chan struct{}
	session *Session
	err     error
}

// New returns a Conn, which connects when first used.
func New(config Config) *Conn {
	if config.RetryFor == 0 {
		config.RetryFor = defaultRetryFor
	}
	c := &Conn{config: config, pins: config.Pins, location: hubapi.Location{Address: config.Address}}
	c.life, c.close = context.WithCancel(context.Background())
	return c
}

// Close ends the connection for good, and fails the requests under way.
func (c *Conn) Close() error {
	c.close()
	return nil
}

// Session returns the present session, and connects if there is none. It stays
// the Conn's: do not close it.
func (c *Conn) Session(ctx context.Context) (*Session, error) {
	for retry := (backoff{conn: c}); ; {
		s, err := c.connect(ctx)
		if err == nil {
			return s, nil
		}
		if again, err := retry.after(ctx, err, false); !again {
			return nil, err
		}
	}
}

// repeatable operations change nothing that a second run would change again.
var repeatable = []string{string(wire.OpStatus), string(wire.OpAttest), string(wire.OpAudit)}

// Do implements wire.Peer for operations other than calls. It repeats one that
// did not happen or that only reads. Any other that was sent and not answered
// fails as wire.Unknown.
func (c *Conn) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	for retry := (backoff{conn: c}); ; {
		s, err := c.connect(ctx)
		if err == nil {
			var answer []byte
			if answer, err = s.Do(ctx, op, body); err == nil {
				return answer, nil
			}
			if sentUnanswered(err) && slices.Contains(repeatable, op) {
				err = &harmlessError{err}
			}
			s.retireAfter(err)
		}
		if again, err := retry.after(ctx, err, false); !again {
			return nil, err
		}
	}
}

// retireAfter gives s up if err is its guest's word that it does not serve.
func (s *Session) retireAfter(err error) {
	if _, lost := errors.AsType[*NoAnswerError](err); !lost && passing(err) {
		s.retire()
	}
}

// connect makes one attempt. It goes on for the others if ctx ends.
func (c *Conn) connect(ctx context.Context) (*Session, error) {
	if c.life.Err() != nil {
		return nil, &NoAnswerError{Cause: errClosed}
	}
	if ctx.Err() != nil {
		return nil, &NoAnswerError{Cause: ctx.Err()}
	}
	c.mu.Lock()
	if s := c.current; s != nil && s.usable() {
		c.answering = true
		c.mu.Unlock()
		return s, nil
	}
	if c.opening == nil {
		c.opening = &opening{done: make(chan struct{})}
		go c.open(c.opening, c.location)
	}
	attempt := c.opening
	c.mu.Unlock()
	select {
	case <-attempt.done:
		return attempt.session, attempt.err
	case <-ctx.Done():
		return nil, &NoAnswerError{Cause: ctx.Err()}
	}
}

func (c *Conn) open(attempt *opening, from hubapi.Location) {
	s, err := c.follow(from.Address)
	if code := wire.CodeOf(err); c.config.Locate != nil && (code == wire.Unavailable || code == wire.NotFound) {
		// The same address is worth another try only if Locate may have started its host.
		if address := c.config.Locate(c.life); address != "" && (address != from.Address || code == wire.Unavailable) {
			s, err = c.follow(address)
		}
	}
	if wire.CodeOf(err) == wire.Unavailable && from.Address != c.config.Address {
		if again := c.askFirstHub(); again != nil {
			s, err = again, nil
		}
	}
	to := from
	if err == nil {
		stop := context.AfterFunc(c.life, func() { s.Close() })
		go func() {
			<-s.ended
			stop()
		}()
		c.advance(records.PinOf(s.identity.Capsule, s.Chain()))
		// The machine comes from the chain, not from the hub.
		to = hubapi.Location{Address: s.Address(), Machine: s.Identity().Machine}
		moved := to.Address != from.Address || from.Machine != wire.Key{} && to.Machine != from.Machine
		if s.config.relayedTo != "" {
			to = hubapi.Location{Address: s.config.Address} // the host is out of reach, so it is not remembered
		} else if moved && c.config.Moved != nil {
			c.config.Moved(to)
		}
	}
	c.mu.Lock()
	c.current, c.opening, c.location = s, nil, to
	c.mu.Unlock()
	attempt.session, attempt.err = s, err
	close(attempt.done)
}

// Require gives up a guest whose chain does not go on from pins, now and later.
func (c *Conn) Require(pins records.Pins) {
	c.mu.Lock()
	defer c.mu.Unlock()
	id := c.config.Capsule.ID
	if c.pins = c.pins.With(id, pins); c.current != nil && !c.pins.Admit(id, c.current.Chain()) {
		c.current.retire()
	}
}

func (c *Conn) requiredPins() records.Pins {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pins
}

// advance takes the chain of a new session.
func (c *Conn) advance(pin records.Pin) {
	known := c.requiredPins().Chain
	if c.Require(records.Pins{Chain: pin}); pin != known && c.config.Advanced != nil {
		c.config.Advanced(pin)
	}
}

func (c *Conn) follow(address string) (*Session, error) {
	config := c.config
	config.Dial, config.Pins = c.dial, c.requiredPins()
	for range maxHops {
		config.Address = address
		s, err := Open(c.life, config)
		moved, forwarded := errors.AsType[*hubapi.MovedError](err)
		if forwarded && moved.Relays {
			s, err = c.openOrRelay(config, moved.To)
			moved, forwarded = errors.AsType[*hubapi.MovedError](err)
		}
		if !forwarded {
			return s, err
		}
		address = moved.To.Address
	}
	return nil, wire.Errorf(wire.Unavailable, "the hosts forwarded the connection %d times without reaching the capsule", maxHops).
		WithHint("ask the owner for a new reference")
}

func (c *Conn) dial(ctx context.Context, network, address string) (net.Conn, error) {
	dial := c.config.Dial
	if dial == nil {
		dial = hubapi.DialSystem
	}
	conn, err := dial(ctx, network, address)
	if err == nil {
		c.setAnswering(true)
	}
	return conn, err
}

func (c *Conn) setAnswering(answering bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.answering = answering
}

func (c *Conn) isAnswering() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.answering
}
