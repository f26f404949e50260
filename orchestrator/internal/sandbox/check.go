//go:build linux

package sandbox

import (
	"debug/elf"
	"encoding/binary"
	"fmt"
	"syscall"
)

// Try runs a program that does nothing under ever fewer namespaces, and returns
// the most with which that works. Without the filter it never does.
func Try(user *syscall.Credential) (Namespaces, error) {
	program, err := Seal(emptyProgram())
	if err != nil {
		return 0, err
	}
	defer program.Close()
	for namespaces := AllNamespaces; ; namespaces++ {
		err := runToEnd(Config{Program: program, Args: []string{"empty"}, User: user, Namespaces: namespaces})
		if err == nil || namespaces == NoNamespaces {
			return namespaces, err
		}
	}
}

func runToEnd(config Config) error {
	p, err := Start(config)
	if err != nil {
		return err
	}
	defer p.Close()
	if err := p.Run(); err != nil {
		return err
	}
	if code := p.ExitCode(); code != 0 {
		return fmt.Errorf("an empty program in the sandbox ended with status %d", code)
	}
	return nil
}

func emptyProgram() []byte {
	const (
		address  = 0x400000
		exitZero = "\xb8\xe7\x00\x00\x00" + "\x31\xff" + "\x0f\x05" // MOVL $SYS_exit_group, AX; XORL DI, DI; SYSCALL
	)
	var file struct {
		Header  elf.Header64
		Segment elf.Prog64
		Text    [len(exitZero)]byte
	}
	headerSize, size := binary.Size(file.Header), uint64(binary.Size(file))
	file.Header = elf.Header64{
		Type: uint16(elf.ET_EXEC), Machine: uint16(elf.EM_X86_64), Version: uint32(elf.EV_CURRENT),
		Entry: address + size - uint64(len(exitZero)),
		Phoff: uint64(headerSize), Ehsize: uint16(headerSize), Phentsize: uint16(binary.Size(file.Segment)), Phnum: 1,
	}
	copy(file.Header.Ident[:], append([]byte(elf.ELFMAG), byte(elf.ELFCLASS64), byte(elf.ELFDATA2LSB), byte(elf.EV_CURRENT)))
	file.Segment = elf.Prog64{Type: uint32(elf.PT_LOAD), Flags: uint32(elf.PF_R | elf.PF_X), Vaddr: address, Filesz: size, Memsz: size}
	copy(file.Text[:], exitZero)
	program, _ := binary.Append(nil, binary.LittleEndian, file) // every field has a fixed size
	return program
}
