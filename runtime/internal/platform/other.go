//go:build !(linux && amd64)

package platform

func open() (Transport, error)     { return nil, ErrNotBooted }
func log(line string)              { logInProcess(line) }
func halt(cause string)            { haltProcess(cause) }
func memory() (used, total uint64) { return 0, processMemory }
