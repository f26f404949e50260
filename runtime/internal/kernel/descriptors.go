//go:build linux && amd64

package kernel

import "unsafe"

// Segments (SDM vol. 3, 3.4.2 and 3.4.5). There is only ring 0.
const (
	codeSelector = 1 * 8
	dataSelector = 2 * 8
	taskSelector = 3 * 8
	selectorRPL  = 3

	flatDescriptorLow = 0xffff // base 0, and the largest limit

	// The upper half of a descriptor.
	typeCode      = 0b11011 << 8 // execute, read, accessed
	typeData      = 0b10011 << 8 // read, write, accessed
	typeTSS       = 0b01001 << 8
	typeInterrupt = 0b01110 << 8 // a gate that turns interrupts off
	descPresent   = 1 << 15
	descLimitHigh = 0b1111 << 16
	descLongMode  = 1 << 21
	descBig       = 1 << 22
	descPages     = 1 << 23 // the limit counts pages

	codeDescriptorHigh = typeCode | descPresent | descLimitHigh | descPages | descLongMode
	dataDescriptorHigh = typeData | descPresent | descLimitHigh | descPages | descBig
)

// taskState is the 64-bit TSS (SDM vol. 3, "Task Management in 64-bit Mode").
// Both stacks lie below 4 GiB.
type taskState struct {
	_       [9]uint32
	ist1, _ uint32 // the stack for the next trap
	ist2, _ uint32 // the stack for a double fault
	_       [13]uint32
}

// gate is a 64-bit IDT entry (SDM vol. 3, "64-Bit Mode IDT").
type gate struct {
	offsetLow, selector uint16
	flags, offsetMiddle uint16
	_                   uint64 // the handlers lie below 4 GiB
}

// tableRegister is the operand of LGDT and LIDT, from its limit on.
type tableRegister struct {
	_     [3]uint16
	limit uint16
	base  uint64
}

type descriptorTables struct {
	tss        taskState
	gdt        [5]struct{ low, high uint32 } // the TSS takes two entries
	idt        [vectorCount]gate
	gdtr, idtr tableRegister
}

// trapStubSize is the distance between the entry points of two vectors.
const trapStubSize = 16

// entryPoints returns the addresses of the code in trap_amd64.s.
func entryPoints() (trapStubs, syscall, idle uint64)

func initTraps() {
	t := &k.tables
	t.tss.ist1, t.tss.ist2 = trapStackTop, doubleFaultStackTop

	tss := uint32(addressOf(&t.tss))
	code, data, task := &t.gdt[codeSelector/8], &t.gdt[dataSelector/8], &t.gdt[taskSelector/8]
	code.low, code.high = flatDescriptorLow, codeDescriptorHigh
	data.low, data.high = flatDescriptorLow, dataDescriptorHigh
	task.low = tss<<16 | uint32(unsafe.Sizeof(t.tss)-1)
	task.high = tss>>24<<24 | descPresent | typeTSS | uint32(uint8(tss>>16))

	// Every trap changes stack: a goroutine's own has no room for it.
	stubs, syscallEntry, _ := entryPoints()
	for vector := range uint64(vectorCount) {
		stack := uint16(1)
		if vector == vectorDoubleFault {
			stack = 2
		}
		stub := stubs + vector*trapStubSize
		t.idt[vector] = gate{
			offsetLow: uint16(stub), offsetMiddle: uint16(stub >> 16),
			selector: codeSelector, flags: descPresent | typeInterrupt | stack,
		}
	}

	t.gdtr = tableRegister{limit: uint16(unsafe.Sizeof(t.gdt) - 1), base: addressOf(&t.gdt)}
	t.idtr = tableRegister{limit: uint16(unsafe.Sizeof(t.idt) - 1), base: addressOf(&t.idt)}
	loadTables(addressOf(&t.gdtr.limit), addressOf(&t.idtr.limit))

	wrmsr(msrSTAR, codeSelector<<32)
	wrmsr(msrLSTAR, syscallEntry)
	wrmsr(msrFMASK, rflagsIF|rflagsDF|rflagsTF)
}
