package hub

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"capsule.example/capsule/runtime/wire"
)

// sampleRecords returns a file with branch pages and free pages.
func sampleRecords(t testing.TB) []byte {
	s := newSite(t)
	s.populate(60)
	s.install(alice, "card")
	check(t, s.hub.Close())
	return must(s.config.Dir.ReadFile(recordsFile))
}

// rowsByBolt reads a file with bbolt itself, and then writes to it.
func rowsByBolt(t testing.TB, content []byte) map[string]map[string][]byte {
	path := filepath.Join(t.TempDir(), recordsFile)
	check(t, os.WriteFile(path, content, 0o600))
	db := must(bbolt.Open(path, 0o600, &bbolt.Options{NoSync: true, NoGrowSync: true, FreelistType: bbolt.FreelistMapType}))
	defer db.Close()
	rows := map[string]map[string][]byte{}
	check(t, db.Update(func(tx *bbolt.Tx) error {
		err := tx.ForEach(func(name []byte, bucket *bbolt.Bucket) error {
			rows[string(name)] = map[string][]byte{}
			return bucket.ForEach(func(key, _ []byte) error {
				rows[string(name)][string(key)] = bytes.Clone(bucket.Get(key))
				return nil
			})
		})
		for name := range rows {
			err = errors.Join(err, tx.Bucket([]byte(name)).Put([]byte("new"), []byte("row")))
		}
		return err
	}))
	return rows
}

func TestDamageIsFoundOrHarmless(t *testing.T) {
	t.Parallel()
	intact := sampleRecords(t)
	want, random, pageSize := must(parseBolt(intact)), rand.New(rand.NewPCG(1, 2)), os.Getpagesize()
	if !reflect.DeepEqual(want.buckets, rowsByBolt(t, intact)) {
		t.Fatal("bbolt reads other rows")
	}
	pages, found := int(must(newestMeta(intact)).Pages), 0
	for round := range 1000 {
		damaged := bytes.Clone(intact)
		page := damaged[(metaPages+random.IntN(pages-metaPages))*pageSize:][:pageSize]
		switch round % 5 {
		case 0:
			page[random.IntN(4*elementSize)] ^= 1 << random.IntN(8)
		case 1:
			page[random.IntN(pageSize)] ^= 1 << random.IntN(8)
		case 2:
			clear(page[random.IntN(2)*random.IntN(pageSize):])
		case 3:
			copy(page, intact[random.IntN(pages)*pageSize:])
		case 4:
			damaged = damaged[:random.IntN(len(damaged))]
		}
		if _, err := verifyRecords(damaged); err != nil {
			found++
			continue
		}
		got := must(parseBolt(damaged)).buckets
		for _, name := range buckets {
			if !reflect.DeepEqual(got[name], want.buckets[name]) {
				t.Fatalf("round %d: damage to %q was not found", round, name)
			}
		}
	}
	if found < 250 {
		t.Errorf("only %d kinds of damage mattered", found)
	}
}

func TestIntactRecordsAreNeverTakenForDamaged(t *testing.T) {
	t.Parallel()
	root, random := must(os.OpenRoot(t.TempDir())), rand.New(rand.NewPCG(3, 4))
	defer root.Close()
	r := must(openRecords(root, discard))
	defer r.close()
	r.db.NoSync, r.mirror.NoSync = true, true
	for round := range 60 {
		// The trees grow, with rows of several pages, and then shrink.
		check(t, r.update(func(tx *txn) error {
			for range 100 {
				id := wire.ID{byte(random.IntN(256)), byte(random.IntN(3))}
				if tx.forget(id); random.IntN(30) > round {
					tx.save(instance{ID: id, Stage: incoming, Ticket: id, Name: strings.Repeat("x", 1<<random.IntN(14))})
				}
			}
			return nil
		}))
		primary, primaryErr := verifyFile(root, recordsFile)
		mirror, mirrorErr := verifyFile(root, mirrorFile)
		if err := errors.Join(primaryErr, mirrorErr); err != nil || primary != mirror || !primary.stored {
			t.Fatalf("round %d: %v, %+v, %+v", round, err, primary, mirror)
		}
	}
}

// What parseBolt accepts, bbolt must read alike, and be able to write.
func FuzzBoltFile(f *testing.F) {
	intact := sampleRecords(f)
	f.Add(uint32(0), []byte{})
	f.Add(uint32(2*os.Getpagesize()+8), []byte{branchPage, 0, 1})
	f.Fuzz(func(t *testing.T, offset uint32, patch []byte) {
		_, _ = verifyRecords(patch)
		content := bytes.Clone(intact)
		copy(content[int(offset)%len(content):], patch)
		_, _ = verifyRecords(content)
		if file, err := parseBolt(content); err == nil && !reflect.DeepEqual(file.buckets, rowsByBolt(t, content)) {
			t.Fatal("bbolt reads other rows")
		}
	})
}

// writeRows makes a file of records as another program would, from the lines of a fixture.
func writeRows(t *testing.T, root *os.Root, fixtures ...string) {
	db := must(openBolt(root, recordsFile))
	defer db.Close()
	check(t, db.Update(func(tx *bbolt.Tx) error {
		for _, name := range buckets {
			must(tx.CreateBucketIfNotExists([]byte(name)))
		}
		for _, fixture := range fixtures {
			for line := range strings.Lines(string(must(os.ReadFile(fixture)))) {
				row := strings.Fields(line)
				check(t, must(tx.CreateBucketIfNotExists([]byte(row[0]))).Put(must(hex.DecodeString(row[1])), must(hex.DecodeString(row[2]))))
			}
		}
		return nil
	}))
}

func TestRecordsWithAndWithoutAChecksumAreRead(t *testing.T) {
	root := must(os.OpenRoot(t.TempDir()))
	defer root.Close()
	writeRows(t, root, "testdata/records-v1.txt", "testdata/checksum-v1.txt")
	if !must(verifyFile(root, recordsFile)).stored {
		t.Error("the fixture's checksum does not count")
	}

	// The first release writes, and leaves the checksum as it was.
	writeRows(t, root)
	released := must(root.ReadFile(recordsFile))
	r := must(openRecords(root, discard))
	must(r.instance(wire.ID{5}))
	check(t, r.close())
	if !must(verifyFile(root, mirrorFile)).stored {
		t.Error("they got no checksum")
	}

	owner := wire.Key{1}
	if _, err := verifyRecords(bytes.ReplaceAll(released, append(owner[:], 2, 0), append(owner[:], 2, 1))); err == nil {
		t.Error("a capsule under another key passes")
	}
}

func TestTheMirrorReplacesLostRecords(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(old, now []byte) []byte{
		"missing":   func(_, _ []byte) []byte { return nil },
		"empty":     func(_, _ []byte) []byte { return []byte{} },
		"truncated": func(_, now []byte) []byte { return now[:3*os.Getpagesize()] },
		"garbage":   func(_, now []byte) []byte { return bytes.Repeat([]byte("garbage"), len(now)) },
		"flipped":   func(_, now []byte) []byte { return bytes.ReplaceAll(now, []byte("gateway"), []byte("gatewaz")) },
		"old":       func(old, _ []byte) []byte { return old },
	} {
		t.Run(name, func(t *testing.T) {
			a, b := newSite(t), newSite(t)
			dir, moved := a.config.Dir, a.install(alice, "moved")
			old := must(dir.ReadFile(recordsFile))
			card := a.install(bob, "card", "gateway.example:443")
			check(t, a.as(alice).Carry(t.Context(), a.begin(moved, wire.Migrate, "moved", b)))
			check(t, a.hub.Close())
			damaged := damage(old, must(dir.ReadFile(recordsFile)))
			if check(t, dir.Remove(recordsFile)); damaged != nil {
				check(t, dir.WriteFile(recordsFile, damaged, 0o600))
			}

			a.open()
			check(t, a.call(card, "!"))
			wantError(t, a.call(moved, "!"), wire.Moved, b.address)
			if egress := must(a.as(bob).Find(t.Context(), card.Owner, "card")).Resources.Egress; len(egress) != 1 || egress[0] != "gateway.example:443" {
				t.Errorf("the egress is %q", egress)
			}
			aside := must(fs.Glob(dir.FS(), recordsFile+".damaged-*"))
			if damaged != nil && (len(aside) != 1 || !bytes.Equal(must(dir.ReadFile(aside[0])), damaged)) {
				t.Errorf("the damaged file was not kept: %q", aside)
			}
		})
	}
}

func TestDamageUnderARunningHubIsNoPanic(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(file *os.File, old []byte) error{
		"truncated": func(file *os.File, _ []byte) error { return file.Truncate(int64(metaPages * os.Getpagesize())) },
		"zeroed": func(file *os.File, _ []byte) error {
			return errOf(file.WriteAt(make([]byte, 1<<20), int64(metaPages*os.Getpagesize())))
		},
		"old": func(file *os.File, old []byte) error { return errOf(file.Write(old)) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			old := must(s.config.Dir.ReadFile(recordsFile))
			card := s.install(alice, "card")
			file := must(s.config.Dir.OpenFile(recordsFile, os.O_WRONLY, 0))
			check(t, errors.Join(damage(file, old), file.Close()))
			wantError(t, s.call(card, "!"), wire.Unavailable, "rebuilt")
			if s.hub.RecordsLost() == nil {
				t.Fatal("the hub would go on")
			}
			s.restart()
			check(t, s.call(card, "!"))
		})
	}
}

func TestALostMirrorIsMadeAgain(t *testing.T) {
	s := newSite(t)
	check(t, s.config.Dir.Remove(mirrorFile))
	s.install(alice, "card")
	eventually(t, "the mirror is in step", func() bool {
		primary, primaryErr := verifyFile(s.config.Dir, recordsFile)
		mirror, mirrorErr := verifyFile(s.config.Dir, mirrorFile)
		return primaryErr == nil && mirrorErr == nil && primary == mirror
	})
}
