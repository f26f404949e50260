package image

import (
	"debug/elf"
	"slices"
)

// ProbeHalt is the cause with which a probe halts.
const ProbeHalt = "the probe has run"

const probeLine = "capsule: halted: " + ProbeHalt + "\n"

// MachineProbe returns an image that only prints ProbeHalt and halts, for trying
// QEMU where there is no Go to build an image.
func MachineProbe(manifest []byte) ([]byte, error) {
	return probe(manifest,
		"\xba\xf8\x03\x00\x00"+ // MOVL $0x3f8, DX: the serial port
			"\xfc\xf3\x6e"+ // CLD; REP OUTSB
			"\xe6\xf4"+ // OUTB AL, $0xf4: isa-debug-exit
			"\xf4") // HLT
}

// ProcessProbe is MachineProbe for the driver that runs guests as processes.
func ProcessProbe(manifest []byte) ([]byte, error) {
	return probe(manifest,
		"\x89\xca"+ // MOVL CX, DX
			"\xbf\x03\x00\x00\x00"+ // MOVL $3, DI: the console
			"\xb8\x01\x00\x00\x00\x0f\x05"+ // MOVL $SYS_WRITE, AX; SYSCALL
			"\x31\xff"+ // XORL DI, DI
			"\xb8\xe7\x00\x00\x00\x0f\x05") // MOVL $SYS_EXIT_GROUP, AX; SYSCALL
}

// probe runs code with the address of probeLine in SI, and its length in CX.
func probe(manifest []byte, code string) ([]byte, error) {
	const movlToSI, movlToCX = "\xbe", "\xb9"
	text := slices.Concat(
		[]byte(entrySignature),
		le.AppendUint32([]byte(movlToSI), loadAddress+pageSize),
		le.AppendUint32([]byte(movlToCX), uint32(len(probeLine))),
		[]byte(code),
	)
	p := program{entry: loadAddress}
	for i, data := range [len(segmentFlags)][]byte{text, []byte(probeLine), {0}} {
		address := uint64(loadAddress + i*pageSize)
		p.loads = append(p.loads, segment{elf.Prog64{
			Type: uint32(elf.PT_LOAD), Flags: uint32(segmentFlags[i]), Vaddr: address, Paddr: address, Filesz: uint64(len(data)),
		}, data})
	}
	return p.pack(manifest)
}
