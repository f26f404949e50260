package hosting

import (
	"crypto/ed25519"
	"crypto/tls"
	"slices"

	"capsule.example/capsule/runtime/wire"
)

// The DER of a self-signed certificate (RFC 5280, 4.1; RFC 8410) that has nothing
// but a key. Package x509 would make the same by reflection, at every boot.
const (
	derEd25519 = "\x30\x05\x06\x03\x2b\x65\x70"
	derNoName  = "\x30\x00"
	derNoTime  = "\x18\x0f00010101000000Z"

	derCertificate = "\x30\x81\xaf"
	derSigned      = "\x30\x63" + "\xa0\x03\x02\x01\x02" + "\x02\x01\x01" + // version 3, serial number 1
		derEd25519 + derNoName + "\x30\x22" + derNoTime + derNoTime + derNoName +
		"\x30\x2a" + derEd25519 + "\x03\x21\x00" // the key follows
	derSignature = derEd25519 + "\x03\x41\x00" // the signature follows
)

// Certificate wraps key for TLS. Only the key counts: nobody reads a name or a
// date in it.
func Certificate(key ed25519.PrivateKey) tls.Certificate {
	signed := append([]byte(derSigned), key.Public().(ed25519.PublicKey)...)
	der := slices.Concat([]byte(derCertificate), signed, []byte(derSignature), ed25519.Sign(key, signed))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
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
