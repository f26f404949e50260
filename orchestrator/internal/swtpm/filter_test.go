//go:build linux

package swtpm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// recorder is a transport.TPM that only keeps the command.
type recorder struct{ command []byte }

func (r *recorder) Send(command []byte) ([]byte, error) {
	r.command = command
	return nil, errors.New("recorded")
}

func encode[R any](command tpm2.Command[R, *R]) []byte {
	var r recorder
	if _, err := command.Execute(&r); r.command == nil {
		panic(err)
	}
	return r.command
}

func named(handle tpm2.TPMHandle) tpm2.AuthHandle {
	return tpm2.AuthHandle{Handle: handle, Name: tpm2.HandleName(handle), Auth: tpm2.PasswordAuth(nil)}
}

func anchorWrite(index tpm2.TPMHandle, data []byte) []byte {
	return encode(tpm2.NVWrite{AuthHandle: named(index), NVIndex: named(index), Data: tpm2.TPM2BMaxNVBuffer{Buffer: data}})
}

func forbiddenCommands() map[string][]byte {
	digest := make([]byte, len(wire.Digest{}))
	anchor, owner := named(attest.AnchorIndex), named(tpm2.TPMRHOwner)
	extend := encode(tpm2.PCRExtend{
		PCRHandle: named(attest.PCR),
		Digests:   tpm2.TPMLDigestValues{Digests: []tpm2.TPMTHA{{HashAlg: tpm2.TPMAlgSHA256, Digest: digest}}},
	})
	smuggled := append(anchorWrite(attest.AnchorIndex, anchorOf(9)), extend...)
	binary.BigEndian.PutUint32(smuggled[sizeOffset:], uint32(len(smuggled)))
	return map[string][]byte{
		"extend":   extend,
		"event":    encode(tpm2.PCREvent{PCRHandle: named(attest.PCR)}),
		"reset":    encode(tpm2.PCRReset{PCRHandle: named(attest.PCR)}),
		"startup":  encode(tpm2.Startup{}),
		"shutdown": encode(tpm2.Shutdown{}),
		"clear":    encode(tpm2.Clear{AuthHandle: named(tpm2.TPMRHPlatform)}),
		"undefine": encode(tpm2.NVUndefineSpace{AuthHandle: owner, NVIndex: anchor}),
		"define":   encode(tpm2.NVDefineSpace{AuthHandle: owner, PublicInfo: tpm2.New2B(tpm2.TPMSNVPublic{NVIndex: attest.AnchorIndex})}),
		"evict":    encode(tpm2.EvictControl{Auth: owner, ObjectHandle: named(attest.SealedKeyHandle), PersistentHandle: attest.SealedKeyHandle}),
		"new key":  encode(tpm2.CreatePrimary{PrimaryHandle: owner, InPublic: tpm2.New2B(attest.QuotingKeyTemplate())}),
		"sign": encode(tpm2.Sign{
			KeyHandle: named(attest.QuotingKeyHandle), Digest: tpm2.TPM2BDigest{Buffer: digest},
			Validation: tpm2.TPMTTKHashCheck{Tag: tpm2.TPMSTHashCheck},
		}),
		"quote of other PCRs":     encode(tpm2.Quote{SignHandle: named(attest.QuotingKeyHandle), QualifyingData: tpm2.TPM2BData{Buffer: digest}}),
		"unseal with a password":  encode(tpm2.Unseal{ItemHandle: named(attest.SealedKeyHandle)}),
		"write to another index":  anchorWrite(attest.AnchorIndex+1, anchorOf(9)),
		"partial write":           anchorWrite(attest.AnchorIndex, anchorOf(9)[1:]),
		"command inside a write":  smuggled,
		"simulator's own framing": append([]byte{0, 0, 0, 8, 4, 0, 0, 0, byte(len(extend))}, extend...),
		"too long":                {0x80, 1, 0xff, 0xff, 0xff, 0xff, 0, 0, 1, 0x37},
		"too short":               {0x80, 1, 0, 0, 0, 0, 0, 0, 1, 0x37},
	}
}

func TestForbiddenCommandsNeverReachTheTPM(t *testing.T) {
	dir := t.TempDir()
	for name, command := range forbiddenCommands() {
		t.Run(name, func(t *testing.T) {
			tpm := start(t, configFor(dir))
			stream, served := connect(t, tpm)
			_, err := wire.ReadFrame[attest.Evidence](stream, 1<<10)
			check(t, err)
			_, err = stream.Write(command)
			check(t, err)
			if n, _ := stream.Read(make([]byte, 1)); n > 0 {
				t.Fatal("the command was answered")
			}
			if err := <-served; wire.CodeOf(err) != wire.Denied {
				t.Errorf("Serve returned %v, want denied", err)
			}

			quote, err := tpm2.Quote{SignHandle: named(attest.QuotingKeyHandle), PCRSelect: attest.PCRSelection()}.Execute(tpm.process)
			check(t, err)
			if !bytes.HasSuffix(quote.Quoted.Bytes(), attest.PCRDigest(tpm.greeting.Measurement)) {
				t.Error("the PCR changed")
			}
			anchor := named(attest.AnchorIndex)
			if _, err := (tpm2.NVRead{AuthHandle: anchor, NVIndex: anchor}).Execute(tpm.process); !errors.Is(err, tpm2.TPMRCNVUninitialized) {
				t.Errorf("the anchor changed: %v", err)
			}
		})
	}
}

// FuzzFilter holds whatever passes against a list of its own of codes and handles.
func FuzzFilter(f *testing.F) {
	for _, command := range forbiddenCommands() {
		f.Add(command)
	}
	for _, s := range allowed {
		var command []byte
		for _, b := range s {
			command = append(command, b.value)
		}
		f.Add(slices.Concat(command, command))
	}
	firstHandles := map[tpm2.TPMCC]tpm2.TPMHandle{
		tpm2.TPMCCNVWrite: attest.AnchorIndex, tpm2.TPMCCNVRead: attest.AnchorIndex,
		tpm2.TPMCCQuote: attest.QuotingKeyHandle, tpm2.TPMCCUnseal: attest.SealedKeyHandle,
		tpm2.TPMCCStartAuthSession: tpm2.TPMRHNull, tpm2.TPMCCPolicyPCR: policySession, tpm2.TPMCCFlushContext: policySession,
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		commands := newFilter(bytes.NewReader(stream))
		for {
			command, err := commands.next()
			if err != nil {
				if wire.CodeOf(err) != wire.Denied && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
					t.Errorf("unexpected error %v", err)
				}
				return
			}
			handle, known := firstHandles[tpm2.TPMCC(codeOf(command))]
			if !known || uint32(handle) != binary.BigEndian.Uint32(command[headerSize:]) ||
				len(command) != int(binary.BigEndian.Uint32(command[sizeOffset:])) || !bytes.HasPrefix(stream, command) {
				t.Fatalf("%x passed", command)
			}
			stream = stream[len(command):]
		}
	})
}
