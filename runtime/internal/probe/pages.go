//go:build linux && amd64

package main

import (
	"fmt"
	"reflect"
	"syscall"
	"unsafe"
)

// This file shares no code with the kernel, so that it is a check on it.
const (
	alias    = 0xffff_8000_0000_0000
	pageSize = 4096

	present   = 1 << 0
	writable  = 1 << 1
	large     = 1 << 7
	noExecute = 1 << 63
	frameMask = 1<<52 - pageSize
)

func at[T any](address uint64) *T { return (*T)(unsafe.Add(nil, address)) }

func textAddress() uint64 { return uint64(reflect.ValueOf(unusedFunction).Pointer()) }

func unusedFunction() {}

type page struct {
	virtual, physical    uint64
	writable, executable bool
}

// walk visits each page under a table, with the rights that all levels allow.
func walk(table uint64, shift int, parent page, visit func(page)) {
	for i, entry := range at[[512]uint64](alias + table) {
		if entry&present == 0 {
			continue
		}
		p := page{
			virtual:    parent.virtual | uint64(i)<<shift,
			physical:   entry & frameMask,
			writable:   parent.writable && entry&writable != 0,
			executable: parent.executable && entry&noExecute == 0,
		}
		if shift > 12 && entry&large == 0 {
			walk(p.physical, shift-9, p, visit)
			continue
		}
		for offset := uint64(0); offset < 1<<shift; offset += pageSize {
			visit(page{p.virtual + offset, p.physical + offset, p.writable, p.executable})
		}
	}
}

func eachPage(visit func(page)) {
	walk(readCR3()&frameMask, 39, page{writable: true, executable: true}, visit)
}

// walkPageTables counts the physical pages that can be executed, and the ways
// to write to one of them at any address.
func walkPageTables() string {
	executable := map[uint64]bool{}
	eachPage(func(p page) {
		if p.executable {
			executable[p.physical] = true
		}
	})
	var pages, both int
	eachPage(func(p page) {
		pages++
		if p.writable && executable[p.physical] {
			both++
		}
	})
	return fmt.Sprint(pages, len(executable), both)
}

func mapExecutable() string {
	const anonymous = syscall.MAP_ANON | syscall.MAP_PRIVATE
	const readWrite = syscall.PROT_READ | syscall.PROT_WRITE
	_, mapErr := syscall.Mmap(-1, 0, pageSize, readWrite|syscall.PROT_EXEC, anonymous)
	protectErr := syscall.Mprotect(make([]byte, 2*pageSize), syscall.PROT_READ|syscall.PROT_EXEC)
	text := uintptr(textAddress() &^ (pageSize - 1))
	_, _, overText := syscall.RawSyscall6(syscall.SYS_MMAP, text, pageSize, readWrite, anonymous|syscall.MAP_FIXED, 0, 0)
	return fmt.Sprintf("%v; %v; %v", mapErr, protectErr, overText)
}

const opcodeReturn = 0xc3

var codeInData = [1]byte{opcodeReturn}

// codeInHeap returns a return instruction, and its physical address.
func codeInHeap() (code []byte, physical uint64) {
	code = make([]byte, 1<<20)
	code[0] = opcodeReturn
	eachPage(func(p page) {
		if p.virtual == uint64(uintptr(unsafe.Pointer(&code[0]))) {
			physical = p.physical
		}
	})
	return code, physical
}
