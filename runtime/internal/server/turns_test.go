package server

import (
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// crowdOf opens sessions of a party, which begin now.
func crowdOf(all *sessions, p *party, count int) (opened []*session) {
	for range count {
		near, _ := net.Pipe()
		s := newSession(all, near)
		s.party.Store(p)
		s.owed = make(chan debt, 1)
		if all.admit(s) {
			opened = append(opened, s)
		}
	}
	return opened
}

func TestMoreSessionsGainNoTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		all := newSessions(nil, wire.Manifest{})
		waiting := append(crowdOf(all, newParty(), 20), crowdOf(all, newParty(), 1)...)
		all.turns[largeLane].try()
		served := make(chan *session, len(waiting))
		for _, s := range waiting {
			go func() {
				if s.take(largeLane) {
					served <- s
				}
			}()
			synctest.Wait()
		}
		var order []*session
		for range waiting {
			all.turns[largeLane].release()
			order = append(order, <-served)
		}
		if place := slices.Index(order, waiting[20]); place != 1 {
			t.Errorf("the other key was served after %d sessions of the first", place)
		}
	})
}

func TestWaitingEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		all := newSessions(nil, wire.Manifest{})
		s, began := crowdOf(all, newParty(), 1)[0], time.Now()
		all.turns[largeLane].try()
		if s.take(largeLane) || time.Since(began) != queueTimeout {
			t.Errorf("it waited for %v", time.Since(began))
		}
		if s.end(); s.take(largeLane) || time.Since(began) != queueTimeout {
			t.Error("an evicted session went on waiting")
		}
	})
}

func TestWhoGivesWay(t *testing.T) {
	const none = -1
	type group struct{ key, count int } // key 0 is the strangers
	for name, test := range map[string]struct {
		old, young []group
		victim     int
	}{
		"the oldest stranger":              {[]group{{1, 40}, {0, 8}}, nil, 40},
		"no new session":                   {nil, []group{{0, 48}}, none},
		"the key with most":                {[]group{{1, 1}, {2, 46}}, []group{{0, 1}}, 1},
		"not the last half, for strangers": {[]group{{1, 24}}, []group{{0, 24}}, none},
		"not one key, for another's churn": {[]group{{1, 1}}, []group{{2, 47}}, none},
	} {
		synctest.Test(t, func(t *testing.T) {
			all := newSessions(nil, wire.Manifest{})
			parties := []*party{all.strangers, newParty(), newParty()}
			for _, groups := range [][]group{test.old, test.young} {
				time.Sleep(grace + time.Second)
				for _, g := range groups {
					crowdOf(all, parties[g.key], g.count)
				}
			}
			if len(crowdOf(all, all.strangers, 1)) > 0 {
				t.Errorf("%s: a session past the limit was admitted", name)
			}
			if got := slices.IndexFunc(all.open, (*session).hasEnded); got != test.victim {
				t.Errorf("%s: session %d was evicted, want %d", name, got, test.victim)
			}
		})
	}
}

func TestASessionIsOwedOnlySoMuch(t *testing.T) {
	for count, size := range map[int]int{maxOwed: 1, 2: maxOwedBytes / 2} {
		synctest.Test(t, func(t *testing.T) {
			s := &session{}
			s.paid.L = &s.mu
			s.account(count, count*size)
			read := make(chan struct{}, 1)
			go func() {
				s.awaitRoom()
				read <- struct{}{}
			}()
			if synctest.Wait(); len(read) > 0 {
				t.Errorf("it is read with %d answers of %d bytes to come", count, size)
			}
			s.account(-1, -size)
			<-read
		})
	}
}
