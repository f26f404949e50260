//go:build linux && amd64

package main

import (
	"bytes"
	"fmt"
	"os"
	"sync"
	"unsafe"

	"capsule.example/capsule/runtime/internal/platform"
)

// canary stands for a secret. It must never reach the console.
const canary = "CANARY-4111111111111111"

var hoard [][]byte

// fatalities should each end the guest.
var fatalities = map[string]func(){
	"panic":       func() { panic(canary) },
	"nil":         func() { zero = *nowhere },
	"fatal-error": func() { new(sync.Mutex).Unlock() },
	"halt":        func() { platform.Halt("asked to") },
	"exit-0":      func() { os.Exit(0) },
	"exit-2": func() {
		fmt.Println(canary)
		fmt.Fprintln(os.Stderr, canary)
		os.Exit(2)
	},
	"exhaust-heap": func() {
		for {
			hoard = append(hoard, bytes.Repeat([]byte(canary), 10_000))
		}
	},
	"exhaust-stack":  func() { recurse() },
	"exhaust-space":  func() { hoard = append(hoard, make([]byte, 1<<46)) },
	"invalid-opcode": invalidOpcode,

	"write-text":       func() { *at[byte](textAddress()) = opcodeReturn },
	"write-text-alias": func() { *at[byte](alias + textAddress()) = opcodeReturn },
	"write-rodata":     func() { *unsafe.StringData(canary) = 0 },
	"run-data":         func() { jump(uintptr(unsafe.Pointer(&codeInData))) },
	"run-heap": func() {
		code, _ := codeInHeap()
		jump(uintptr(unsafe.Pointer(&code[0])))
	},
	"run-alias": func() {
		_, physical := codeInHeap()
		jump(uintptr(alias + physical))
	},
}

func recurse() {
	if zero == 0 {
		recurse()
	}
}
