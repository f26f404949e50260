// Package guest is the main function of every image.
//
// It is importable only for the program that the builder writes, and may change
// in any release.
package guest

import (
	"capsule.example/capsule/runtime/internal/platform"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/internal/server"
	"capsule.example/capsule/runtime/internal/vtpm"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

// State may take this share of memory. The rest is for the image, messages, a
// second state during a rewind, and the garbage collector's slack.
const stateShare = 6

// Main runs l for as long as the guest lives.
func Main(l layer.Layer) {
	transport, err := platform.Open()
	if err != nil {
		platform.Halt("no transport to the host")
	}
	stream, err := transport.Dial(wire.PortTPM)
	if err != nil {
		platform.Halt("no vTPM")
	}
	tpm, err := vtpm.Open(stream)
	if err != nil {
		platform.Halt("the vTPM does not answer")
	}
	_, memory := platform.Memory()
	// The error holds no data: it is of the vTPM or a listener.
	err = server.Run(transport, tpm, program.Handle(l).Program(), int(memory/stateShare))
	platform.Halt(err.Error())
}
