package image

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
)

const (
	headerSize        = 64 // of elf.Header64
	programHeaderSize = 56 // of elf.Prog64
	noteAlignment     = 4
)

var identity = [elf.EI_NIDENT]byte{
	'\x7f', 'E', 'L', 'F', byte(elf.ELFCLASS64), byte(elf.ELFDATA2LSB), byte(elf.EV_CURRENT),
}

// segment is a program header with the bytes that it points to.
type segment struct {
	elf.Prog64
	data []byte
}

// program is an executable that links the kernel, packed or not.
type program struct {
	entry uint64
	loads []segment
	notes []segment
}

// parse reads program headers only. Package debug/elf also reads sections, and
// is not meant for hostile files.
func parse(file []byte) (program, error) {
	if len(file) > MaxSize {
		return program{}, fmt.Errorf("it is larger than %d MiB", MaxSize>>20)
	}
	var header elf.Header64
	if _, err := binary.Decode(file, le, &header); err != nil || !bytes.HasPrefix(file, []byte(elf.ELFMAG)) {
		return program{}, errors.New("it is not an ELF file")
	}
	if header.Ident != identity || elf.Machine(header.Machine) != elf.EM_X86_64 || elf.Type(header.Type) != elf.ET_EXEC {
		return program{}, errors.New("it is not a static x86-64 executable")
	}
	table, ok := slice(file, header.Phoff, uint64(header.Phnum)*programHeaderSize)
	headers := make([]elf.Prog64, len(table)/programHeaderSize)
	if _, err := binary.Decode(table, le, headers); err != nil || !ok || header.Phentsize != programHeaderSize {
		return program{}, errors.New("its program headers are damaged")
	}
	p := program{entry: header.Entry}
	for _, h := range headers {
		data, ok := slice(file, h.Off, h.Filesz)
		if !ok {
			return program{}, errors.New("it is cut short")
		}
		switch elf.ProgType(h.Type) {
		case elf.PT_LOAD:
			p.loads = append(p.loads, segment{h, data})
		case elf.PT_NOTE:
			p.notes = append(p.notes, segment{h, data})
		case elf.PT_INTERP, elf.PT_DYNAMIC:
			return program{}, errors.New("it is dynamically linked")
		}
	}
	return p, p.checkLayout()
}

// checkLayout checks what the kernel takes for granted about its own image.
func (p program) checkLayout() error {
	if len(p.loads) != len(segmentFlags) || p.loads[0].Vaddr != loadAddress {
		return errors.New("it is not laid out for the capsule kernel")
	}
	next := uint64(loadAddress)
	for i, s := range p.loads {
		if elf.ProgFlag(s.Flags) != segmentFlags[i] {
			return fmt.Errorf("segment %d is %v and must be %v", i, elf.ProgFlag(s.Flags), segmentFlags[i])
		}
		if s.Vaddr != next || s.Paddr != next || s.Memsz < s.Filesz {
			return fmt.Errorf("segment %d is out of place", i)
		}
		next += roundUp(s.Filesz, pageSize)
	}
	first, _ := slice(p.loads[0].data, p.entry-loadAddress, uint64(len(entrySignature)))
	if string(first) != entrySignature {
		return errors.New("it does not start in the capsule kernel")
	}
	return nil
}

// slice returns size bytes of data from offset, if data has them.
func slice(data []byte, offset, size uint64) ([]byte, bool) {
	if offset > uint64(len(data)) || size > uint64(len(data))-offset {
		return nil, false
	}
	return data[offset:][:size], true
}

// noteHeader is Elf64_Nhdr. The owner's name and the content follow it.
type noteHeader struct{ NameSize, ContentSize, Type uint32 }

type note struct {
	owner   string
	kind    uint32
	content []byte
}

func appendNote(out []byte, n note) []byte {
	name := n.owner + "\x00"
	out = le.AppendUint32(out, uint32(len(name)))
	out = le.AppendUint32(out, uint32(len(n.content)))
	out = le.AppendUint32(out, n.kind)
	out = pad(append(out, name...), noteAlignment)
	return pad(append(out, n.content...), noteAlignment)
}

// cutNote returns the first note of data and what follows it.
func cutNote(data []byte) (n note, rest []byte, ok bool) {
	var header noteHeader
	size, err := binary.Decode(data, le, &header)
	if err != nil {
		return note{}, nil, false
	}
	contentStart := uint64(size) + roundUp(uint64(header.NameSize), noteAlignment)
	end := contentStart + roundUp(uint64(header.ContentSize), noteAlignment)
	if end > uint64(len(data)) {
		return note{}, nil, false
	}
	owner := bytes.TrimSuffix(data[size:][:header.NameSize], []byte{0})
	return note{string(owner), header.Type, data[contentStart:][:header.ContentSize]}, data[end:], true
}

func pad(data []byte, unit uint64) []byte {
	size := uint64(len(data))
	return append(data, make([]byte, roundUp(size, unit)-size)...)
}
