//go:build linux && amd64

package kernel

// From Linux's Documentation/virt/kvm/x86/cpuid.rst and msr.rst.
const (
	leafHypervisor         = 0x40000000
	leafKVMFeatures        = 0x40000001
	kvmFeatureClocksource2 = 1 << 3

	// The signature is "KVMKVMKVM".
	kvmSignatureEBX = 'K' | 'V'<<8 | 'M'<<16 | 'K'<<24
	kvmSignatureECX = 'V' | 'M'<<8 | 'K'<<16 | 'V'<<24
	kvmSignatureEDX = 'M'

	msrKVMSystemTimeNew = 0x4b564d01
	kvmclockEnable      = 1
)

// pvclock is struct pvclock_vcpu_time_info, which the hypervisor keeps fresh.
type pvclock struct {
	_, _           uint32 // version, pad0
	tscTimestamp   uint64
	systemTime     uint64
	tscToSystemMul uint32
	tscShift       int8
}

// startKVMClock returns the address of a running pvclock, or 0.
func startKVMClock() uint64 {
	_, ebx, ecx, edx := cpuid(leafHypervisor)
	if ebx != kvmSignatureEBX || ecx != kvmSignatureECX || edx != kvmSignatureEDX {
		return 0
	}
	if features, _, _, _ := cpuid(leafKVMFeatures); features&kvmFeatureClocksource2 == 0 {
		return 0
	}
	page := allocatePage()
	wrmsr(msrKVMSystemTimeNew, page|kvmclockEnable)
	if at[pvclock](alias+page).tscToSystemMul == 0 {
		return 0
	}
	return alias + page
}

func readKVMClock(address uint64) uint64 {
	for {
		// The version is odd during an update, and changes with each.
		version := load32(address)
		time := at[pvclock](address).timeAt(rdtsc())
		if version%2 == 0 && load32(address) == version {
			return time
		}
	}
}

func (p *pvclock) timeAt(tsc uint64) uint64 {
	ticks := uint64(max(int64(tsc-p.tscTimestamp), 0)) // the counter may lag the stamp
	if shift := p.tscShift; shift >= 0 {
		ticks <<= uint8(shift)
	} else {
		ticks >>= uint8(-shift)
	}
	return p.systemTime + multiplyFraction(ticks, uint64(p.tscToSystemMul))
}
