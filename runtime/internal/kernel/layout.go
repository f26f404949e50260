//go:build linux && amd64

package kernel

import "unsafe"

const pageSize = 4096

// The boot area lies below the image, at the same virtual and physical
// addresses. Once the kernel has its own page tables only the stacks are
// mapped, so each has a guard page under it.
const (
	bootArea = 1 << 20

	bootPML4 = bootArea
	bootPDPT = bootPML4 + pageSize
	bootPD   = bootPDPT + pageSize
	bootGDT  = bootPD + pageSize

	// Traps nest: a system call can touch a page that is not there yet, and so
	// can the runtime's memmove when the page-fault handler calls it.
	stackSize    = 2 * pageSize
	maxTrapDepth = 3

	trapStackTop        = bootGDT + pageSize + maxTrapDepth*stackSize
	doubleFaultStackTop = trapStackTop + pageSize + stackSize
	bootStackTop        = doubleFaultStackTop + pageSize + stackSize

	// imageStart is where the linker flags of internal/image put the program's
	// ELF header, followed by its text.
	imageStart = bootStackTop
)

// Physical addresses.
const (
	// Everything from deviceStart up is taken for a device, and never for RAM.
	deviceStart = 3 << 30
	ioapicBase  = 0xfec00000
	lapicBase   = 0xfee00000
)

// Virtual addresses.
const (
	// mmap hands out [mappingsStart, mappingsEnd). Addresses that the runtime
	// asks for lie below unhintedStart, and those that the kernel picks above.
	mappingsStart = 1 << 32
	unhintedStart = 0x7f00_0000_0000
	mappingsEnd   = 0x7fff_0000_0000

	// alias+p reaches physical address p, if p is free RAM or a device. The
	// image has no alias, and nothing in the alias is executable.
	alias = 0xffff_8000_0000_0000
)

// span is the addresses from start up to, but without, end.
type span struct{ start, end uint64 }

func (s span) contains(address uint64) bool { return s.start <= address && address < s.end }
func (s span) overlaps(other span) bool     { return s.start < other.end && other.start < s.end }

func pageDown(address uint64) uint64 { return address &^ (pageSize - 1) }
func pageUp(address uint64) uint64   { return pageDown(address + pageSize - 1) }

// at returns the T at a virtual address.
func at[T any](address uint64) *T { return (*T)(unsafe.Add(nil, address)) }

// arrayAt returns count values of T from a virtual address.
func arrayAt[T any](address, count uint64) []T { return unsafe.Slice(at[T](address), count) }

func addressOf[T any](p *T) uint64 { return uint64(uintptr(unsafe.Pointer(p))) }
