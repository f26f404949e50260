package image_test

import (
	"bytes"
	"strings"
	"testing"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

func bootableDisk(size int) []byte {
	disk := make([]byte, size)
	copy(disk[510:], "\x55\xaa")
	return disk
}

func TestNanosImageIsItsDiskAndManifest(t *testing.T) {
	for _, size := range []int{0, 1, 488, 489, 5000} {
		disk, manifest := bootableDisk(1000), strings.Repeat("m", size)
		file, err := image.PackNanos(disk, []byte(manifest))
		if err != nil {
			t.Fatal(err)
		}
		info, err := image.Read(file)
		if err != nil || string(info.Manifest) != manifest || !bytes.HasPrefix(file, disk) || !image.IsNanos(file) {
			t.Errorf("a manifest of %d bytes came back as %d, with %v", size, len(info.Manifest), err)
		}
	}
}

func TestDamagedNanosImagesAreRefused(t *testing.T) {
	good, err := image.PackNanos(bootableDisk(512), []byte("manifest"))
	if err != nil {
		t.Fatal(err)
	}
	const trailer = 1024 - 24
	changed := func(at int, to string) []byte {
		file := bytes.Clone(good)
		copy(file[at:], to)
		return file
	}
	for name, file := range map[string][]byte{
		"not bootable":    changed(510, "x"),
		"also a program":  changed(0, "\x7fELF"),
		"long manifest":   changed(trailer, "\xff\x01"),
		"huge manifest":   changed(trailer, "\xff\xff\xff\xff"),
		"later format":    changed(trailer+4, "\x02"),
		"only the tail":   good[512:],
		"part of a block": append(bootableDisk(513), good[512:]...),
	} {
		if _, err := image.Read(file); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzReadNanos(f *testing.F) {
	f.Add([]byte("manifest"), []byte("\x08\x00\x00\x00\x01\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, tail, trailer []byte) {
		file := append(bootableDisk(512), tail...)
		file = append(file, make([]byte, 511-(len(file)+len(trailer)+15)%512)...)
		file = append(append(file, trailer...), "capsule on Nanos"...)
		if info, err := image.Read(file); err == nil && !bytes.Contains(file[512:], info.Manifest) {
			t.Error("the manifest is not from the file")
		}
	})
}
