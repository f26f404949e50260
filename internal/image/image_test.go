package image_test

import (
	"bytes"
	"crypto/sha256"
	"debug/elf"
	"encoding/binary"
	"os"
	"strings"
	"testing"

	"capsule.example/capsule/internal/guesttest"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

// tinyProgram is the least that Pack takes, after change has had its way.
func tinyProgram(t testing.TB, change func(*elf.Header64, []elf.Prog64)) []byte {
	const base, page = 0x110000, 4096
	header := elf.Header64{
		Ident: [16]byte{0x7f, 'E', 'L', 'F', 2, 1, 1}, Type: uint16(elf.ET_EXEC), Machine: uint16(elf.EM_X86_64),
		Entry: base + 512, Phoff: 64, Phentsize: 56, Phnum: 3,
	}
	var segments []elf.Prog64
	for i, flags := range []elf.ProgFlag{elf.PF_R | elf.PF_X, elf.PF_R, elf.PF_R | elf.PF_W} {
		address := uint64(base + i*page)
		segments = append(segments, elf.Prog64{
			Type: uint32(elf.PT_LOAD), Flags: uint32(flags), Vaddr: address, Paddr: address, Filesz: 600, Memsz: 600,
		})
	}
	segments[2].Memsz = 32 << 20
	change(&header, segments)
	var file bytes.Buffer
	if binary.Write(&file, binary.LittleEndian, header) != nil || binary.Write(&file, binary.LittleEndian, segments) != nil {
		t.Fatal("cannot encode the headers")
	}
	program := make([]byte, 600)
	copy(program, file.Bytes())
	copy(program[512:], "\xb8CAPS")
	return program
}

func unchanged(*elf.Header64, []elf.Prog64) {}

func pack(t testing.TB, manifest string) []byte {
	file, err := image.Pack(tinyProgram(t, unchanged), []byte(manifest))
	if err != nil {
		t.Fatal(err)
	}
	return file
}

func TestManifestRoundTrip(t *testing.T) {
	for _, manifest := range []string{"", "a", "abcd", "abcde\x00", strings.Repeat("m", image.MaxManifestSize)} {
		file := pack(t, manifest)
		info, err := image.Read(file)
		if err != nil || string(info.Manifest) != manifest || info.MinMemoryMiB != 14 {
			t.Errorf("a manifest of %d bytes: got %d bytes, %d MiB and %v", len(manifest), len(info.Manifest), info.MinMemoryMiB, err)
		}
		if image.Measure(file) != sha256.Sum256(pack(t, manifest)) {
			t.Error("packing again gives another measurement")
		}
	}
	if _, err := image.Pack(tinyProgram(t, unchanged), make([]byte, image.MaxManifestSize+1)); wire.CodeOf(err) != wire.Limit {
		t.Errorf("too large a manifest gave %v", err)
	}
}

func TestPackRefuses(t *testing.T) {
	for reason, change := range map[string]func(*elf.Header64, []elf.Prog64){
		"must be PF_X+PF_R":     func(_ *elf.Header64, s []elf.Prog64) { s[0].Flags |= uint32(elf.PF_W) },
		"must be PF_W+PF_R":     func(_ *elf.Header64, s []elf.Prog64) { s[2].Flags |= uint32(elf.PF_X) },
		"out of place":          func(_ *elf.Header64, s []elf.Prog64) { s[2].Paddr = s[0].Paddr },
		"not laid out":          func(_ *elf.Header64, s []elf.Prog64) { s[0].Vaddr = 0x400000 },
		"cut short":             func(_ *elf.Header64, s []elf.Prog64) { s[1].Off = 1<<64 - 1 },
		"dynamically linked":    func(_ *elf.Header64, s []elf.Prog64) { s[1].Type = uint32(elf.PT_INTERP) },
		"does not start in the": func(h *elf.Header64, _ []elf.Prog64) { h.Entry++ },
		"not a static x86-64":   func(h *elf.Header64, _ []elf.Prog64) { h.Machine = uint16(elf.EM_AARCH64) },
		"headers are damaged":   func(h *elf.Header64, _ []elf.Prog64) { h.Phnum = 1000 },
	} {
		if _, err := image.Pack(tinyProgram(t, change), nil); wire.CodeOf(err) != wire.Invalid || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}

func TestReadRefuses(t *testing.T) {
	self, err := os.ReadFile(os.Args[0])
	if err != nil {
		t.Fatal(err)
	}
	good := pack(t, "manifest")
	for reason, file := range map[string][]byte{
		"not an ELF file":     []byte("#!/bin/sh"),
		"not a capsule image": self,
		"no manifest":         tinyProgram(t, unchanged),
		"cut short":           good[:len(good)-1],
		"has format 2":        bytes.Replace(good, []byte("\x01\x00\x00\x00capsule"), []byte("\x02\x00\x00\x00capsule"), 1),
		"no PVH entry":        bytes.Replace(good, []byte("Xen\x00\x00"), []byte("Xen\x00\x01"), 1),
	} {
		if _, err := image.Read(file); wire.CodeOf(err) != wire.Invalid || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}

func TestRealImageAsDebugELFSeesIt(t *testing.T) {
	f, err := elf.NewFile(bytes.NewReader(guesttest.Build(t, guesttest.Probe)))
	if err != nil {
		t.Fatal(err)
	}
	var flags []string
	for _, p := range f.Progs {
		if p.Type == elf.PT_LOAD && p.Memsz == p.Filesz {
			flags = append(flags, p.Flags.String())
		}
	}
	if got := strings.Join(flags, " "); got != "PF_X+PF_R PF_R PF_W+PF_R" {
		t.Errorf("the segments are %s", got)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(pack(f, "manifest"))
	f.Add(tinyProgram(f, unchanged))
	f.Fuzz(func(t *testing.T, file []byte) {
		if info, err := image.Read(file); err == nil && !bytes.Contains(file, info.Manifest) {
			t.Error("the manifest is not from the file")
		}
		if packed, err := image.Pack(file, []byte("m")); err == nil {
			if info, err := image.Read(packed); err != nil || string(info.Manifest) != "m" {
				t.Errorf("Read gave %q and %v for what Pack made", info.Manifest, err)
			}
		}
	})
}
