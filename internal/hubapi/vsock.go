package hubapi

import (
	"context"
	"net"
	"strconv"
	"strings"

	"github.com/mdlayher/vsock"

	"capsule.example/capsule/runtime/wire"
)

// vsockScheme starts the address at which a virtual machine reaches a hub
// without a network. A Dialer gets the rest, with the network "vsock".
const (
	vsockScheme  = "vsock://"
	vsockNetwork = "vsock"
)

// splitNetwork checks a hub's address, and returns what to hand a Dialer.
func splitNetwork(address string) (network, rest string, err error) {
	if rest, found := strings.CutPrefix(address, vsockScheme); found {
		if _, _, ok := parseVsock(rest); !ok {
			return "", "", wire.Errorf(wire.Invalid, "%.100q is not the address of a host", address).
				WithHint("write it as vsock://CID:PORT; the machine that runs this one has the CID 2")
		}
		return vsockNetwork, rest, nil
	}
	if _, _, err := net.SplitHostPort(address); err != nil {
		return "", "", wire.Errorf(wire.Invalid, "%.100q is not the address of a host", address).WithHint("write it as HOST:PORT")
	}
	return "tcp", address, nil
}

func parseVsock(address string) (cid, port uint32, ok bool) {
	cidText, portText, _ := strings.Cut(address, ":")
	c, cidErr := strconv.ParseUint(cidText, 10, 32)
	p, portErr := strconv.ParseUint(portText, 10, 32)
	return uint32(c), uint32(p), cidErr == nil && portErr == nil && p != 0
}

// DialSystem is the default Dialer.
func DialSystem(ctx context.Context, network, address string) (net.Conn, error) {
	if network != vsockNetwork {
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	cid, port, ok := parseVsock(address)
	if !ok {
		return nil, &net.AddrError{Err: "not CID:PORT", Addr: address}
	}
	conn, err := vsock.DialContext(ctx, cid, port, nil)
	if err != nil {
		return nil, err
	}
	return conn, nil
}
