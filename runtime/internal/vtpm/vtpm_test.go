package vtpm

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"io"
	"slices"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// These tests script the launcher. Those of package swtpm run against a real one.

// written is swtpm's response to a TPM2_NV_Write that succeeded.
var written = []byte{0x80, 2, 0, 0, 0, 19, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0}

type script struct {
	io.Reader
	commands [][]byte
}

func (s *script) Write(command []byte) (int, error) {
	s.commands = append(s.commands, bytes.Clone(command))
	return len(command), nil
}

func greeting(version int) []byte {
	var frame bytes.Buffer
	machine := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	_ = wire.WriteFrame(&frame, attest.Evidence{Certificate: wire.Sign(machine, attest.Certificate{Version: version})})
	return frame.Bytes()
}

func open(t *testing.T, responses ...[]byte) (*TPM, *script) {
	t.Helper()
	launcher := &script{Reader: iotest.OneByteReader(bytes.NewReader(append(greeting(wire.Version), slices.Concat(responses...)...)))}
	tpm, err := Open(launcher)
	if err != nil {
		t.Fatal(err)
	}
	return tpm, launcher
}

func TestOpenFailsClosed(t *testing.T) {
	for name, stream := range map[string][]byte{"silence": nil, "noise": []byte("not a frame"), "version": greeting(wire.Version + 1)} {
		if _, err := Open(&script{Reader: bytes.NewReader(stream)}); wire.CodeOf(err) != wire.Untrusted {
			t.Errorf("%s: got %v, want untrusted", name, err)
		}
	}
}

func TestWriteAnchorIsOneCommandAsTheLibraryEncodesIt(t *testing.T) {
	anchor := bytes.Repeat([]byte{7}, AnchorSize)
	tpm, launcher := open(t, written, written)
	if err := tpm.WriteAnchor(anchor); err != nil {
		t.Fatal(err)
	}
	index := tpm2.AuthHandle{Handle: attest.AnchorIndex, Name: tpm2.HandleName(attest.AnchorIndex), Auth: tpm2.PasswordAuth(nil)}
	if _, err := (tpm2.NVWrite{AuthHandle: index, NVIndex: index, Data: tpm2.TPM2BMaxNVBuffer{Buffer: anchor}}).Execute(tpm.link); err != nil {
		t.Fatal(err)
	}
	if len(launcher.commands) != 2 || !bytes.Equal(launcher.commands[0], launcher.commands[1]) {
		t.Errorf("want two equal commands, got %x", launcher.commands)
	}
}

func TestWriteAnchorFailures(t *testing.T) {
	anchor := make([]byte, AnchorSize)
	refused := []byte{0x80, 1, 0, 0, 0, 10, 0, 0, 1, 1}
	tpm, launcher := open(t, refused)
	if err := tpm.WriteAnchor(anchor[1:]); wire.CodeOf(err) != wire.Invalid || len(launcher.commands) != 0 {
		t.Errorf("short anchor: %v after %d commands", err, len(launcher.commands))
	}
	for _, name := range []string{"refused", "hung up"} {
		if err := tpm.WriteAnchor(anchor); wire.CodeOf(err) != wire.Unknown {
			t.Errorf("%s: got %v, want unknown", name, err)
		}
	}
}

// lateReader fails once, as after a deadline, and then delivers.
type lateReader struct {
	io.Reader
	failed bool
}

func (r *lateReader) Read(p []byte) (int, error) {
	if !r.failed {
		r.failed = true
		return 0, errors.New("time-out")
	}
	return r.Reader.Read(p)
}

func TestLateResponseConfirmsNothing(t *testing.T) {
	tpm, err := Open(&script{Reader: io.MultiReader(bytes.NewReader(greeting(wire.Version)), &lateReader{Reader: bytes.NewReader(written)})})
	if err != nil {
		t.Fatal(err)
	}
	for attempt := range 2 {
		if tpm.WriteAnchor(make([]byte, AnchorSize)) == nil {
			t.Errorf("write %d was confirmed", attempt)
		}
	}
}

func TestConcurrentWrites(t *testing.T) {
	const writers = 16
	tpm, launcher := open(t, bytes.Repeat(written, writers))
	var group sync.WaitGroup
	for range writers {
		group.Go(func() {
			if err := tpm.WriteAnchor(make([]byte, AnchorSize)); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if len(launcher.commands) != writers {
		t.Errorf("got %d commands, want %d", len(launcher.commands), writers)
	}
}

func FuzzResponses(f *testing.F) {
	f.Add(written)
	f.Add([]byte{0x80, 1, 0, 0, 0, 10, 0, 0, 1, 0x4a})
	f.Fuzz(func(t *testing.T, responses []byte) {
		tpm, _ := open(t, responses)
		if anchor, err := tpm.ReadAnchor(); err == nil && anchor != nil && len(anchor) != AnchorSize {
			t.Errorf("an anchor of %d bytes", len(anchor))
		}
		tpm, _ = open(t, responses)
		if evidence, err := tpm.Quote(wire.Digest{}); err == nil && !bytes.Contains(responses, slices.Concat(evidence.Quote, evidence.Signature)) {
			t.Error("a quote that was not sent")
		}
		tpm, _ = open(t, responses)
		if key, err := tpm.SealingKey(); err == nil && !bytes.Contains(responses, key[:]) {
			t.Error("a key that was not sent")
		}
		tpm, _ = open(t, responses)
		if tpm.WriteAnchor(make([]byte, AnchorSize)) == nil && !bytes.Equal(responses[codeOffset:headerSize], []byte{0, 0, 0, 0}) {
			t.Error("an error passed for success")
		}
	})
}
