//go:build linux

#include "textflag.h"
#include "go_asm.h"

// Every trap and system call builds a frame on the trap stack, calls trap with
// it, and resumes whatever the frame then holds.

#define FRAME(field) (frame_registers+field)(SP)
#define GENERAL(field) (frame_registers+registers_general+field)(SP)
#define NEXT_TRAP_STACK ·k+(state_tables+descriptorTables_tss+taskState_ist1)(SB)

// PUSH is PUSHQ of a small number, hidden from the linker, which would add up
// the pushes of all the stubs as if they were one function's.
#define PUSH(n) BYTE $0x6a; BYTE $(n)

// The CPU pushes an error code for some vectors. STUB stands in for it.
#define STUB_WITH_CODE(n) PCALIGN $const_trapStubSize; PUSH(n); JMP trapCommon<>(SB)
#define STUB(n) PCALIGN $const_trapStubSize; PUSH(0); PUSH(n); JMP trapCommon<>(SB)
#define STUB4(n) STUB(n); STUB(n+1); STUB(n+2); STUB(n+3)

TEXT trapStubs<>(SB), NOSPLIT|NOFRAME, $0-0
	STUB4(0); STUB4(4)
	STUB_WITH_CODE(8); STUB(9); STUB_WITH_CODE(10); STUB_WITH_CODE(11)
	STUB_WITH_CODE(12); STUB_WITH_CODE(13); STUB_WITH_CODE(14); STUB(15)
	STUB(16); STUB_WITH_CODE(17); STUB(18); STUB(19)
	STUB(20); STUB_WITH_CODE(21); STUB(22); STUB(23)
	STUB4(24); STUB(28); STUB_WITH_CODE(29); STUB_WITH_CODE(30); STUB(31)
	STUB4(32); STUB4(36); STUB4(40); STUB4(44)

// syscallEntry makes SYSCALL look like a trap. CX holds the return address and
// R11 the flags.
TEXT syscallEntry<>(SB), NOSPLIT|NOFRAME, $0-0
	MOVQ SP, ·k+state_syscallSP(SB)
	MOVL NEXT_TRAP_STACK, SP
	LEAQ -frame__size(SP), SP
	MOVQ $const_vectorSyscall, FRAME(registers_vector)
	MOVQ CX, FRAME(registers_rip)
	MOVQ $const_codeSelector, FRAME(registers_cs)
	MOVQ R11, FRAME(registers_rflags)
	MOVQ ·k+state_syscallSP(SB), R11
	MOVQ R11, FRAME(registers_rsp)
	MOVQ $const_dataSelector, FRAME(registers_ss)
	LEAQ FRAME(registers_vector), SP
	JMP  trapCommon<>(SB)

#define EACH_GENERAL(OP) \
	OP(R8, general_r8); OP(R9, general_r9); OP(R10, general_r10); OP(R11, general_r11); \
	OP(R12, general_r12); OP(R13, general_r13); OP(R14, general_r14); OP(R15, general_r15); \
	OP(DI, general_rdi); OP(SI, general_rsi); OP(BP, general_rbp); OP(BX, general_rbx); \
	OP(DX, general_rdx); OP(AX, general_rax); OP(CX, general_rcx)
#define SAVE(register, field) MOVQ register, GENERAL(field)
#define RESTORE(register, field) MOVQ GENERAL(field), register

#define XSAVE_MASK MOVL $(const_xcr0X87|const_xcr0SSE|const_xcr0AVX), AX; XORL DX, DX

// trapCommon is entered with SP at the frame's vector.
TEXT trapCommon<>(SB), NOSPLIT|NOFRAME, $0-0
	LEAQ -(frame_registers+registers_vector)(SP), SP
	EACH_GENERAL(SAVE)
	CLD
	SUBL $const_stackSize, NEXT_TRAP_STACK

	// Become the fake goroutine.
	MOVL $const_msrFSBase, CX
	RDMSR
	MOVL AX, FRAME(registers_fsBase)
	MOVL DX, FRAME(registers_fsBase+4)
	LEAQ ·k+state_tls+8(SB), AX
	XORL DX, DX
	WRMSR

	// Go keeps nothing in vector registers across a system call.
	MOVB $0, FRAME(registers_hasVectorState)
	CMPQ FRAME(registers_vector), $const_vectorSyscall
	JEQ  saved
	MOVB $1, FRAME(registers_hasVectorState)
	CMPB ·k+state_useXSAVE(SB), $0
	JNE  xsave
	FXSAVE64 (SP)
	JMP  saved

xsave:
	// XSAVE fills in only part of its header, and XRSTOR checks all of it.
	LEAQ vectorState_header(SP), DI
	MOVL $((vectorState_avx-vectorState_header)/8), CX
	XORL AX, AX
	REP; STOSQ
	XSAVE_MASK
	XSAVE64 (SP)

saved:
	MOVQ SP, AX
	LEAQ -8(SP), SP
	MOVQ AX, (SP)
	CALL ·trap(SB)
	LEAQ 8(SP), SP

	PXOR X15, X15 // Go's zero register
	CMPB FRAME(registers_hasVectorState), $0
	JEQ  restored
	CMPB ·k+state_useXSAVE(SB), $0
	JNE  xrstor
	FXRSTOR64 (SP)
	JMP  restored

xrstor:
	XSAVE_MASK
	XRSTOR64 (SP)

restored:
	MOVL FRAME(registers_fsBase), AX
	MOVL FRAME(registers_fsBase+4), DX
	MOVL $const_msrFSBase, CX
	WRMSR
	ADDL $const_stackSize, NEXT_TRAP_STACK
	EACH_GENERAL(RESTORE)
	LEAQ FRAME(registers_rip), SP
	IRETQ

TEXT idleLoop<>(SB), NOSPLIT|NOFRAME, $0-0
again:
	HLT
	JMP again

TEXT ·entryPoints(SB), NOSPLIT, $0-24
	LEAQ trapStubs<>(SB), AX
	MOVQ AX, trapStubs+0(FP)
	LEAQ syscallEntry<>(SB), AX
	MOVQ AX, syscall+8(FP)
	LEAQ idleLoop<>(SB), AX
	MOVQ AX, idle+16(FP)
	RET
