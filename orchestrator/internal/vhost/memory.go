//go:build linux

package vhost

import (
	"errors"
	"fmt"
	"math"

	"golang.org/x/sys/unix"
)

// maxGuestMemory bounds the address space that one region may take.
const maxGuestMemory = 1 << 40

// regionLayout is one entry of VHOST_USER_SET_MEM_TABLE.
type regionLayout struct {
	guestAddr    uint64
	size         uint64
	frontendAddr uint64
	fileOffset   uint64
}

// region is a piece of guest memory, mapped into this process.
type region struct {
	regionLayout
	mapping  []byte // from the start of the file, which is page-aligned
	borrowed bool   // someone else unmaps it
}

// memory is all of a guest's memory. Slices of it must not outlive the
// device's lock, which is held when it is unmapped.
type memory []region

func mapRegion(layout regionLayout, fd int) (region, error) {
	if layout.size == 0 || layout.size > maxGuestMemory || layout.fileOffset > maxGuestMemory ||
		layout.guestAddr > math.MaxUint64-layout.size || layout.frontendAddr > math.MaxUint64-layout.size {
		return region{}, fmt.Errorf("memory region of %d bytes at %#x is out of range", layout.size, layout.guestAddr)
	}
	end := layout.fileOffset + layout.size
	if err := checkBacking(fd, end); err != nil {
		return region{}, err
	}
	mapping, err := unix.Mmap(fd, 0, int(end), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return region{}, fmt.Errorf("map guest memory: %w", err)
	}
	if err := unix.Madvise(mapping, unix.MADV_DONTDUMP); err != nil {
		return region{}, errors.Join(fmt.Errorf("keep guest memory out of core dumps: %w", err), unix.Munmap(mapping))
	}
	return region{regionLayout: layout, mapping: mapping}, nil
}

// checkBacking rules out SIGBUS, which touching a page past the end of a file,
// or a huge page that the host has run out of, would raise.
func checkBacking(fd int, size uint64) error {
	if seals, err := unix.FcntlInt(uintptr(fd), unix.F_GET_SEALS, 0); err != nil || seals&unix.F_SEAL_SHRINK == 0 {
		return errors.New("guest memory is not a memfd that is sealed against shrinking")
	}
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil || fs.Type != unix.TMPFS_MAGIC {
		return errors.New("guest memory is not made of ordinary pages")
	}
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil || uint64(stat.Size) < size {
		return errors.New("a memory region reaches past the end of its file")
	}
	return nil
}

func (m memory) unmap() {
	for _, r := range m {
		if !r.borrowed {
			_ = unix.Munmap(r.mapping) // fails only for an address that was never mapped
		}
	}
}

// guestSlice translates a guest-physical range, as descriptors hold.
func (m memory) guestSlice(addr, size uint64) ([]byte, bool) {
	for i := range m {
		if b, ok := m[i].slice(m[i].guestAddr, addr, size); ok {
			return b, true
		}
	}
	return nil, false
}

// frontendSlice translates a range of QEMU's addresses, as rings are given by.
func (m memory) frontendSlice(addr, size uint64) ([]byte, bool) {
	for i := range m {
		if b, ok := m[i].slice(m[i].frontendAddr, addr, size); ok {
			return b, true
		}
	}
	return nil, false
}

func (r *region) slice(base, addr, size uint64) ([]byte, bool) {
	if addr < base || size > r.size || addr-base > r.size-size {
		return nil, false
	}
	start := r.fileOffset + (addr - base)
	return r.mapping[start : start+size : start+size], true
}
