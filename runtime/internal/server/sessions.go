package server

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/binary"
	"io"
	"math"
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
	// maxHandshake is far below what crypto/tls would buffer.
	maxHandshake = 16 << 10
	// A session is not read while it is owed maxOwed answers, or while they and
	// their requests take maxOwedBytes.
	maxOwed       = 64
	maxOwedBytes  = 32 << 10
	maxProxyCalls = 8
	// Requests and answers over largeMessage bytes are handled one at a time.
	largeMessage = 16 << 10
	// So are the proxy calls that have received more than largeReply bytes.
	largeReply = 32 << 10
	// Decoded, a request over tinyRequest bytes may take many times its size.
	tinyRequest = 1 << 10
	// spareArgs is how many arguments a call may have beyond its method's.
	spareArgs = 16
	// maxParties bounds the keys that are known beyond their sessions.
	maxParties = 256

	// ioTimeout bounds a handshake, and a frame once it has begun.
	ioTimeout   = 10 * time.Second
	idleTimeout = 2 * time.Minute
	// queueTimeout bounds the wait for a turn.
	queueTimeout = 30 * time.Second
	// grace is how long a new session cannot be evicted, so that a flood of
	// connections leaves it the time for a first call.
	grace = 5 * time.Second
	// evictionWait is how often a newcomer looks for room.
	evictionWait = 250 * time.Millisecond
)

// sessions is what all sessions share.
type sessions struct {
	guest   *base.Guest
	methods map[string]*methodState
	// unknown stands for every other method. A repeat of one can have a large answer.
	unknown methodState
	runs    *methodRuns
	turns   [turnCount]slots
	// strangers are the keys that have had no call allowed.
	strangers *party
	// left has a value after a session has ended.
	left slots

	mu sync.Mutex
	// config is made once: a guest's key never changes.
	config   *tls.Config
	greeting []byte
	open     []*session
	parties  map[wire.Key]*party
}

type methodState struct {
	kind   wire.Kind
	params int
	// starting is the turn of that name.
	starting slots
	// bulky is set once a small request has had a large answer.
	bulky atomic.Bool
}

func newSessions(guest *base.Guest, manifest wire.Manifest) *sessions {
	all := &sessions{
		guest: guest, runs: &methodRuns{}, methods: map[string]*methodState{}, turns: newTurns(maxProxyCalls),
		strangers: newParty(), left: newSlots(1), parties: map[wire.Key]*party{},
	}
	all.unknown.starting = all.turns[starting]
	for _, method := range manifest.Methods {
		all.methods[method.Name] = &methodState{kind: method.Kind, params: len(method.Params), starting: newSlots(1)}
	}
	return all
}

// method gives all unknown methods one turn.
func (all *sessions) method(name string) *methodState {
	if method := all.methods[name]; method != nil {
		return method
	}
	return &all.unknown
}

// serve leaves newcomers in the listener's backlog until there is room.
func (all *sessions) serve(listener net.Listener) error {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		s := newSession(all, conn)
		for !all.admit(s) {
			select {
			case <-all.left:
			case <-time.After(evictionWait):
			}
		}
		go func() {
			defer all.remove(s)
			s.run()
		}()
	}
}

// admit adds s if there is room, and otherwise tries to make some.
func (all *sessions) admit(s *session) bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(all.open) < maxSessions {
		s.began = time.Now()
		all.open = append(all.open, s)
		return true
	}
	select {
	case <-all.left: // it is of room that has been taken
	default:
	}
	if victim := all.victim(); victim != nil {
		victim.end()
	}
	return false
}

// victim is the oldest stranger, or else the quietest session of the key that has
// most. Known keys keep half of the sessions whatever strangers do.
func (all *sessions) victim() *session {
	counts := map[*party]int{}
	var ripe []*session
	for _, s := range all.open {
		counts[s.party.Load()]++
		if time.Since(s.began) > grace && !s.hasEnded() {
			ripe = append(ripe, s)
		}
	}
	if i := slices.IndexFunc(ripe, (*session).isStranger); i >= 0 {
		return ripe[i]
	}
	if len(ripe) == 0 || counts[all.strangers] >= maxSessions/2 {
		return nil
	}
	quietest := slices.MinFunc(ripe, func(a, b *session) int {
		return cmp.Or(cmp.Compare(counts[b.party.Load()], counts[a.party.Load()]), cmp.Compare(a.heard.Load(), b.heard.Load()))
	})
	// A key is not spared at the cost of others by keeping its sessions young.
	for party, count := range counts {
		if party != all.strangers && count > 2*counts[quietest.party.Load()] {
			return nil
		}
	}
	return quietest
}

func (all *sessions) remove(s *session) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.open = slices.DeleteFunc(all.open, func(other *session) bool { return other == s })
	all.left.try()
}

// partyOf remembers a key once it is allowed.
func (all *sessions) partyOf(key wire.Key, allowed bool) *party {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.parties[key] == nil && allowed {
		if len(all.parties) >= maxParties {
			clear(all.parties)
		}
		all.parties[key] = newParty()
	}
	return cmp.Or(all.parties[key], all.strangers)
}

// greet writes the mark, whose eight bytes end the frame, apart from what stays the same.
func (all *sessions) greet(conn io.Writer, greeting wire.Greeting) error {
	mark := binary.BigEndian.AppendUint64(nil, uint64(greeting.Mark))
	greeting.Mark = math.MaxUint64
	frame, w := all.greetingFrame(greeting), bufio.NewWriter(conn)
	_, _ = w.Write(frame[:len(frame)-len(mark)]) // the error stays
	_, _ = w.Write(mark)
	return w.Flush()
}

// greetingFrame lets sessions share one copy, which is large after many moves.
func (all *sessions) greetingFrame(greeting wire.Greeting) []byte {
	all.mu.Lock()
	defer all.mu.Unlock()
	var frame bytes.Buffer
	_ = wire.WriteFrame(&frame, greeting) // a buffer cannot fail
	if !bytes.Equal(frame.Bytes(), all.greeting) {
		all.greeting = frame.Bytes()
	}
	return all.greeting
}

func (all *sessions) tlsConfig(face base.Face) *tls.Config {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.config == nil {
		certificate := hosting.Certificate(face.Key)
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
	return all.config
}
