package image

import (
	"debug/elf"
	"encoding/binary"

	"capsule.example/capsule/runtime/wire"
)

// Pack makes an image of a program that was built with LinkerFlags. The same
// arguments give the same bytes.
func Pack(linuxELF, manifest []byte) ([]byte, error) {
	if len(manifest) > MaxManifestSize {
		return nil, wire.Errorf(wire.Limit, "a manifest of %d bytes is over the limit of %d", len(manifest), MaxManifestSize)
	}
	p, err := parse(linuxELF)
	if err != nil {
		return nil, wire.Errorf(wire.Invalid, "cannot make an image of this program: %v", err).
			WithHint("its main package must run a data layer, and be built by `capsule build`")
	}
	return p.pack(manifest)
}

func (p program) pack(manifest []byte) ([]byte, error) {
	// Each note has a segment to itself: QEMU finds the PVH note by its type
	// alone, in the first one.
	entryNote := appendNote(nil, note{xenOwner, xenNotePhys32Entry, le.AppendUint64(nil, p.entry)})
	manifestNote := appendNote(nil, note{capsuleOwner, formatVersion, manifest})
	notes := [][]byte{entryNote, manifestNote}

	var headers []elf.Prog64
	file := make([]byte, headerSize+programHeaderSize*(len(notes)+len(p.loads)))
	for _, data := range notes {
		size := uint64(len(data))
		headers = append(headers, elf.Prog64{
			Type: uint32(elf.PT_NOTE), Flags: uint32(elf.PF_R),
			Off: uint64(len(file)), Filesz: size, Memsz: size, Align: noteAlignment,
		})
		file = append(file, data...)
	}
	file = pad(file, pageSize)
	for _, s := range p.loads {
		// The BSS is left out, since a loader would need RAM for all of it.
		// Its size stays in the program's own header, at the start of the text.
		size := roundUp(s.Filesz, pageSize)
		s.Off, s.Filesz, s.Memsz, s.Align = uint64(len(file)), size, size, pageSize
		headers = append(headers, s.Prog64)
		file = pad(append(file, s.data...), pageSize)
	}

	header := elf.Header64{
		Ident: identity, Type: uint16(elf.ET_EXEC), Machine: uint16(elf.EM_X86_64), Version: uint32(elf.EV_CURRENT),
		Entry: p.entry, Phoff: headerSize, Ehsize: headerSize, Phentsize: programHeaderSize, Phnum: uint16(len(headers)),
	}
	if _, err := binary.Encode(file, le, header); err != nil {
		return nil, err
	}
	if _, err := binary.Encode(file[headerSize:], le, headers); err != nil {
		return nil, err
	}
	return file, nil
}
