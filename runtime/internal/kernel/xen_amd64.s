//go:build linux

#include "textflag.h"

// hypercall uses the vendor's instruction itself, since Xen's hypercall page
// would have to be both written and executed.
TEXT ·hypercall(SB), NOSPLIT, $0-33
	MOVQ number+8(FP), AX
	MOVQ operation+16(FP), DI
	MOVQ argument+24(FP), SI
	CMPB amd+0(FP), $0
	JNE  vmmcall
	BYTE $0x0f; BYTE $0x01; BYTE $0xc1 // VMCALL
	JMP  done

vmmcall:
	BYTE $0x0f; BYTE $0x01; BYTE $0xd9 // VMMCALL

done:
	TESTQ AX, AX
	SETNE failed+32(FP)
	RET
