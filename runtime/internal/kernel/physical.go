//go:build linux && amd64

package kernel

// minFreeRAM is less than Go's runtime needs to reach main.
const minFreeRAM = 2 << 20

// physicalMemory hands out the RAM that the image does not occupy.
type physicalMemory struct {
	untouched   [16]span // RAM that was never handed out
	ranges      int      // how many of untouched are in use
	freeList    uint64   // a page that was given back; it begins with the address of the next
	free, total uint64   // bytes
	pml4        uint64
}

func initPhysicalMemory(memoryMap []hvmMemmapTableEntry, imageEnd uint64) {
	for _, e := range memoryMap {
		if e.kind != hvmMemmapTypeRAM {
			continue
		}
		// Page 0 stays out, so that no page has the address 0.
		start, end := max(pageUp(e.addr), pageSize), pageDown(min(e.addr+e.size, deviceStart))
		if k.xen.present {
			start = max(start, xenAreaEnd)
		}
		addRAM(span{start, min(end, bootArea)})
		addRAM(span{max(start, imageEnd), end})
	}
	k.memory.total = k.memory.free + imageEnd - bootArea
	if k.memory.free < minFreeRAM {
		halt("too little RAM")
	}
}

func addRAM(ram span) {
	m := &k.memory
	if ram.start < ram.end && m.ranges < len(m.untouched) {
		m.untouched[m.ranges] = ram
		m.ranges++
		m.free += ram.end - ram.start
	}
}

// allocatePage returns the physical address of a zeroed page.
func allocatePage() uint64 {
	m := &k.memory
	page := m.freeList
	if page == 0 {
		return allocateContiguous(pageSize)
	}
	m.freeList = *at[uint64](alias + page)
	m.free -= pageSize
	zeroPage(page)
	return page
}

// allocateContiguous returns the physical address of size zeroed bytes, which
// must be whole pages.
func allocateContiguous(size uint64) uint64 {
	m := &k.memory
	for i := range m.ranges {
		if ram := &m.untouched[i]; ram.end-ram.start >= size {
			start := ram.start
			ram.start += size
			m.free -= size
			for page := start; page < ram.start; page += pageSize {
				zeroPage(page)
			}
			return start
		}
	}
	halt(causeOutOfMemory)
	return 0
}

func freePage(page uint64) {
	m := &k.memory
	*at[uint64](alias + page) = m.freeList
	m.freeList = page
	m.free += pageSize
}

// zeroPage goes by cache lines so that the compiler does not call the
// runtime's memclr, which reads CPU features from the BSS.
func zeroPage(page uint64) {
	const lineSize = 64
	for line := alias + page; line < alias+page+pageSize; line += lineSize {
		*at[[lineSize]byte](line) = [lineSize]byte{}
	}
}
