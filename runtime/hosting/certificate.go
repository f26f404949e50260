package hosting

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"math/big"

	"capsule.example/capsule/runtime/wire"
)

// Certificate wraps key for TLS. Only the key counts: nobody reads a name or a
// date in it.
func Certificate(key ed25519.PrivateKey) (tls.Certificate, error) {
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}

// PeerKey returns the key whose possession the other end has proved.
func PeerKey(state tls.ConnectionState) (wire.Key, error) {
	if len(state.PeerCertificates) > 0 {
		if key, ok := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey); ok {
			return wire.Key(key), nil
		}
	}
	return wire.Key{}, wire.Errorf(wire.Untrusted, "the other end has no Ed25519 key")
}
