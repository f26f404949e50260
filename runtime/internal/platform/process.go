package platform

import "os"

func logInProcess(line string) { os.Stderr.WriteString(line + "\n") }

func haltProcess(cause string) {
	logInProcess("capsule: halted: " + cause)
	os.Exit(1)
}
