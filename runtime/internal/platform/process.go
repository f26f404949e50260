package platform

import "os"

// Under the process driver and under Nanos, Open changes these.
var (
	processConsole = os.Stderr
	processMemory  uint64
)

func logInProcess(line string) { _, _ = processConsole.WriteString(line + "\n") }

func haltProcess(cause string) {
	logInProcess("capsule: halted: " + cause)
	os.Exit(1)
}
