//go:build linux

package launcher

import (
	"os"
	"testing"
	"time"

	"capsule.example/capsule/internal/guesttest"
	"capsule.example/capsule/runtime/wire"
)

func storesOnly(t *testing.T) *Launcher {
	scratch := t.TempDir()
	return &Launcher{images: imageStore{dir: t.TempDir(), scratch: scratch}, instances: instanceStore{dir: t.TempDir(), scratch: scratch}}
}

func TestOnlyUnusedImagesAreRemoved(t *testing.T) {
	l, file := storesOnly(t), guesttest.Build(t, testGuest)
	measurement := must(l.images.put(file))
	age := func() {
		if err := os.Chtimes(l.images.path(measurement), time.Time{}, time.Now().Add(-2*imageGrace)); err != nil {
			t.Fatal(err)
		}
	}
	expect := func(kept bool, which string) {
		t.Helper()
		_ = l.images.removeUnused(l.instances)
		if _, err := l.images.get(measurement); (err == nil) != kept {
			t.Fatalf("an image %s: %v", which, err)
		}
	}
	expect(true, "that is new")
	age()
	must(l.images.has(measurement))
	expect(true, "that was asked after")
	age()
	must(l.images.put(file))
	expect(true, "that was sent again")
	id := must(l.create(measurement, testMemory))
	age()
	expect(true, "of an instance")
	must(0, os.WriteFile(l.instances.path(id, recordFile), nil, 0o600))
	expect(true, "that a damaged record may name")
	must(0, l.destroy(id))
	expect(false, "that nothing uses")
}

func TestImagesAreBounded(t *testing.T) {
	file := guesttest.Build(t, testGuest)
	for count, size := range map[int]int64{maxImages: 1, 1: maxImageBytes} {
		l := storesOnly(t)
		for i := range count {
			path := l.images.path(wire.Digest{byte(i), byte(i >> 8)})
			must(0, os.WriteFile(path, nil, 0o600))
			must(0, os.Truncate(path, size))
		}
		if _, err := l.images.put(file); wire.CodeOf(err) != wire.Limit {
			t.Errorf("after %d images of %d bytes: %v", count, size, err)
		}
		must(0, os.Remove(l.images.path(wire.Digest{})))
		must(l.images.put(file))
	}
}
