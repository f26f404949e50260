package server

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"net"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// An emulator translates code when it first runs, which is most of the time of an
// install. So a spare guest rehearses one, and a call, on a second base layer. That
// has no data, data layer, stored state or way out, and of the vTPM only its quotes.

const rehearsedMethod = "Rehearse"

var rehearsedProgram = &program.Program{
	Manifest: wire.Manifest{Methods: []wire.Method{{Name: rehearsedMethod, Kind: wire.KindQuery}}},
	Load: func([]byte) (*program.Loaded, error) {
		bound := &program.Bound{Run: func(*program.Env) ([]byte, error) { return []byte("{}"), nil }}
		return &program.Loaded{Bind: map[string]func(map[string]string) (*program.Bound, error){
			rehearsedMethod: func(map[string]string) (*program.Bound, error) { return bound, nil },
		}}, nil
	},
}

// stage is a vTPM and a hub that keep nothing.
type stage struct{ base.TPM }

func (stage) ReadAnchor() ([]byte, error) { return nil, nil }
func (stage) WriteAnchor([]byte) error    { return nil }

func (stage) SealingKey() (key [32]byte, err error) {
	_, err = rand.Read(key[:])
	return key, err
}

func (stage) Do(context.Context, string, []byte) ([]byte, error) {
	return wire.Encode(wire.None{}), nil
}

func rehearse(tpm base.TPM, maxState int) error {
	ctx := context.Background()
	guest, err := base.New(base.Config{Program: rehearsedProgram, TPM: stage{tpm}, Hub: stage{}, Clock: time.Now, MaxState: maxState})
	if err != nil {
		return err
	}
	_, owner, _ := ed25519.GenerateKey(nil)
	_, caller, _ := ed25519.GenerateKey(nil)
	policy := fmt.Sprintf("%s says CanInvoke(%s, %s) state calls = 1 spend 1.", policies.KeyOf(owner), rehearsedMethod, policies.KeyOf(caller))
	decision, err := hosting.Installer{
		Owner: owner, Capsule: wire.NewID(), Name: "rehearsal", Measurement: tpm.Measurement(),
		Allow:  func(attest.Certificate) error { return nil },
		Pieces: []wire.Piece{{Settings: &wire.Settings{Declaration: wire.Declaration{Policy: policy}, Data: []byte("{}")}}},
	}.Prepare(ctx, guest.Host())
	if err != nil {
		return err
	}
	if _, err := wire.OpConclude.Do(ctx, guest.Host(), decision); err != nil {
		return err
	}

	near, far := net.Pipe()
	defer near.Close()
	go newSession(newSessions(guest, rehearsedProgram.Manifest), far).run()
	conn := tls.Client(near, &tls.Config{
		Certificates: []tls.Certificate{hosting.Certificate(caller)}, NextProtos: []string{wire.SessionALPN}, InsecureSkipVerify: true,
	})
	if _, err := wire.ReadFrame[wire.Greeting](conn, wire.MaxResponse); err != nil {
		return err
	}
	stream := hosting.NewStream(conn)
	if _, err := wire.OpCall.Do(ctx, stream, wire.Call{Method: rehearsedMethod, ID: "1"}); err != nil {
		return err
	}
	_, err = wire.OpStatus.Do(ctx, stream, wire.None{})
	return err
}
