//go:build linux

#include "textflag.h"

TEXT ·inb(SB), NOSPLIT, $0-9
	MOVW port+0(FP), DX
	INB
	MOVB AX, ret+8(FP)
	RET

TEXT ·readCR3(SB), NOSPLIT, $0-8
	MOVQ CR3, AX
	MOVQ AX, ret+0(FP)
	RET

TEXT ·jump(SB), NOSPLIT, $0-8
	MOVQ address+0(FP), AX
	JMP  AX

TEXT ·invalidOpcode(SB), NOSPLIT, $0-0
	UD2

// spinOnVector keeps value in a vector register while traps come and go.
TEXT ·spinOnVector(SB), NOSPLIT, $0-24
	MOVQ value+0(FP), X0
	MOVQ rounds+8(FP), CX

again:
	DECQ CX
	JNZ  again
	MOVQ X0, ret+16(FP)
	RET
