package hubapi

import (
	"net/netip"
	"strings"
)

// IsWildcard reports a HOST:PORT that a hub can listen on and others cannot dial.
func IsWildcard(address string) bool {
	parsed, err := netip.ParseAddrPort(address)
	return strings.HasPrefix(address, ":") || err == nil && parsed.Addr().IsUnspecified()
}
