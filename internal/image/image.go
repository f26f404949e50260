// Package image turns a Go program that links the kernel into an image, and
// reads images without booting them.
//
// An image is one ELF file. A hypervisor boots it by the PVH protocol, and
// Linux runs the same file as a process. docs/kernel.md has the layout. An
// image for Nanos is a disk instead.
package image

import (
	"crypto/sha256"
	"debug/elf"
	"encoding/binary"

	"capsule.example/capsule/runtime/wire"
)

// LinkerFlags is the -ldflags argument with which to build a program for Pack,
// with GOOS=linux, GOARCH=amd64 and CGO_ENABLED=0.
const LinkerFlags = "-s -w -buildid= -T 0x111000 -E capsule.example/capsule/runtime/internal/kernel.entry"

// Limits on what Pack and Read take.
const (
	MaxSize         = 256 << 20
	MaxManifestSize = 1 << 20
)

// What the kernel and the linker flags fix.
const (
	pageSize = 4096
	// loadAddress is where the program's own ELF header lies, a page below its text.
	loadAddress = 0x110000
	// entrySignature is the kernel's first instruction: MOVL $"CAPS", AX.
	entrySignature = "\xb8CAPS"
	// workingMemoryMiB is what the Go runtime needs, beyond the image, to
	// start and to collect a small heap.
	workingMemoryMiB = 12
)

// The notes of an image.
const (
	xenOwner           = "Xen"
	xenNotePhys32Entry = 18 // XEN_ELFNOTE_PHYS32_ENTRY, in Xen's public/elfnote.h

	// The type of capsule's note is the version of the image format. Its
	// content is the manifest.
	capsuleOwner  = "capsule"
	formatVersion = 1
)

var le = binary.LittleEndian

// segmentFlags are the permissions of text, read-only data and data, in order.
var segmentFlags = [...]elf.ProgFlag{elf.PF_R | elf.PF_X, elf.PF_R, elf.PF_R | elf.PF_W}

// Info is what an image says of itself.
type Info struct {
	Manifest     []byte // as given to Pack
	MinMemoryMiB int    // the least guest RAM in which the image runs
}

// Measure returns the measurement of an image: the SHA-256 of the whole file.
func Measure(file []byte) wire.Digest { return sha256.Sum256(file) }

// Short abbreviates a measurement or another digest for people, and shows a dash for none.
func Short(digest wire.Digest) string {
	if digest == (wire.Digest{}) {
		return "-"
	}
	return digest.String()[:12]
}

func roundUp(n, unit uint64) uint64 { return (n + unit - 1) / unit * unit }
