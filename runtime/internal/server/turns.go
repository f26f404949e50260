package server

import (
	"net"
	"sync/atomic"
	"time"
)

// turn is something that few sessions may have at once. A session takes turns
// in this order, so none waits for another in a circle.
type turn int

const (
	// strangerLane keeps strangers' large requests from holding up the rest.
	strangerLane turn = iota
	// largeLane is for a large request, or a call that may have a large answer.
	largeLane
	// parsing is for decoding a request, and for doing one that is no call.
	parsing
	proxying
	// starting is for judging a call, and running one that is no proxy call. Each
	// method has its own, so that a slow one holds up no other.
	starting
	// replyLane is for a proxy call with a large reply, until it is answered.
	replyLane
	turnCount
)

func newTurns(proxyCalls int) (turns [turnCount]slots) {
	for i := range turns {
		turns[i] = newSlots(1)
	}
	turns[proxying] = newSlots(proxyCalls)
	return turns
}

// party is the sessions of one key, or of all strangers. It has one place in the
// queue for each turn, so that more sessions get it no more turns.
type party struct{ places [turnCount]slots }

func newParty() *party { return &party{newTurns(1)} }

// take sends what is buffered before it waits.
func (s *session) take(t turn) bool { return s.takeFrom(s.all.turns[t], t) }

func (s *session) takeFrom(free slots, t turn) bool {
	if free.try() {
		return true
	}
	s.flushSoon()
	place, giveUp := s.party.Load().places[t], time.After(queueTimeout)
	if !place.await(giveUp, s.ended) {
		return false
	}
	defer place.release()
	return free.await(giveUp, s.ended)
}

func (s *session) give(t turn) { s.all.turns[t].release() }

// replyMeter holds a proxy call up once it has received much, until it has the
// replyLane.
type replyMeter struct {
	lane     slots
	received atomic.Int64
}

func (m *replyMeter) large() bool { return m.received.Load() > largeReply }

func (m *replyMeter) wrap(conn net.Conn) net.Conn { return meteredConn{conn, m} }

type meteredConn struct {
	net.Conn
	meter *replyMeter
}

func (c meteredConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	total := c.meter.received.Add(int64(n))
	if total > largeReply && total-int64(n) <= largeReply && !c.meter.lane.try() {
		c.meter.lane.await(nil, nil)
		_ = c.SetDeadline(time.Now().Add(queueTimeout))
	}
	return n, err
}

// slots is a counting semaphore, which serves those who wait in order.
type slots chan struct{}

func newSlots(count int) slots { return make(slots, count) }

func (s slots) try() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s slots) await(giveUp <-chan time.Time, ended <-chan struct{}) bool {
	select {
	case s <- struct{}{}:
		return true
	case <-giveUp:
	case <-ended:
	}
	return false
}

func (s slots) release() { <-s }
