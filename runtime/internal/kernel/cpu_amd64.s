//go:build linux

#include "textflag.h"
#include "go_asm.h"

// Single instructions that Go cannot express.

TEXT ·cpuid(SB), NOSPLIT, $0-24
	MOVL leaf+0(FP), AX
	XORL CX, CX
	CPUID
	MOVL AX, eax+8(FP)
	MOVL BX, ebx+12(FP)
	MOVL CX, ecx+16(FP)
	MOVL DX, edx+20(FP)
	RET

TEXT ·inb(SB), NOSPLIT, $0-9
	MOVW port+0(FP), DX
	INB
	MOVB AX, ret+8(FP)
	RET

TEXT ·outb(SB), NOSPLIT, $0-3
	MOVW port+0(FP), DX
	MOVB value+2(FP), AX
	OUTB
	RET

TEXT ·load32(SB), NOSPLIT, $0-12
	MOVQ address+0(FP), AX
	MOVL (AX), AX
	MOVL AX, ret+8(FP)
	RET

TEXT ·store32(SB), NOSPLIT, $0-12
	MOVQ address+0(FP), AX
	MOVL value+8(FP), BX
	MOVL BX, (AX)
	RET

TEXT ·wrmsr(SB), NOSPLIT, $0-16
	MOVL register+0(FP), CX
	MOVQ value+8(FP), AX
	MOVQ AX, DX
	SHRQ $32, DX
	WRMSR
	RET

TEXT ·rdtsc(SB), NOSPLIT, $0-8
	LFENCE // keeps the reading after earlier loads
	RDTSC
	SHLQ $32, DX
	ORQ  DX, AX
	MOVQ AX, ret+0(FP)
	RET

TEXT ·rdrand(SB), NOSPLIT, $0-9
	RDRANDQ AX
	MOVQ    AX, value+0(FP)
	SETCS   ok+8(FP)
	RET

TEXT ·readCR2(SB), NOSPLIT, $0-8
	MOVQ CR2, AX
	MOVQ AX, ret+0(FP)
	RET

TEXT ·writeCR3(SB), NOSPLIT, $0-8
	MOVQ pml4+0(FP), AX
	MOVQ AX, CR3
	RET

TEXT ·enableXSAVE(SB), NOSPLIT, $0-8
	MOVQ CR4, AX
	ORQ  $const_cr4OSXSAVE, AX
	MOVQ AX, CR4
	MOVQ xcr0+0(FP), AX
	XORL CX, CX
	XORL DX, DX
	XSETBV
	RET

TEXT ·loadTables(SB), NOSPLIT, $0-16
	MOVQ gdtr+0(FP), AX
	LGDT (AX)
	MOVQ idtr+8(FP), AX
	LIDT (AX)
	MOVL $const_taskSelector, AX
	LTR  AX
	RET

// With an empty interrupt table, any exception resets the machine.
TEXT ·tripleFault(SB), NOSPLIT, $16-0
	MOVQ $0, 0(SP)
	MOVQ $0, 8(SP)
	LIDT (SP)
	UD2
