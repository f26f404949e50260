package hub

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// special holds the ranges of IANA's special-purpose registries that netip has
// no name for and that may lead inside, and those that embed an IPv4 address.
// It also has the public address at which Azure's VMs reach their platform.
var special = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("168.63.129.16/32"),
	netip.MustParsePrefix("192.0.0.0/24"),
	netip.MustParsePrefix("198.18.0.0/15"),
	netip.MustParsePrefix("240.0.0.0/4"),
	netip.MustParsePrefix("2001::/32"),
	netip.MustParsePrefix("2002::/16"),
}

// globalIPv6 leaves out NAT64, site-local and IPv4-compatible addresses.
var globalIPv6 = netip.MustParsePrefix("2000::/3")

func within(ranges []netip.Prefix, ip netip.Addr) bool {
	return slices.ContainsFunc(ranges, func(p netip.Prefix) bool { return p.Contains(ip) })
}

func isPublic(ip netip.Addr) bool {
	return ip.IsGlobalUnicast() && !ip.IsPrivate() && !within(special, ip) && (ip.Is4() || globalIPv6.Contains(ip))
}

// isPeer admits private addresses too, since that is where a fleet lives.
func isPeer(ip netip.Addr) bool { return isPublic(ip) || ip.IsPrivate() }

// dialGuarded resolves a name once, and dials the very addresses that it checked.
func (h *Hub) dialGuarded(ctx context.Context, address string, open func(netip.Addr) bool) (net.Conn, error) {
	host, port, err := splitAddress(address)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	var ips []netip.Addr
	if ip, err := netip.ParseAddr(host); err == nil {
		ips = append(ips, ip)
	} else if ips, err = h.config.Resolve(ctx, host); err != nil {
		return nil, wire.Errorf(wire.Unavailable, "the host cannot resolve %q", host)
	}
	var allowed []netip.Addr
	for _, ip := range ips {
		if ip = ip.Unmap(); ip.Zone() == "" && (open(ip) || within(h.config.Allowed, ip)) {
			allowed = append(allowed, ip)
		}
	}
	if len(allowed) == 0 {
		return nil, wire.Errorf(wire.Denied, "the host does not dial %q, which is not a public address", address).
			WithHint("its operator can list the range with `capsule host start --allow-egress`")
	}
	deadline, _ := ctx.Deadline()
	for i, ip := range allowed {
		// An address that stays silent must leave time for the others.
		attempt, cancel := context.WithTimeout(ctx, time.Until(deadline)/time.Duration(min(len(allowed)-i, 3)))
		var conn net.Conn
		conn, err = h.config.Dial(attempt, "tcp", netip.AddrPortFrom(ip, port).String())
		cancel()
		if err == nil {
			return conn, nil
		}
	}
	return nil, wire.Errorf(wire.Unavailable, "the host cannot connect to %q: %v", address, err)
}

func splitAddress(address string) (host string, port uint16, err error) {
	host, digits, splitErr := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(digits, 10, 16)
	odd := strings.ContainsFunc(address, func(r rune) bool { return r <= ' ' || r > '~' })
	if splitErr != nil || portErr != nil || host == "" || number == 0 || odd || len(address) > maxAddress {
		return "", 0, wire.Errorf(wire.Invalid, "%.100q is not HOST:PORT", address)
	}
	return host, uint16(number), nil
}
