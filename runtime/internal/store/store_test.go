package store

import (
	"bytes"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// Package base tests the rest, under simulated crashes.

func TestARecordsEncodingIsThatOfWire(t *testing.T) {
	rows := []wire.Row{{Table: "t", Key: []byte{}, Value: make([]byte, 300)}, {Table: "deleted", Key: []byte("k")}}
	entries := [][]byte{{1}, make([]byte, 1<<16)}
	for i, r := range []record{{}, {Rows: rows}, {Audit: entries}, {Rows: rows, Audit: entries}, {History: entries}, {Archives: &[journalCount]archive{}}} {
		if !bytes.Equal(r.encode(), wire.Encode(r)) {
			t.Errorf("record %d differs", i)
		}
	}
}

func TestADeferredRowIsMadeOnceAndInItsPlace(t *testing.T) {
	row := func(value string) wire.Row { return wire.Row{Table: "t", Key: []byte("k"), Value: []byte(value)} }
	for want, read := range map[string]func(*Store) []byte{
		"got":    func(s *Store) []byte { return s.Get("t", "k") },
		"listed": func(s *Store) []byte { return s.Rows(func(string) bool { return true })[0].Value },
		"committed": func(s *Store) []byte {
			s.logCipher = s.vault.cipher([32]byte{}, wire.ID{})
			return s.begin().rows[0].Value
		},
		"replaced": func(s *Store) []byte {
			s.Stage(Change{Rows: []wire.Row{row("replaced")}})
			return s.begin().rows[0].Value
		},
	} {
		s, made := Vault{}.empty(head{}), 0
		last := want
		if want == "replaced" {
			last = "late"
		}
		for _, value := range []string{"early", last} {
			s.Stage(Change{Deferred: Deferred{"t", func() wire.Row { made++; return row(value) }}})
			s.Get("another table", "k")
		}
		if got := string(read(s)); got != want || made != 1 {
			t.Errorf("the row is %q and was made %d times, want %q and once", got, made, want)
		}
	}
}
