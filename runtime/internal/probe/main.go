//go:build linux && amd64

// Probe is a guest that exercises the kernel and its driver, for tests. It
// holds no secret, and unlike a real image it prints what it finds.
//
// It logs "ready" and then serves the ports of package guesttest. Without a
// socket device it runs the commands that are typed on the serial port.
package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"capsule.example/capsule/runtime/internal/platform"
)

var transport platform.Transport

func main() {
	var err error
	transport, err = platform.Open()
	if errors.Is(err, platform.ErrNotBooted) {
		platform.Log(stress())
		platform.Halt("not booted")
	}
	if err == nil {
		serve(portEcho, echo)
		serve(portCommand, runCommands)
		serve(portDigest, digest)
		platform.Log("ready")
		select {}
	}
	platform.Log("ready: " + err.Error())
	for {
		platform.Log("= " + run(readSerialLine()))
	}
}

func run(command string) string {
	name, argument, _ := strings.Cut(command, " ")
	if query, ok := queries[name]; ok {
		return query()
	}
	if fatal, ok := fatalities[name]; ok {
		fatal()
		return "survived"
	}
	if name == "dial" {
		return dial(argument)
	}
	return "unknown command"
}

func readSerialLine() string {
	const (
		uartData       = 0x3f8
		uartLineStatus = uartData + 5
		dataReady      = 1 << 0
	)
	var line []byte
	for {
		if inb(uartLineStatus)&dataReady == 0 {
			time.Sleep(2 * time.Millisecond)
		} else if c := inb(uartData); c != '\n' {
			line = append(line, c)
		} else {
			return string(line)
		}
	}
}

func check(err error) {
	if err != nil {
		platform.Halt(fmt.Sprint("probe: ", err))
	}
}

func inb(port uint16) uint8
func readCR3() uint64
func jump(address uintptr)
func invalidOpcode()
func spinOnVector(value, rounds uint64) uint64
