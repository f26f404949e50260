package hosttpm

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"math/big"
	"slices"
	"time"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/wire"
)

const (
	challengeLife = 24 * time.Hour
	uncompressed  = 4 // the prefix of a point in SEC 1
	rsaBits       = 2048
	rsaExponent   = 65537
)

// Authority checks that machine keys are held by genuine TPMs. It keeps no state.
type Authority struct {
	Key ed25519.PrivateKey
	// Roots holds, in PEM, the makers' certificates. Each is trusted.
	Roots []byte
	Now   time.Time
}

// Proof is what an answer has shown.
type Proof struct {
	Machine wire.Key
	Boot    Boot
	// Maker is the issuer of the endorsement certificate.
	Maker string
}

func refuse(format string, args ...any) *wire.Error {
	return wire.Errorf(wire.Untrusted, format, args...)
}

func (a Authority) credential(t terms) []byte {
	return authenticate(secret(a.Key.Seed()).derive("credential"), wire.Encode(t))
}

func (a Authority) checkCertificate(der []byte) (*x509.Certificate, error) {
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(a.Roots) {
		return nil, wire.Errorf(wire.Invalid, "the roots hold no certificate").WithHint("give the TPM makers' certificates in PEM")
	}
	certificate, err := parseCertificate(der)
	if err != nil {
		return nil, refuse("the endorsement certificate cannot be read: %v", err)
	}
	_, err = certificate.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: a.Now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
	if err != nil {
		return nil, refuse("the endorsement certificate, issued by %.200q, is not accepted: %v", certificate.Issuer, err).
			WithHint("if you trust that maker, add the certificate of that issuer to the roots")
	}
	if !endorses(certificate) {
		return nil, refuse("the certificate is not that of an endorsement key")
	}
	return certificate, nil
}

func endorsementKeyOf(certificate *x509.Certificate) (tpm2.LabeledEncapsulationKey, error) {
	switch key := certificate.PublicKey.(type) {
	case *rsa.PublicKey:
		if key.N.BitLen() == rsaBits && key.E == rsaExponent {
			public := tpm2.RSAEKTemplate
			public.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: key.N.Bytes()})
			return tpm2.ImportEncapsulationKey(&public)
		}
	case *ecdsa.PublicKey:
		if point, err := key.Bytes(); err == nil && key.Curve == elliptic.P256() {
			public := tpm2.ECCEKTemplate
			public.Unique = pointID(point[1:][:coordinateSize], point[1:][coordinateSize:])
			return tpm2.ImportEncapsulationKey(&public)
		}
	}
	return nil, refuse("the endorsement key is neither P-256 nor RSA 2048")
}

// Challenge checks a request's certificate, and does TPM2_MakeCredential for it.
func (a Authority) Challenge(file []byte) ([]byte, error) {
	r, err := decode[request](file)
	if err != nil {
		return nil, err
	}
	certificate, err := a.checkCertificate(r.Certificate)
	if err != nil {
		return nil, err
	}
	endorsementKey, err := endorsementKeyOf(certificate)
	if err != nil {
		return nil, err
	}
	// The name covers the attributes, so the TPM will accept no laxer key.
	name, err := tpm2.ObjectName(new(attestationPublic(r.X[:], r.Y[:])))
	if err != nil {
		return nil, err
	}
	c := challenge{Terms: terms{Request: r, Nonce: wire.NewID(), Expires: a.Now.Add(challengeLife).Unix()}}
	c.Blob, c.Encrypted, err = tpm2.CreateCredential(rand.Reader, endorsementKey, name.Buffer, a.credential(c.Terms))
	return encode(c), err
}

// Verify checks the answer to one of this authority's challenges.
func (a Authority) Verify(file []byte) (Proof, error) {
	got, err := decode[answer](file)
	if err != nil {
		return Proof{}, err
	}
	const again = "make a new challenge, and issue with the key that made it"
	if !hmac.Equal(got.Credential, a.credential(got.Terms)) {
		return Proof{}, refuse("the answer is not to a challenge of this key").WithHint(again)
	}
	if a.Now.Unix() > got.Terms.Expires {
		return Proof{}, refuse("the challenge is over %v old", challengeLife).WithHint(again)
	}
	r := got.Terms.Request
	certificate, err := a.checkCertificate(r.Certificate)
	if err != nil {
		return Proof{}, err
	}
	bound := binding(r.Machine, got.Credential)
	if !ed25519.Verify(r.Machine[:], bound, got.Signature) {
		return Proof{}, refuse("the machine key did not sign the answer")
	}
	if !got.certifiesRoot(bound) {
		return Proof{}, refuse("the TPM did not certify a key that it made and that is bound to these PCRs")
	}
	if len(got.Boot) > 0 && !got.quotesBoot(bound) {
		return Proof{}, refuse("the TPM did not quote these PCRs for this machine key")
	}
	return Proof{Machine: r.Machine, Boot: got.Boot, Maker: certificate.Issuer.String()}, nil
}

// attested returns what the TPM itself said in a, for bound, or nil.
func (r request) attested(a attestation, bound []byte) *tpm2.TPMUAttest {
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{uncompressed}, r.X[:], r.Y[:]))
	hash := sha256.Sum256(a.Body)
	if err != nil || !ecdsa.Verify(key, hash[:], new(big.Int).SetBytes(a.R), new(big.Int).SetBytes(a.S)) {
		return nil
	}
	body, err := tpm2.Unmarshal[tpm2.TPMSAttest](a.Body)
	if err != nil || body.Magic != tpm2.TPMGeneratedValue || !bytes.Equal(body.ExtraData.Buffer, qualifying(bound).Buffer) {
		return nil
	}
	return &body.Attested
}

func (a answer) certifiesRoot(bound []byte) bool {
	attested := a.Terms.Request.attested(a.Certified, bound)
	public, err := rootPublic(a.Boot, a.Unique)
	if attested == nil || err != nil || len(a.Unique) != sha256.Size {
		return false
	}
	name, nameErr := tpm2.ObjectName(&public)
	certified, err := attested.Certify()
	return err == nil && nameErr == nil && bytes.Equal(certified.Name.Buffer, name.Buffer)
}

// quotesBoot matters because any system can make a root for any PCR values, and
// certify it beside a machine key of its own.
func (a answer) quotesBoot(bound []byte) bool {
	attested := a.Terms.Request.attested(a.Quoted, bound)
	if attested == nil {
		return false
	}
	quote, err := attested.Quote()
	return err == nil && bytes.Equal(tpm2.Marshal(quote.PCRSelect), tpm2.Marshal(a.Boot.selection())) && bytes.Equal(quote.PCRDigest.Buffer, a.Boot.digest())
}
