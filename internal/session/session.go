package session

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const (
	// maxInFlight is how many requests a guest holds for one session.
	maxInFlight = 64
	// maxBody leaves room in a frame for the sequence number and the operation.
	maxBody = wire.MaxRequest - 64
	// recordSize is the most that one TLS record holds.
	recordSize = 16 << 10
)

var (
	errClosed  = errors.New("the connection was closed")
	errRetired = errors.New("the session has been given up")
)

// Session is a pipelined wire.Peer to one guest, safe for concurrent use. An
// error of Do is the guest's own *wire.Error, a *NoAnswerError, or a refusal to
// send.
type Session struct {
	config   Config
	conn     *tls.Conn
	greeting wire.Greeting
	identity wire.Identity

	// turn is held from presenting statements until their request is queued.
	turn chan struct{}
	// presented is the guest's set of statements, unless unsure. Both are under turn.
	presented [][]byte
	unsure    bool

	slots chan struct{} // one for each request queued or unanswered
	queue chan *request
	ended chan struct{}

	mu       sync.Mutex
	seq      uint64
	mark     wire.Mark             // the latest that the guest has given
	open     map[*request]struct{} // queued or unanswered
	sent     map[uint64]*request
	watchdog *time.Timer // runs while sent is not empty
	retired  bool
	err      error
}

// request is one operation on its way. All but done is under Session.mu.
type request struct {
	op        string
	body      []byte
	sent      bool
	withdrawn bool

	done   chan struct{}
	answer []byte
	err    error
}

func start(config Config, conn *tls.Conn, greeting wire.Greeting, identity wire.Identity) *Session {
	s := &Session{
		config: config, conn: conn, greeting: greeting, identity: identity, mark: greeting.Mark,
		turn: make(chan struct{}, 1), slots: make(chan struct{}, maxInFlight),
		queue: make(chan *request, maxInFlight), ended: make(chan struct{}),
		open: map[*request]struct{}{}, sent: map[uint64]*request{},
	}
	s.watchdog = time.AfterFunc(time.Hour, func() { s.end(fmt.Errorf("the host was silent for %v", config.Silence)) })
	s.watchdog.Stop()
	go func() { s.end(s.write()) }()
	go func() { s.end(s.read()) }()
	return s
}

// Identity is what the guest has proved.
func (s *Session) Identity() wire.Identity { return s.identity }

// Chain is the proof of Identity.
func (s *Session) Chain() wire.Chain { return s.greeting.Chain }

// Manifest describes the guest's image.
func (s *Session) Manifest() wire.Manifest { return s.greeting.Manifest }

// Current reports whether the image is newer than the first release's, which gives no
// marks, cannot reset its clock, and does not say what a rewind lost.
func (s *Session) Current() bool { return s.greeting.Mark != 0 }

// Address is that of the capsule's own hub, even if another relays the session.
func (s *Session) Address() string { return cmp.Or(s.config.relayedTo, s.config.Address) }

// Close ends the session, and fails the requests under way.
func (s *Session) Close() error {
	s.end(errClosed)
	return nil
}

// Do implements wire.Peer.
func (s *Session) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	r, err := s.send(ctx, s.config.Statements, op, body)
	if err != nil {
		return nil, err
	}
	return s.wait(ctx, r)
}

// enqueue puts a request behind all earlier ones. On an error it was not sent.
func (s *Session) enqueue(ctx context.Context, op string, body []byte) (*request, error) {
	if err := checkSize(len(body)); err != nil {
		return nil, err
	}
	if err := s.acquire(ctx, s.slots); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil || s.retired {
		<-s.slots
		return nil, &NoAnswerError{Cause: cmp.Or(s.err, errRetired)}
	}
	r := &request{op: op, body: body, done: make(chan struct{})}
	s.open[r] = struct{}{}
	s.queue <- r
	return r, nil
}

func checkSize(size int) error {
	if size > maxBody {
		return fmt.Errorf("%w: it takes %d bytes, over the limit of %d", ErrTooLarge, size, maxBody)
	}
	return nil
}

func (s *Session) acquire(ctx context.Context, semaphore chan<- struct{}) error {
	if ctx.Err() != nil {
		return &NoAnswerError{Cause: ctx.Err()}
	}
	select {
	case semaphore <- struct{}{}:
		return nil
	case <-ctx.Done():
		return &NoAnswerError{Cause: ctx.Err()}
	case <-s.ended:
		return &NoAnswerError{Cause: s.err}
	}
}

// wait returns the answer to r. Giving up on it does not disturb the others.
func (s *Session) wait(ctx context.Context, r *request) ([]byte, error) {
	select {
	case <-r.done:
		return r.answer, r.err
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, open := s.open[r]; !open {
		return r.answer, r.err
	}
	r.withdrawn = true
	return nil, &NoAnswerError{Sent: r.sent, Cause: ctx.Err()}
}

// write sends the queue. Requests that wait together share a TLS record.
func (s *Session) write() error {
	w := bufio.NewWriterSize(s.conn, recordSize)
	for {
		select {
		case <-s.ended:
			return nil
		case r := <-s.queue:
			var err error
			if seq, wanted := s.markSent(r); wanted {
				err = wire.WriteFrame(w, wire.Request{Seq: seq, Op: r.op, Body: r.body})
			}
			if err == nil && len(s.queue) == 0 {
				err = w.Flush()
			}
			if err != nil {
				return fmt.Errorf("the connection broke: %w", err)
			}
		}
	}
}

// markSent comes before the first byte, so that "not sent" is never a guess.
func (s *Session) markSent(r *request) (seq uint64, wanted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return 0, false
	}
	if r.withdrawn {
		s.finish(r, nil, &NoAnswerError{Cause: context.Canceled})
		return 0, false
	}
	if len(s.sent) == 0 {
		s.watchdog.Reset(s.config.Silence)
	}
	s.seq++
	r.sent, s.sent[s.seq] = true, r
	return s.seq, true
}

func (s *Session) read() error {
	for {
		response, err := wire.ReadFrame[wire.Response](s.conn, wire.MaxResponse)
		if err != nil {
			return fmt.Errorf("the connection broke: %w", err)
		}
		if response.Seq == 0 && response.Error != nil {
			return fmt.Errorf("the capsule ended the session: %w", response.Error)
		}
		if !s.deliver(response) {
			return errors.New("the capsule answered a request that was not made")
		}
	}
}

func (s *Session) deliver(response wire.Response) (expected bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.sent[response.Seq]
	if r == nil {
		return false
	}
	if delete(s.sent, response.Seq); len(s.sent) == 0 {
		s.watchdog.Stop()
	} else {
		s.watchdog.Reset(s.config.Silence)
	}
	if response.Error != nil {
		s.finish(r, nil, response.Error)
	} else {
		s.finish(r, response.Body, nil)
	}
	return true
}

// finish needs mu.
func (s *Session) finish(r *request, answer []byte, err error) {
	delete(s.open, r)
	r.answer, r.err = answer, err
	close(r.done)
	<-s.slots
	if s.retired && len(s.open) == 0 {
		s.endLocked(errRetired)
	}
}

// retire takes no more requests, and ends the session after the last answer.
func (s *Session) retire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.retired = true; len(s.open) == 0 {
		s.endLocked(errRetired)
	}
}

func (s *Session) usable() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err == nil && !s.retired
}

func (s *Session) end(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLocked(cause)
}

func (s *Session) endLocked(cause error) {
	if s.err != nil {
		return
	}
	s.err = cause
	close(s.ended)
	s.watchdog.Stop()
	// Closing beneath TLS cannot block on a peer that has stopped reading.
	s.conn.NetConn().Close()
	clear(s.sent)
	for r := range s.open {
		s.finish(r, nil, &NoAnswerError{Sent: r.sent, Cause: cause})
	}
}
