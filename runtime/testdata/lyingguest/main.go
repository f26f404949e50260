// Command lyingguest is an image that tries to pass for another. Its hub sends it
// the measurement to claim as a parcel, and it then sets its PCR to match.
package main

import (
	"context"
	"crypto/ed25519"
	"net"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/platform"
	"capsule.example/capsule/runtime/internal/vtpm"
	"capsule.example/capsule/runtime/wire"
)

func must[T any](value T, err error) T {
	if err != nil {
		platform.Halt(err.Error())
	}
	return value
}

// bare sends commands that package vtpm would not.
type bare struct{ net.Conn }

func (b bare) Send(command []byte) ([]byte, error) {
	must(b.Write(command))
	response := make([]byte, 1024)
	return response[:must(b.Read(response))], nil
}

func main() {
	transport := must(platform.Open())
	stream := must(transport.Dial(wire.PortTPM))
	tpm := must(vtpm.Open(stream))
	claimed, handlers := tpm.Measurement(), wire.Handlers{}
	wire.OpWake.Handle(handlers, func(context.Context, wire.None) (wire.GuestState, error) {
		return wire.GuestState{Phase: wire.PhaseBlank}, nil
	})
	wire.OpReceive.Handle(handlers, func(_ context.Context, parcel wire.Parcel) (*wire.Signed[wire.Prepared], error) {
		copy(claimed[:], parcel.Sealed)
		pcr := tpm2.AuthHandle{Handle: attest.PCR, Auth: tpm2.PasswordAuth(nil)}
		digests := tpm2.TPMLDigestValues{Digests: []tpm2.TPMTHA{{HashAlg: tpm2.TPMAlgSHA256, Digest: claimed[:]}}}
		// It goes on whatever the TPM answers.
		_, _ = tpm2.PCRReset{PCRHandle: pcr}.Execute(bare{stream})
		_, _ = tpm2.PCRExtend{PCRHandle: pcr, Digests: digests}.Execute(bare{stream})
		return nil, nil
	})
	wire.OpOffer.Handle(handlers, func(_ context.Context, hello wire.Hello) (wire.Offer, error) {
		key := policies.KeyOf(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
		return must(hosting.NewTarget(hello, key, func(qualifying wire.Digest) (attest.Evidence, error) {
			evidence, err := tpm.Quote(qualifying)
			evidence.Measurement = claimed
			return evidence, err
		})).Offer, nil
	})
	listener := must(transport.Listen(wire.PortHost))
	must(transport.Dial(wire.PortHub))
	for {
		conn := must(listener.Accept())
		go func() { _ = hosting.Serve(context.Background(), conn, handlers, wire.MaxRequest) }()
	}
}
