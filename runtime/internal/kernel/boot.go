//go:build linux && amd64

package kernel

import "syscall"

// entry is the program's ELF and PVH entry point. The linker flags name it.
func entry()

// Only the linker and the assembly use these, which tools for Go cannot see.
var (
	_, _, _ = entry, boot, trap
	_, _, _ = k.fakeG, k.tls, k.syscallSP
	_, _, _ = vectorState{}.legacy, vectorState{}.header, vectorState{}.avx
	_       = [...]uint64{entrySignature, sysMmap, mapBSS, cr0PE, cr4PAE}
)

// For boot_amd64.s.
const (
	// entrySignature lets internal/image tell that a program starts here.
	entrySignature = 'C' | 'A'<<8 | 'P'<<16 | 'S'<<24

	sysMmap = syscall.SYS_MMAP
	mapBSS  = syscall.MAP_FIXED | syscall.MAP_PRIVATE | syscall.MAP_ANONYMOUS
)

// state is all of the kernel's variables.
type state struct {
	// inData is never zero, which keeps the state in the image's data and out
	// of the BSS, whose pages the kernel itself provides.
	inData bool
	booted bool

	// The kernel's Go code runs as fakeG. Its stack guard is zero, so the
	// check at the start of each function always passes.
	fakeG     goroutine
	tls       uint64 // the address of fakeG
	syscallSP uint64 // scratch for syscallEntry
	useXSAVE  bool

	commandLine [1024]byte // read by VirtioDevices and by nothing else
	text        span
	panicking   bool

	tables    descriptorTables
	memory    physicalMemory
	mappings  mappings
	clock     clock
	timer     timer
	scheduler scheduler
	actions   [signalCount + 1]sigaction
	files     [maxFiles]file
	device    deviceInterrupt
	xen       xenState
}

var k = state{inData: true}

// From Xen's public/arch-x86/hvm/start_info.h.
const (
	hvmStartMagic    = 0x336ec578
	hvmMemmapTypeRAM = 1
)

type hvmStartInfo struct {
	magic, version uint32
	_, _           uint32 // flags, nr_modules
	_              uint64 // modlist_paddr
	cmdlinePaddr   uint64
	_              uint64 // rsdp_paddr
	memmapPaddr    uint64 // from version 1
	memmapEntries  uint32
}

type hvmMemmapTableEntry struct {
	addr, size uint64
	kind, _    uint32
}

// boot sets the machine up, and returns the stack on which Go's runtime starts.
func boot(startInfo uint64) (stackPointer uint64) {
	detectXen()
	initCPU()
	initTraps()

	info := at[hvmStartInfo](startInfo)
	if info.magic != hvmStartMagic || info.version < 1 {
		halt("not booted by the PVH protocol")
	}
	copyCommandLine(info.cmdlinePaddr)
	image := readImageLayout()
	k.text = image.text
	initPhysicalMemory(arrayAt[hvmMemmapTableEntry](info.memmapPaddr, uint64(info.memmapEntries)), image.data.end)
	// From here on, the RAM that held info may be reused.
	initPaging(image)

	initInterruptControllers()
	if k.xen.present {
		startXen()
	}
	initClock()
	initTimer()
	initThreads()
	k.booted = true
	return newProcessStack()
}

func copyCommandLine(address uint64) {
	if address == 0 {
		return
	}
	for i, c := range at[[len(k.commandLine)]byte](address) {
		if c == 0 {
			return
		}
		k.commandLine[i] = c
	}
}

// From the System V ABI, "ELF Header" and "Program Header".
const ptLoad = 1

type elfHeader struct {
	_     [32]byte
	phoff uint64
	_     [16]byte
	phnum uint16
}

type elfProgramHeader struct {
	kind, _       uint32
	_, vaddr, _   uint64
	filesz, memsz uint64
	_             uint64
}

// imageLayout is the program's segments, in whole pages. Each starts where the
// one before ends: internal/image packs nothing else.
type imageLayout struct{ text, rodata, data, bss span }

// readImageLayout reads the headers that the linker put before the text.
func readImageLayout() (image imageLayout) {
	header := at[elfHeader](imageStart)
	for _, p := range arrayAt[elfProgramHeader](imageStart+header.phoff, uint64(header.phnum)) {
		if p.kind == ptLoad {
			image.text, image.rodata = image.rodata, image.data
			image.data = span{p.vaddr, pageUp(p.vaddr + p.filesz)}
			image.bss = span{image.data.end, pageUp(p.vaddr + p.memsz)}
		}
	}
	return image
}

// processStart is what a process finds on its stack (System V AMD64 ABI,
// 3.4.1). The command line is not measured, so none of it goes in here: the
// arguments are fixed and the environment is empty.
type processStart struct {
	argc   uint64
	argv   [2]uint64
	_      uint64 // the end of envp
	auxv   [3]struct{ tag, value uint64 }
	name   [16]byte
	random [16]byte
}

func newProcessStack() uint64 {
	const (
		size     = 256 << 10
		atPagesz = 6
		atRandom = 25
	)
	top := mmap(0, size, protReadWrite, syscall.MAP_ANONYMOUS) + size
	start := at[processStart](top - pageSize)
	copy(start.name[:], "capsule")
	fillRandom(start.random[:])
	start.argc, start.argv[0] = 1, addressOf(&start.name)
	start.auxv[0].tag, start.auxv[0].value = atPagesz, pageSize
	start.auxv[1].tag, start.auxv[1].value = atRandom, addressOf(&start.random)
	return addressOf(start)
}
