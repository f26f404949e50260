//go:build linux

#include "textflag.h"
#include "go_asm.h"

// entry is the first code to run, in one of two ways.
//
// A hypervisor enters it by the PVH protocol (Xen's docs/misc/pvh.pandoc): in
// 32-bit protected mode, with paging off and BX pointing to hvm_start_info.
// Linux enters it in 64-bit mode, in ring 3.
//
// Go's assembler knows only 64-bit mode here. So until enterLongMode returns,
// every instruction must have the same encoding in both modes: 32-bit
// operands, the first eight registers, and memory reached through a register.
TEXT ·entry(SB), NOSPLIT|NOFRAME, $0-0
	MOVL  $const_entrySignature, AX
	MOVW  CS, AX
	TESTB $const_selectorRPL, AX
	JZ    guest
	JMP   startProcess<>(SB)

guest:
	CLI
	CLD

	// The boot page tables map the first GiB at 0 and again at the alias. They
	// last until initPaging, before any of the program has run.
	MOVL $const_bootPML4, DI
	MOVL $((const_bootGDT-const_bootPML4)/4), CX
	XORL AX, AX
	REP; STOSL
	MOVL $const_bootPML4, DI
	MOVL $(const_bootPDPT|const_tableFlags), (DI)
	MOVL $(const_bootPDPT|const_tableFlags), (const_aliasPML4Index*8)(DI)
	MOVL $const_bootPDPT, DI
	MOVL $(const_bootPD|const_tableFlags), (DI)
	MOVL $const_bootPD, DI
	MOVL $(const_tableFlags|const_ptePageSize), AX

nextLargePage:
	MOVL AX, (DI)
	ADDL $const_largePageSize, AX
	ADDL $8, DI
	CMPL DI, $(const_bootPD+const_pageSize)
	JNE  nextLargePage

	// The boot GDT. Its null descriptor doubles as the operand of LGDT.
	MOVL $const_bootGDT, DI
	MOVW $(const_taskSelector-1), 0(DI)
	MOVL DI, 2(DI)
	MOVL $const_flatDescriptorLow, (const_codeSelector+0)(DI)
	MOVL $const_codeDescriptorHigh, (const_codeSelector+4)(DI)
	MOVL $const_flatDescriptorLow, (const_dataSelector+0)(DI)
	MOVL $const_dataDescriptorHigh, (const_dataSelector+4)(DI)
	LGDT (DI)
	MOVL $const_dataSelector, AX
	MOVW AX, DS
	MOVW AX, ES
	MOVW AX, SS

	// The selector and the return address make up a far pointer.
	MOVL $(const_bootStackTop-4), SP
	MOVL $const_codeSelector, (SP)
	CALL enterLongMode<>(SB)
	JMP  startGuest<>(SB)

// enterLongMode follows SDM vol. 3, "Initializing IA-32e Mode".
TEXT enterLongMode<>(SB), NOSPLIT|NOFRAME, $0-0
	MOVL $(const_cr4PAE|const_cr4OSFXSR|const_cr4OSXMMEXCPT), AX
	MOVQ AX, CR4
	MOVL $const_bootPML4, AX
	MOVQ AX, CR3
	MOVL $const_msrEFER, CX
	MOVL $const_eferLME, AX
	XORL DX, DX
	WRMSR
	MOVL $(const_cr0PG|const_cr0WP|const_cr0NE|const_cr0ET|const_cr0MP|const_cr0PE), AX
	MOVQ AX, CR0
	RETFL

TEXT startGuest<>(SB), NOSPLIT|NOFRAME, $0-0
	MOVQ $(const_bootStackTop-16), SP

	// If the image's last byte cannot be changed, it lies beyond the end of RAM.
	LEAQ runtime·edata(SB), DI
	MOVB -1(DI), AX
	NOTB -1(DI)
	CMPB -1(DI), AX
	JNE  loaded
	JMP  haltUnloaded<>(SB)

loaded:
	MOVB AX, -1(DI)

	// Go code finds its goroutine just below the FS base.
	LEAQ ·k+state_fakeG(SB), AX
	MOVQ AX, ·k+state_tls(SB)
	LEAQ ·k+state_tls+8(SB), AX
	XORL DX, DX
	MOVL $const_msrFSBase, CX
	WRMSR

	MOVL BX, BX // the upper half is undefined after the change of mode
	MOVQ BX, 0(SP)
	CALL ·boot(SB)
	MOVQ 8(SP), SP
	STI
	JMP  _rt0_amd64_linux(SB)

#define PUT(c) MOVB $c, AX; OUTB
#define PUT8(a, b, c, d, e, f, g, h) PUT(a); PUT(b); PUT(c); PUT(d); PUT(e); PUT(f); PUT(g); PUT(h)

// haltUnloaded spells its message out, as the image's strings may be missing.
TEXT haltUnloaded<>(SB), NOSPLIT|NOFRAME, $0-0
	MOVW $const_uartData, DX
	PUT8('c', 'a', 'p', 's', 'u', 'l', 'e', ':')
	PUT8(' ', 'h', 'a', 'l', 't', 'e', 'd', ':')
	PUT8(' ', 't', 'o', 'o', ' ', 'l', 'i', 't')
	PUT8('t', 'l', 'e', ' ', 'R', 'A', 'M', '\n')
	MOVW $const_debugExitPort, DX
	PUT(const_debugExitFailure)
	JMP  ·tripleFault(SB)

// startProcess maps the BSS, which an image's program headers leave out, and
// starts Go as Linux would have.
TEXT startProcess<>(SB), NOSPLIT|NOFRAME, $0-0
	LEAQ runtime·edata(SB), DI
	ADDQ $(const_pageSize-1), DI
	ANDQ $~(const_pageSize-1), DI
	LEAQ runtime·end(SB), SI
	SUBQ DI, SI
	MOVL $const_protReadWrite, DX
	MOVL $const_mapBSS, R10
	MOVQ $-1, R8
	XORL R9, R9
	MOVL $const_sysMmap, AX
	SYSCALL
	CMPQ AX, DI
	JNE  failed
	JMP  _rt0_amd64_linux(SB)

failed:
	UD2
