package image

import (
	"bytes"
	"debug/elf"
	"errors"

	"capsule.example/capsule/runtime/wire"
)

// A Nanos image is a bootable disk, followed by the manifest, zeros up to the
// end of a sector, and there the manifest's length, the format's version and
// nanosMagic. The whole file is measured, and the whole file is the guest's disk.
const (
	nanosMagic       = "capsule on Nanos"
	nanosVersion     = 1
	nanosTrailerSize = 4 + 4 + len(nanosMagic)
	sectorSize       = 512
	bootSignature    = "\x55\xaa" // ends the first sector of a bootable disk
	// nanosMemoryMiB is what Nanos and the base layer need to start.
	nanosMemoryMiB = 32
)

// IsNanos reports whether a file that Read accepts is a disk for Nanos. It is
// never true of a file that a hypervisor or Linux could take for a program.
func IsNanos(file []byte) bool {
	return bytes.HasSuffix(file, []byte(nanosMagic)) && !bytes.HasPrefix(file, []byte(elf.ELFMAG))
}

// PackNanos makes an image of a disk from ops.
func PackNanos(disk, manifest []byte) ([]byte, error) {
	file := append(pad(bytes.Clone(disk), sectorSize), make([]byte, tailSize(uint64(len(manifest))))...)
	copy(file[roundUp(uint64(len(disk)), sectorSize):], manifest)
	trailer := le.AppendUint32(le.AppendUint32(nil, uint32(len(manifest))), nanosVersion)
	copy(file[len(file)-nanosTrailerSize:], append(trailer, nanosMagic...))
	if _, err := Read(file); err != nil {
		return nil, err
	}
	return file, nil
}

func tailSize(manifestSize uint64) uint64 {
	return roundUp(manifestSize+uint64(nanosTrailerSize), sectorSize)
}

func readNanos(file []byte) (Info, error) {
	if len(file) > MaxSize || len(file) < 2*sectorSize || len(file)%sectorSize != 0 || !bytes.HasSuffix(file[:sectorSize], []byte(bootSignature)) {
		return Info{}, notAnImage(errors.New("it is not a bootable disk within the size limit"))
	}
	trailer := file[len(file)-nanosTrailerSize:]
	size, version := uint64(le.Uint32(trailer)), le.Uint32(trailer[4:])
	if version != nanosVersion {
		return Info{}, wire.Errorf(wire.Invalid, "the Nanos image has format %d, and this capsule reads format %d", version, nanosVersion).
			WithHint("use the version of capsule that built it, or build it again")
	}
	if size > MaxManifestSize || tailSize(size) >= uint64(len(file)) {
		return Info{}, notAnImage(errors.New("its manifest is damaged"))
	}
	return Info{Manifest: bytes.Clone(file[uint64(len(file))-tailSize(size):][:size]), MinMemoryMiB: nanosMemoryMiB}, nil
}
