package server

import (
	"cmp"
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/wire"
)

// Limits on callers. docs/limits.md states them.
const (
	maxSessions = 48
	// maxWaiting bounds the calls of all sessions that wait for a commit, and
	// maxWaitingEach those of one.
	maxWaiting     = 256
	maxWaitingEach = 64
	maxProxyCalls  = 8
	// Requests and answers over largeMessage bytes are handled one at a time.
	largeMessage = 32 << 10

	// ioTimeout bounds a handshake, and a frame once it has begun.
	ioTimeout   = 10 * time.Second
	idleTimeout = 2 * time.Minute
	// queueTimeout bounds the wait for a turn.
	queueTimeout = 30 * time.Second
)

// sessions is what all sessions share.
type sessions struct {
	guest   *base.Guest
	methods map[string]*methodState

	waiting, proxyCalls slots
	// A key that was never allowed anything has a lane of its own for large
	// requests, so that strangers cannot hold up the rest.
	largeLane, strangerLane slots

	mu sync.Mutex
	// config is made once: a guest's key never changes.
	config *tls.Config
	open   []*session
}

type methodState struct {
	kind wire.Kind
	// modest is set while the method's small requests get small answers.
	modest atomic.Bool
}

func newSessions(guest *base.Guest, manifest wire.Manifest) *sessions {
	all := &sessions{
		guest: guest, methods: map[string]*methodState{},
		waiting: newSlots(maxWaiting), proxyCalls: newSlots(maxProxyCalls), largeLane: newSlots(1), strangerLane: newSlots(1),
	}
	for _, method := range manifest.Methods {
		all.methods[method.Name] = &methodState{kind: method.Kind}
	}
	return all
}

func (all *sessions) serve(listener net.Listener) error {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		s := &session{all: all, plain: conn, waiting: newSlots(maxWaitingEach), ended: make(chan struct{})}
		s.heard.Store(time.Now().UnixNano())
		if !all.admit(s) {
			conn.Close()
			continue
		}
		go func() {
			defer all.remove(s)
			s.run()
		}()
	}
}

// evictionWait bounds the wait for an evicted session to give its memory back.
const evictionWait = time.Second

// admit makes room at the cost of the stranger that has been silent longest, or
// if there is none, of any session that has.
func (all *sessions) admit(s *session) bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(all.open) >= maxSessions {
		victim := slices.MinFunc(all.open, func(a, b *session) int {
			return cmp.Or(cmp.Compare(a.standing.Load(), b.standing.Load()), cmp.Compare(a.heard.Load(), b.heard.Load()))
		})
		victim.plain.Close()
		all.mu.Unlock()
		select {
		case <-victim.ended:
		case <-time.After(evictionWait):
		}
		all.mu.Lock()
	}
	if len(all.open) >= maxSessions {
		return false
	}
	all.open = append(all.open, s)
	return true
}

func (all *sessions) remove(s *session) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.open = slices.DeleteFunc(all.open, func(other *session) bool { return other == s })
	close(s.ended)
}

func (all *sessions) tlsConfig(face base.Face) (*tls.Config, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.config == nil {
		certificate, err := hosting.Certificate(face.Key)
		if err != nil {
			return nil, err
		}
		all.config = &tls.Config{
			MinVersion:   tls.VersionTLS13,
			Certificates: []tls.Certificate{certificate},
			NextProtos:   []string{wire.SessionALPN},
			// Any key may connect, and the policy says what it may do.
			ClientAuth:                  tls.RequireAnyClientCert,
			SessionTicketsDisabled:      true,
			DynamicRecordSizingDisabled: true,
		}
	}
	return all.config, nil
}
