package image

import (
	"bytes"
	"debug/buildinfo"
	"debug/elf"
	"encoding/binary"
	"errors"
	"slices"
)

const sectionHeaderSize = 64 // of elf.Section64

// BuildInfo reads Go's record of how a native image was built. An image has no
// sections, and since Go 1.27 package buildinfo looks only in one. So it is given
// a file of the image's writable segment, with that section over all of it.
func BuildInfo(file []byte) (*buildinfo.BuildInfo, error) {
	p, err := parse(file)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(p.loads, func(s segment) bool { return elf.ProgFlag(s.Flags)&elf.PF_W != 0 })
	if i < 0 {
		return nil, errors.New("it has no data")
	}
	const (
		names       = "\x00.go.buildinfo\x00"
		sectionsAt  = headerSize + programHeaderSize
		nameTableAt = sectionsAt + 3*sectionHeaderSize
		dataAt      = nameTableAt + uint64(len(names))
	)
	data := p.loads[i]
	data.Off = dataAt
	headers := struct {
		elf.Header64
		Program  elf.Prog64
		Sections [3]elf.Section64
	}{
		Header64: elf.Header64{
			Ident: identity, Type: uint16(elf.ET_EXEC), Machine: uint16(elf.EM_X86_64), Version: uint32(elf.EV_CURRENT),
			Ehsize: headerSize, Phoff: headerSize, Phentsize: programHeaderSize, Phnum: 1,
			Shoff: sectionsAt, Shentsize: sectionHeaderSize, Shnum: 3, Shstrndx: 1,
		},
		Program: data.Prog64,
		Sections: [...]elf.Section64{
			{},
			{Type: uint32(elf.SHT_STRTAB), Off: nameTableAt, Size: uint64(len(names))},
			{Name: 1, Type: uint32(elf.SHT_PROGBITS), Addr: data.Vaddr, Off: dataAt, Size: data.Filesz},
		},
	}
	start, err := binary.Append(nil, le, headers)
	if err != nil {
		return nil, err
	}
	return buildinfo.Read(bytes.NewReader(slices.Concat(start, []byte(names), data.data)))
}
