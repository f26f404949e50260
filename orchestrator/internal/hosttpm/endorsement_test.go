//go:build linux

package hosttpm

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/binary"
	"encoding/pem"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/internal/tpmtest"
	"capsule.example/capsule/runtime/wire"
)

// define makes an index that only the TPM's owner can read.
func define(d device, index tpm2.TPMHandle, size int) tpm2.NamedHandle {
	public := tpm2.TPMSNVPublic{
		NVIndex: index, NameAlg: tpm2.TPMAlgSHA256, DataSize: uint16(size), Attributes: tpm2.TPMANV{OwnerWrite: true, OwnerRead: true},
	}
	must(tpm2.NVDefineSpace{AuthHandle: tpm2.TPMRHOwner, PublicInfo: tpm2.New2B(public)}.Execute(d))
	return tpm2.NamedHandle{Handle: index, Name: *must(tpm2.NVName(&public))}
}

func write(d device, index tpm2.TPMHandle, content []byte) {
	must(tpm2.NVWrite{AuthHandle: tpm2.TPMRHOwner, NVIndex: define(d, index, len(content)), Data: tpm2.TPM2BMaxNVBuffer{Buffer: content}}.Execute(d))
}

func TestAMakersOwnTemplateAndNonceAreUsed(t *testing.T) {
	nonce := []byte("the maker's nonce")
	padded := func(size int) []byte { return slices.Concat(nonce, make([]byte, size-len(nonce))) }
	for certificate, c := range map[tpm2.TPMHandle]struct {
		template tpm2.TPMTPublic
		unique   tpm2.TPMUPublicID
	}{
		0x01c0000a: {tpm2.ECCEKTemplate, pointID(padded(32), make([]byte, 32))},
		0x01c00002: {tpm2.RSAEKTemplate, tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: padded(256)})},
	} {
		m, maker := newMachine(t), tpmtest.NewMaker()
		m.use(func(d device) {
			c.template.ObjectAttributes.NoDA = true
			write(d, certificate+1, nonce)
			write(d, certificate+2, tpm2.Marshal(c.template))
			c.template.Unique = c.unique
			write(d, certificate, maker.Certify(must(d.primary(tpm2.TPMRHEndorsement, c.template)).public, x509.KeyUsageKeyEncipherment))
		})
		ca := Authority{Key: keyOf(1), Roots: maker.Root, Now: time.Now()}
		check(t, errOf(ca.Verify(must(Answer(m.id, must(ca.Challenge(must(Request(m.id)))))))))
	}
}

func TestAnUnwrittenIndexHoldsNoCertificate(t *testing.T) {
	m := newMachine(t)
	m.use(func(d device) {
		define(d, 0x01c0000a, 100)
		write(d, 0x01c00002, asn1.NullBytes)
	})
	if got := must(decode[request](must(Request(m.id)))).Certificate; !bytes.Equal(got, asn1.NullBytes) {
		t.Errorf("got %x", got)
	}
}

func TestALostTPMIsNoRefusalOfTheChallenge(t *testing.T) {
	m, ca, _ := endorsed(t)
	cut := m.tapped(func(message []byte) bool {
		return tpm2.TPMCC(binary.BigEndian.Uint32(message[codeOffset:])) != tpm2.TPMCCActivateCredential
	})
	wantError(t, errOf(Answer(cut, must(ca.Challenge(must(Request(m.id)))))), wire.Failed, "failed to open the challenge")
}

// issue returns an authority that trusts a new maker, and that maker's
// certificate from template.
func issue(template x509.Certificate) (Authority, []byte) {
	key, now := keyOf(9), time.Now()
	root := &x509.Certificate{
		Subject: pkix.Name{CommonName: "maker"}, NotAfter: now.Add(time.Hour), IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	roots := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, root, root, key.Public(), key))})
	template.NotAfter, template.KeyUsage = root.NotAfter, x509.KeyUsageKeyEncipherment
	return Authority{Roots: roots, Now: now}, must(x509.CreateCertificate(rand.Reader, &template, root, keyOf(8).Public(), key))
}

func TestOnlyACertificateThatSpeaksOfATPMEndorses(t *testing.T) {
	named := func(attribute asn1.ObjectIdentifier) x509.Certificate {
		name := must(asn1.Marshal(pkix.RDNSequence{{{Type: attribute, Value: "id:00001014"}}}))
		names := must(asn1.Marshal([]asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: directoryName, IsCompound: true, Bytes: name}}))
		return x509.Certificate{ExtraExtensions: []pkix.Extension{{Id: subjectAltName, Critical: true, Value: names}}}
	}
	for _, template := range []x509.Certificate{named(tpmManufacturer), {UnknownExtKeyUsage: []asn1.ObjectIdentifier{endorsementPurpose}}} {
		ca, der := issue(template)
		check(t, errOf(ca.checkCertificate(der)))
	}
	commonName := asn1.ObjectIdentifier{2, 5, 4, 3}
	server := x509.Certificate{DNSNames: []string{"maker.example"}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}
	for _, template := range []x509.Certificate{{}, server, named(commonName)} {
		ca, der := issue(template)
		wantError(t, errOf(ca.checkCertificate(der)), wire.Untrusted, "not that of an endorsement key")
	}
}

func TestAMalformedSerialNumberIsOverlookedAndStillSigned(t *testing.T) {
	serial := []byte("\x01\x01 serial")
	ca, der := issue(x509.Certificate{SerialNumber: new(big.Int).SetBytes(serial), UnknownExtKeyUsage: []asn1.ObjectIdentifier{endorsementPurpose}})
	for _, first := range []byte{0, 0x80} {
		changed := bytes.Clone(der)
		parsed := must(x509.ParseCertificate(changed))
		changed[bytes.Index(changed, serial)] = first
		wantError(t, errOf(ca.checkCertificate(changed)), wire.Untrusted, "is not accepted")
		copy(changed[len(changed)-ed25519.SignatureSize:], ed25519.Sign(keyOf(9), parsed.RawTBSCertificate))
		check(t, errOf(ca.checkCertificate(changed)))
	}
}
