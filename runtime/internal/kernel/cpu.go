//go:build linux && amd64

package kernel

// "SDM" is the Intel 64 and IA-32 Architectures Software Developer's Manual.

// Control registers and flags (SDM vol. 3, 2.2.1, 2.3, 2.5 and 2.6).
const (
	cr0PE = 1 << 0
	cr0MP = 1 << 1
	cr0ET = 1 << 4
	cr0NE = 1 << 5
	cr0WP = 1 << 16 // without it, ring 0 could write to read-only pages
	cr0PG = 1 << 31

	cr4PAE        = 1 << 5
	cr4OSFXSR     = 1 << 9
	cr4OSXMMEXCPT = 1 << 10
	cr4OSXSAVE    = 1 << 18

	eferSCE = 1 << 0
	eferLME = 1 << 8
	eferLMA = 1 << 10
	eferNXE = 1 << 11

	xcr0X87 = 1 << 0
	xcr0SSE = 1 << 1
	xcr0AVX = 1 << 2

	rflagsFixed = 1 << 1
	rflagsTF    = 1 << 8
	rflagsIF    = 1 << 9
	rflagsDF    = 1 << 10
)

// Model-specific registers (SDM vol. 4, table 2-2).
const (
	msrEFER   = 0xc0000080
	msrSTAR   = 0xc0000081
	msrLSTAR  = 0xc0000082
	msrFMASK  = 0xc0000084
	msrFSBase = 0xc0000100
)

// CPUID leaves and their feature bits (SDM vol. 2, CPUID).
const (
	leafFeatures = 1
	edxTSC       = 1 << 4
	edxAPIC      = 1 << 9
	ecxXSAVE     = 1 << 26
	ecxAVX       = 1 << 28
	ecxRDRAND    = 1 << 30

	leafExtendedFeatures = 0x80000001
	edxSYSCALL           = 1 << 11
	edxNX                = 1 << 20
)

// In cpu_amd64.s.

func cpuid(leaf uint32) (eax, ebx, ecx, edx uint32)
func inb(port uint16) uint8
func outb(port uint16, value uint8)
func load32(address uint64) uint32
func store32(address uint64, value uint32)
func wrmsr(register uint32, value uint64)
func rdtsc() uint64
func rdrand() (value uint64, ok bool)
func readCR2() uint64
func writeCR3(pml4 uint64)
func enableXSAVE(xcr0 uint64)
func loadTables(gdtr, idtr uint64)
func tripleFault()

// initCPU refuses a CPU that lacks what the kernel needs, and turns on the
// rest. Long mode implies SSE2 and FXSAVE.
func initCPU() {
	_, _, ecx, edx := cpuid(leafFeatures)
	_, _, _, extended := cpuid(leafExtendedFeatures)
	switch {
	case extended&edxNX == 0:
		halt("the CPU lacks NX")
	case extended&edxSYSCALL == 0:
		halt("the CPU lacks SYSCALL")
	case ecx&ecxRDRAND == 0:
		halt("the CPU lacks RDRAND")
	case edx&edxTSC == 0:
		halt("the CPU lacks a time-stamp counter")
	case edx&edxAPIC == 0:
		halt("the CPU lacks a local APIC")
	}
	wrmsr(msrEFER, eferLME|eferLMA|eferNXE|eferSCE)
	if ecx&ecxXSAVE != 0 && ecx&ecxAVX != 0 {
		enableXSAVE(xcr0X87 | xcr0SSE | xcr0AVX)
		k.useXSAVE = true
	}
}

// fillRandom is the guest's only source of randomness.
func fillRandom(buffer []byte) {
	var word uint64
	for i := range buffer {
		if i%8 == 0 {
			word = randomWord()
		}
		buffer[i] = byte(word)
		word >>= 8
	}
}

func randomWord() uint64 {
	const attempts = 100
	for range attempts {
		// Some faulty CPUs report success and return all ones, or zero.
		if word, ok := rdrand(); ok && word != 0 && ^word != 0 {
			return word
		}
	}
	halt("RDRAND gives no random numbers")
	return 0
}
