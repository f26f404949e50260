//go:build linux && amd64

package kernel

import "syscall"

const protReadWrite = syscall.PROT_READ | syscall.PROT_WRITE

// region is address space that is either just reserved, or usable. A usable
// page gets its RAM when it is first touched.
type region struct {
	span
	usable bool
}

type mappings struct {
	regions      [256]region // disjoint, in no order
	count        int
	nextUnhinted uint64
}

// demandPage provides the missing page at address, if there should be one.
func demandPage(address uint64) bool {
	for _, r := range k.mappings.regions[:k.mappings.count] {
		if r.usable && r.contains(address) {
			mapPage(pageDown(address), allocatePage(), accessWrite)
			return true
		}
	}
	return false
}

// mmap makes anonymous memory, and never executable memory.
func mmap(address, size, protection, flags uint64) uint64 {
	if protection != syscall.PROT_NONE && protection != protReadWrite {
		return failure(syscall.EPERM)
	}
	if flags&syscall.MAP_ANONYMOUS == 0 || size == 0 {
		return failure(syscall.EINVAL)
	}
	m := &k.mappings
	s, valid := mappable(address, size)
	switch {
	case flags&syscall.MAP_FIXED != 0:
		if !valid {
			return failure(syscall.EINVAL)
		}
		removeRegions(s)
	case !valid || s.end > unhintedStart || isMapped(s):
		if s, valid = mappable(m.nextUnhinted, size); !valid {
			halt(causeOutOfMemory)
		}
		m.nextUnhinted = s.end
	}
	addRegion(region{s, protection == protReadWrite})
	return s.start
}

func munmap(address, size uint64) uint64 {
	s, valid := mappable(address, size)
	if !valid {
		return failure(syscall.EINVAL)
	}
	removeRegions(s)
	return 0
}

func madvise(address, size, advice uint64) uint64 {
	s, valid := mappable(address, size)
	if !valid {
		return failure(syscall.EINVAL)
	}
	if advice == syscall.MADV_DONTNEED {
		releasePages(s)
	}
	return 0
}

// mappable keeps the memory calls away from the image, the stacks and the alias.
func mappable(address, size uint64) (s span, valid bool) {
	if address%pageSize != 0 || address < mappingsStart || address > mappingsEnd || size > mappingsEnd-address {
		return span{}, false
	}
	return span{address, address + pageUp(size)}, true
}

func isMapped(s span) bool {
	for _, r := range k.mappings.regions[:k.mappings.count] {
		if r.overlaps(s) {
			return true
		}
	}
	return false
}

// addRegion records added, joined with its like neighbours.
func addRegion(added region) {
	m := &k.mappings
	for i := m.count - 1; i >= 0; i-- {
		if r := m.regions[i]; r.usable == added.usable && (r.end == added.start || r.start == added.end) {
			added.span = span{min(r.start, added.start), max(r.end, added.end)}
			deleteRegion(i)
		}
	}
	appendRegion(added)
}

// removeRegions cuts s out of the address space.
func removeRegions(s span) {
	releasePages(s)
	m := &k.mappings
	for i := m.count - 1; i >= 0; i-- {
		r := m.regions[i]
		if !r.overlaps(s) {
			continue
		}
		deleteRegion(i)
		if r.start < s.start {
			appendRegion(region{span{r.start, s.start}, r.usable})
		}
		if s.end < r.end {
			appendRegion(region{span{s.end, r.end}, r.usable})
		}
	}
}

func appendRegion(r region) {
	m := &k.mappings
	if m.count == len(m.regions) {
		halt("too many memory mappings")
	}
	m.regions[m.count] = r
	m.count++
}

func deleteRegion(i int) {
	m := &k.mappings
	m.count--
	m.regions[i] = m.regions[m.count]
}
