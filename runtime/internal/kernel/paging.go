//go:build linux && amd64

package kernel

// Four-level paging (SDM vol. 3, "4-Level Paging and 5-Level Paging").
const (
	ptePresent      = 1 << 0
	pteWritable     = 1 << 1
	pteWriteThrough = 1 << 3
	pteCacheDisable = 1 << 4
	pteAccessed     = 1 << 5
	pteDirty        = 1 << 6
	ptePageSize     = 1 << 7
	pteNoExecute    = 1 << 63
	pteAddress      = 1<<52 - pageSize

	pageShift       = 12
	levelBits       = 9
	pml4Shift       = pageShift + 3*levelBits
	entriesPerTable = 1 << levelBits
	largePageSize   = pageSize * entriesPerTable
	aliasPML4Index  = alias >> pml4Shift % entriesPerTable

	tableFlags = ptePresent | pteWritable | pteAccessed
)

// access is what a page allows. These four are all there are: none is both
// writable and executable, and only initPaging uses accessExecute.
type access uint64

const (
	accessExecute access = ptePresent | pteAccessed
	accessRead    access = accessExecute | pteNoExecute
	accessWrite   access = accessRead | pteWritable | pteDirty
	accessDevice  access = accessWrite | pteCacheDisable | pteWriteThrough
)

// initPaging replaces the boot page tables.
func initPaging(image imageLayout) {
	ram := k.memory.untouched // copied before the tables are taken out of it
	k.memory.pml4 = allocatePage()
	for _, s := range ram[:k.memory.ranges] {
		mapSpan(alias, s, accessWrite)
	}
	mapSpan(0, span{trapStackTop - maxTrapDepth*stackSize, trapStackTop}, accessWrite)
	mapSpan(0, span{doubleFaultStackTop - stackSize, doubleFaultStackTop}, accessWrite)
	mapSpan(0, span{bootStackTop - stackSize, bootStackTop}, accessWrite)
	mapSpan(0, image.text, accessExecute)
	mapSpan(0, image.rodata, accessRead)
	mapSpan(0, image.data, accessWrite)
	if k.xen.present {
		mapSpan(alias, span{xenArea, xenAreaEnd}, accessWrite)
	}
	writeCR3(k.memory.pml4)

	// Go's standard library has 32 MiB of BSS that it seldom touches.
	addRegion(region{image.bss, true})
	k.mappings.nextUnhinted = unhintedStart
}

// mapSpan maps physical pages at their own address plus offset.
func mapSpan(offset uint64, pages span, allow access) {
	for page := pages.start; page < pages.end; page += pageSize {
		mapPage(offset+page, page, allow)
	}
}

func mapDevice(address uint64) {
	mapPage(alias+pageDown(address), pageDown(address), accessDevice)
}

func mapPage(virtual, physical uint64, allow access) {
	table := k.memory.pml4
	for shift := pml4Shift; shift > pageShift; shift -= levelBits {
		entry := tableEntry(table, virtual, shift)
		if *entry == 0 {
			*entry = allocatePage() | tableFlags
		}
		table = *entry & pteAddress
	}
	*tableEntry(table, virtual, pageShift) = physical | uint64(allow)
}

func tableEntry(table, virtual uint64, shift int) *uint64 {
	return &at[[entriesPerTable]uint64](alias + table)[virtual>>shift%entriesPerTable]
}

// growEmulatorsTLB flushes the TLB, which is the only time that QEMU's emulator
// fits its size to the pages in use.
func growEmulatorsTLB() { writeCR3(k.memory.pml4) }

// releasePages unmaps and frees the pages of s. Their tables stay.
func releasePages(s span) {
	free := k.memory.free
	for virtual := s.start; virtual < s.end; {
		shift := pml4Shift
		entry := tableEntry(k.memory.pml4, virtual, shift)
		for *entry != 0 && shift > pageShift {
			shift -= levelBits
			entry = tableEntry(*entry&pteAddress, virtual, shift)
		}
		if *entry != 0 {
			freePage(*entry & pteAddress)
			*entry = 0
		}
		// Skip all that this entry covers.
		virtual = (virtual>>shift + 1) << shift
	}
	if k.memory.free != free {
		writeCR3(k.memory.pml4) // flushes the TLB
	}
}
