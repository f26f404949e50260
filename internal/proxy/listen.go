package proxy

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/runtime/wire"
)

// TokenVariable is the environment variable that holds the token.
const TokenVariable = "CAPSULE_PROXY_TOKEN"

const (
	minToken = 16
	maxToken = 1024
)

// Listen listens on a loopback HOST:PORT, or on a socket of mode 0600 given as
// unix:PATH or as a path with a slash.
func Listen(address string) (net.Listener, error) {
	if path, named := strings.CutPrefix(address, "unix:"); named || strings.ContainsAny(address, `/\`) && !strings.Contains(address, "://") {
		return listenUnix(strings.TrimPrefix(path, "//"))
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, wire.Errorf(wire.Invalid, "%.100q is not an address to listen on", address).WithHint("write 127.0.0.1:PORT or unix:PATH")
	}
	if host == "" || strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	if !isLoopback(host) {
		return nil, wire.Errorf(wire.Invalid, "the proxy speaks plain HTTP, so it listens only on loopback, not on %.100q", host).
			WithHint("write 127.0.0.1:PORT or unix:PATH, and run a proxy beside each service")
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "cannot listen: %v", err).WithHint("choose another port")
	}
	return listener, nil
}

func isLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return err == nil && address.IsLoopback() || strings.EqualFold(host, "localhost")
}

func listenUnix(path string) (net.Listener, error) {
	// An abstract socket has no mode to keep others out.
	if path == "" || path[0] == '@' || path[0] == 0 {
		return nil, wire.Errorf(wire.Invalid, "the proxy's socket must be a file").WithHint("write unix:PATH")
	}
	if limit := len(syscall.RawSockaddrUnix{}.Path) - 1; len(path) > limit {
		return nil, wire.Errorf(wire.Invalid, "the path of a socket takes at most %d bytes, not %d", limit, len(path)).WithHint("choose a shorter or a relative path")
	}
	removeStale(path)
	listener, err := listenPrivate(path)
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "cannot listen on %s: %v", path, err).WithHint("choose a path that is free, in a folder that exists")
	}
	return listener, nil
}

// removeStale removes the socket that a killed proxy left behind.
func removeStale(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	if conn, err := net.Dial("unix", path); err == nil {
		conn.Close()
	} else if errors.Is(err, errRefused) {
		os.Remove(path)
	}
}

// CheckToken refuses a token that is easy to guess or does not fit a header.
func CheckToken(token string) error {
	if len(token) < minToken || len(token) > maxToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return wire.Errorf(wire.Invalid, "the proxy needs a token of %d to %d ASCII characters with no space", minToken, maxToken).
			WithHint("make one with `openssl rand -hex 32`")
	}
	return nil
}

// TokenFromFile reads a token. If there is no file, it makes one of mode 0600
// with a random token.
func TokenFromFile(path string) (string, error) {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := home.CreateFile(path, []byte(rand.Text()+"\n"), 0o600); err != nil && !errors.Is(err, fs.ErrExist) {
			return "", wire.Errorf(wire.Failed, "cannot store a token: %v", err)
		}
	}
	text, err := textfile.Read(path, 2*maxToken)
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(string(text))
	return token, CheckToken(token)
}
