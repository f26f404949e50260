//go:build linux && amd64

package kernel

// The host reads the console, so it gets fixed text and nothing that the
// program computed, but for an exit status and the place of a fatal trap.

// The first 16550 serial port.
const (
	uartData       = 0x3f8
	uartLineStatus = uartData + 5
	uartTHRE       = 1 << 5 // transmitter holding register empty
)

// QEMU's isa-debug-exit device ends QEMU with the status 2*value + 1.
const (
	debugExitPort    = 0xf4
	debugExitSuccess = 0
	debugExitFailure = 1
)

const (
	maxLineLength    = 200
	causeOutOfMemory = "out of memory"

	// goPanicStatus is how Go's runtime exits after a panic or a fatal error.
	goPanicStatus = 2
)

func putByte(c byte) {
	if k.xen.present {
		putXenByte(c)
		return
	}
	// A console that nobody drains must not hang the guest.
	const patience = 10_000
	for i := 0; i < patience && inb(uartLineStatus)&uartTHRE == 0; i++ {
	}
	outb(uartData, c)
}

// putText prints what is safe on a terminal, and never ends the line.
func putText(text string) {
	for i := range min(len(text), maxLineLength) {
		c := text[i]
		if c < ' ' || c > '~' {
			c = '?'
		}
		putByte(c)
	}
}

func putNumber(n, base uint64) {
	if n >= base {
		putNumber(n/base, base)
	}
	putByte("0123456789abcdef"[n%base])
}

func putLine(line string) {
	putText(line)
	putByte('\n')
}

// discardOutput takes what the program writes to standard output or error.
// Panic values and tracebacks can hold the secret, so all it keeps is whether
// the runtime has begun to report one.
func discardOutput(text string) {
	if hasPrefix(text, "panic: ") || hasPrefix(text, "fatal error: ") {
		k.panicking = true
	}
}

func hasPrefix(text, prefix string) bool {
	return len(text) >= len(prefix) && text[:len(prefix)] == prefix
}

// halt ends the guest. Neither it nor the other halt functions return.
func halt(cause string) {
	beginHalt(cause)
	endHalt(debugExitFailure)
}

func haltOnExit(status uint8) {
	if status == goPanicStatus && k.panicking {
		halt("panic")
	}
	beginHalt("exit status ")
	putNumber(uint64(status), 10)
	if status == 0 {
		endHalt(debugExitSuccess)
	}
	endHalt(debugExitFailure)
}

func haltOnTrap(f *frame) {
	beginHalt("fatal trap ")
	putNumber(f.vector, 10)
	// After a wild jump the program counter is data.
	if k.text.contains(f.rip) {
		putText(" at pc 0x")
		putNumber(f.rip, 16)
	} else {
		putText(" outside the program's text")
	}
	endHalt(debugExitFailure)
}

func beginHalt(cause string) {
	putText("capsule: halted: ")
	putText(cause)
}

func endHalt(debugExit uint8) {
	putByte('\n')
	if k.xen.present {
		haltXen()
	}
	outb(debugExitPort, debugExit)
	tripleFault()
}
