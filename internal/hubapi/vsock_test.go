package hubapi

import (
	"context"
	"errors"
	"net"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestDialChoosesTheNetwork(t *testing.T) {
	for address, want := range map[string]string{
		"example.com:7400": "tcp example.com:7400", "vsock://2:7400": "vsock 2:7400", "vsock://3:70000": "vsock 3:70000",
		"vsock://2": "", "vsock://:7400": "", "vsock://host:7400": "", "vsock://2:0": "",
		"vsock://2:7400/": "", "vsock://-2:7400": "", "vsock://4294967298:7400": "",
	} {
		var got string
		_, err := Dial(t.Context(), func(_ context.Context, network, address string) (net.Conn, error) {
			got = network + " " + address
			return nil, errors.New("refused")
		}, address)
		if got != want || (want == "") != (wire.CodeOf(err) == wire.Invalid) {
			t.Errorf("%s: dialled %q, want %q (%v)", address, got, want, err)
		}
	}
}

func TestAHubCannotForwardToVsock(t *testing.T) {
	for to, want := range map[string]bool{"example.com:7400": true, "vsock://2:22": false} {
		_, err := OpenSession(t.Context(), func(context.Context, string, string) (net.Conn, error) {
			caller, hub := net.Pipe()
			go func() {
				defer hub.Close()
				if _, err := wire.ReadFrame[Opening](hub, MaxOpening); err == nil {
					_ = wire.WriteFrame(hub, Welcome{Moved: &Location{Address: to}})
				}
			}()
			return caller, nil
		}, "example.com:1", Ref{})
		if _, moved := errors.AsType[*MovedError](err); moved != want {
			t.Errorf("forwarded to %s: %v", to, err)
		}
	}
}

func FuzzSplitNetwork(f *testing.F) {
	f.Add("vsock://2:7400")
	f.Add("[::1]:7400")
	f.Fuzz(func(t *testing.T, address string) {
		network, rest, err := splitNetwork(address)
		if err == nil && (network == vsockNetwork) != (address == vsockScheme+rest) {
			t.Errorf("%q is %s %q", address, network, rest)
		}
	})
}
