package hub

import (
	"bytes"
	"encoding/hex"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"reflect"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

var discard = slog.New(slog.DiscardHandler)

var update = flag.Bool("update", false, "write the fixture anew")

// The fixture has a line for each row: bucket, key and value.
func TestRecordsOfVersion1(t *testing.T) {
	const fixture = "testdata/records-v1.txt"
	ref, away := hubapi.Ref{Owner: wire.Key{1}, ID: wire.ID{2}}, hubapi.Ref{Owner: wire.Key{1}, ID: wire.ID{3}}
	there := hubapi.Location{Address: "b.example:7400", Machine: wire.Key{4}}
	record := instance{
		ID: wire.ID{5}, Stage: held, Measurement: wire.Digest{6}, Resources: hubapi.Resources{MemoryMiB: 32, Egress: []string{"gateway.example:443"}},
		Creator: wire.Key{7}, Ticket: wire.ID{8}, Since: 9, Ref: ref, Name: "card", Purpose: wire.Merge,
		Guest: wire.Key{10}, Transfer: wire.ID{11}, Links: 2, Aggregate: true, Phase: wire.PhaseServing, Expires: 12,
	}
	pending := transfer{ID: wire.ID{13}, Purpose: wire.Share, Capsule: ref, Source: record.ID, Target: hubapi.Target{Host: there, Ticket: wire.ID{14}}}
	root := must(os.OpenRoot(t.TempDir()))
	defer root.Close()
	r := must(openRecords(root, discard))
	defer r.close()
	if *update {
		var rows bytes.Buffer
		check(t, r.update(func(tx *txn) error {
			tx.save(record)
			instances.put(tx, record.ID[:], record)
			capsules.put(tx, refKey(ref), entry{Name: "card", Instance: record.ID})
			capsules.put(tx, refKey(away), entry{Name: "gone", MovedTo: &there, Transfer: wire.ID{15}})
			names.put(tx, nameKey(ref.Owner, "card"), ref.ID)
			transfers.put(tx, pending.key(), pending)
			return tx.bolt.ForEach(func(name []byte, bucket *bbolt.Bucket) error {
				return bucket.ForEach(func(key, value []byte) error { return errOf(fmt.Fprintf(&rows, "%s %x %x\n", name, key, value)) })
			})
		}))
		check(t, os.WriteFile(fixture, rows.Bytes(), 0o644))
	}
	check(t, r.db.Update(func(tx *bbolt.Tx) error {
		for line := range strings.Lines(string(must(os.ReadFile(fixture)))) {
			row := strings.Fields(line)
			check(t, tx.Bucket([]byte(row[0])).Put(must(hex.DecodeString(row[1])), must(hex.DecodeString(row[2]))))
		}
		return nil
	}))
	if got := must(r.locate(ref)); !reflect.DeepEqual(got, record) {
		t.Errorf("read %+v", got)
	}
	if got := must(r.pending(refKey(ref))); !reflect.DeepEqual(got, []transfer{pending}) {
		t.Errorf("read %+v", got)
	}
	wantError(t, errOf(r.locate(away)), wire.Moved, there.Address)

	check(t, r.update(func(tx *txn) error {
		if !tx.nameTaken(away, "card") {
			t.Error("the name is not found")
		}
		tx.forget(record.ID)
		if len(tickets.all(tx, nil))+len(expiries.all(tx, nil))+len(usage.all(tx, nil)) > 0 {
			t.Error("an index outlives its record")
		}
		meta.put(tx, []byte("version"), 2)
		return nil
	}))
	check(t, r.close())
	wantError(t, errOf(openRecords(root, discard)), wire.Failed, "format 2")
}

// populate adds sleeping capsules whose guests are blank.
func (s *site) populate(count int) {
	check(s, s.hub.records.update(func(tx *txn) error {
		for i := range count {
			ref := hubapi.Ref{Owner: policies.KeyOf(alice), ID: wire.NewID()}
			record := instance{ID: must(s.fake.Create(s.Context(), wire.Digest{}, defaultGuestMiB)), Stage: held, Ref: ref, Name: fmt.Sprint("capsule-", i), Ticket: wire.NewID()}
			tx.save(record)
			capsules.put(tx, refKey(ref), entry{Name: record.Name, Instance: record.ID})
			names.put(tx, nameKey(ref.Owner, record.Name), ref.ID)
		}
		return nil
	}))
}

func TestListingComesInPages(t *testing.T) {
	s := newSite(t)
	s.populate(2*hubapi.MaxPage + 1)
	s.install(bob, "card")
	s.restart()
	listed := map[hubapi.Ref]bool{}
	for _, capsule := range must(s.as(alice).List(t.Context())) {
		listed[capsule.Ref] = true
	}
	if all := must(s.as(operator).List(t.Context())); len(listed) != 2*hubapi.MaxPage+1 || len(all) != len(listed)+1 {
		t.Errorf("alice lists %d, and the operator %d", len(listed), len(all))
	}
	s.hub.locked(func() {
		if len(s.hub.guests) != 1 {
			t.Errorf("%d guests are in memory", len(s.hub.guests))
		}
	})
}

// BenchmarkManyCapsules shows what 10,000 capsules cost, beside 10.
func BenchmarkManyCapsules(b *testing.B) {
	for _, count := range []int{10, 10_000} {
		s := newSite(b, func(s *site) { s.pace = usualPace })
		s.populate(count)
		card := s.install(alice, "card")
		for name, do := range map[string]func(){
			"restart": s.restart,
			"call":    func() { check(b, s.call(card, "!")) },
			"install": func() { check(b, s.as(alice).Remove(b.Context(), s.install(alice, "new").Ref)) },
		} {
			b.Run(fmt.Sprintf("%s/%d", name, count), func(b *testing.B) {
				for b.Loop() {
					do()
				}
			})
		}
	}
}
