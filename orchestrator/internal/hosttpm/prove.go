package hosttpm

import (
	"crypto/ed25519"
	"encoding/asn1"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"capsule.example/capsule/runtime/wire"
)

// endorsements lists where the TCG's EK Credential Profile puts a certificate,
// and the template of its key.
var endorsements = []struct {
	index    tpm2.TPMHandle
	template tpm2.TPMTPublic
}{{0x01c0000a, tpm2.ECCEKTemplate}, {0x01c00002, tpm2.RSAEKTemplate}}

// nvChunk is within every TPM's limit for one read.
const nvChunk = 512

// endorsement returns the TPM's certificate and the template of its key.
func (d device) endorsement() ([]byte, tpm2.TPMTPublic, error) {
	for _, e := range endorsements {
		content, err := d.readIndex(e.index)
		if errors.Is(err, tpm2.TPMRCHandle) {
			continue
		}
		// Some makers pad the certificate.
		var certificate asn1.RawValue
		if err == nil {
			_, err = asn1.Unmarshal(content, &certificate)
		}
		if err != nil {
			return nil, e.template, fmt.Errorf("read its endorsement certificate: %w", err)
		}
		return certificate.FullBytes, e.template, nil
	}
	return nil, tpm2.TPMTPublic{}, wire.Errorf(wire.NotFound, "the TPM holds no endorsement certificate for a P-256 or RSA 2048 key").
		WithHint("get it from the TPM's maker, and write it to NV index 0x01c0000a (P-256) or 0x01c00002 (RSA)")
}

func (d device) readIndex(index tpm2.TPMHandle) (content []byte, err error) {
	described, err := tpm2.NVReadPublic{NVIndex: index}.Execute(d)
	if err != nil {
		return nil, err
	}
	public, err := described.NVPublic.Contents()
	if err != nil {
		return nil, err
	}
	handle := tpm2.NamedHandle{Handle: index, Name: described.NVName}
	for offset := 0; offset < int(public.DataSize); offset += nvChunk {
		read, err := tpm2.NVRead{AuthHandle: handle, NVIndex: handle, Offset: uint16(offset), Size: min(nvChunk, public.DataSize-uint16(offset))}.Execute(d)
		if err != nil {
			return nil, err
		}
		content = append(content, read.Data.Buffer...)
	}
	return content, nil
}

func (d device) attestationKey() (object, error) {
	return d.primary(tpm2.TPMRHEndorsement, attestationPublic(nil, nil))
}

// Request returns the file with which a host asks an Authority for a challenge.
func Request(id Identity) ([]byte, error) {
	r := request{Machine: id.Machine}
	err := use(id.Device, func(d device) (err error) {
		if r.Certificate, _, err = d.endorsement(); err != nil {
			return err
		}
		key, err := d.attestationKey()
		if err != nil {
			return err
		}
		point, err := key.public.Unique.ECC()
		if err != nil || len(point.X.Buffer) != coordinateSize || len(point.Y.Buffer) != coordinateSize {
			return errors.New("make a P-256 key")
		}
		r.X, r.Y = [coordinateSize]byte(point.X.Buffer), [coordinateSize]byte(point.Y.Buffer)
		return nil
	})
	return encode(r), err
}

// Answer answers an Authority's challenge. The TPM cannot see that the machine
// key comes from the root: the authority has that from this code, as part of the
// boot that is quoted. So it binds the key that it derives, never one it is told.
func Answer(id Identity, file []byte) ([]byte, error) {
	c, err := decode[challenge](file)
	if err != nil {
		return nil, err
	}
	if c.Terms.Request.Machine != id.Machine {
		return nil, wire.Errorf(wire.Invalid, "the challenge is for the machine %s, not for this one", c.Terms.Request.Machine).
			WithHint("name the host that made the request")
	}
	a := answer{Terms: c.Terms, Boot: id.Boot, Unique: id.Unique}
	err = use(id.Device, func(d device) error {
		root, s, err := d.unlock(id)
		if err != nil {
			return err
		}
		key, err := d.attestationKey()
		if err != nil {
			return err
		}
		if a.Credential, err = d.activate(key, c); err != nil {
			return err
		}
		bound := binding(id.Machine, a.Credential)
		a.Signature = ed25519.Sign(s.machineKey(), bound)
		if a.Certified, err = d.certify(key, root, bound); err != nil {
			return err
		}
		if len(id.Boot) > 0 {
			a.Quoted, err = d.quote(key, id.Boot, bound)
		}
		return err
	})
	return encode(a), err
}

func (d device) activate(key object, c challenge) ([]byte, error) {
	_, template, err := d.endorsement()
	if err != nil {
		return nil, err
	}
	endorsementKey, err := d.primary(tpm2.TPMRHEndorsement, template)
	if err != nil {
		return nil, err
	}
	defer d.flush(endorsementKey.Handle)
	session := tpm2.Policy(tpm2.TPMAlgSHA256, nonceSize, func(tpm transport.TPM, session tpm2.TPMISHPolicy, nonce tpm2.TPM2BNonce) error {
		_, err := tpm2.PolicySecret{AuthHandle: tpm2.TPMRHEndorsement, PolicySession: session, NonceTPM: nonce}.Execute(tpm)
		return err
	})
	activated, err := tpm2.ActivateCredential{
		ActivateHandle: key.NamedHandle, KeyHandle: endorsementKey.with(session),
		CredentialBlob: tpm2.TPM2BIDObject{Buffer: c.Blob}, Secret: tpm2.TPM2BEncryptedSecret{Buffer: c.Encrypted},
	}.Execute(d)
	if err != nil {
		return nil, wire.Errorf(wire.Untrusted, "the TPM cannot open the challenge: %v", err).
			WithHint("it was made for another TPM, or the certificate is not that of this TPM's endorsement key")
	}
	return activated.CertInfo.Buffer, nil
}

func (d device) certify(key, root object, bound []byte) (attestation, error) {
	certified, err := tpm2.Certify{
		ObjectHandle: root.NamedHandle, SignHandle: key.NamedHandle, QualifyingData: qualifying(bound), InScheme: tpm2.TPMTSigScheme{Scheme: tpm2.TPMAlgNull},
	}.Execute(d)
	if err != nil {
		return attestation{}, fmt.Errorf("certify the root key: %w", err)
	}
	return attestationOf(certified.CertifyInfo, certified.Signature)
}

func (d device) quote(key object, boot Boot, bound []byte) (attestation, error) {
	quoted, err := tpm2.Quote{
		SignHandle: key.NamedHandle, QualifyingData: qualifying(bound), InScheme: tpm2.TPMTSigScheme{Scheme: tpm2.TPMAlgNull}, PCRSelect: boot.selection(),
	}.Execute(d)
	if err != nil {
		return attestation{}, fmt.Errorf("quote the PCRs: %w", err)
	}
	return attestationOf(quoted.Quoted, quoted.Signature)
}

func attestationOf(body tpm2.TPM2BAttest, signature tpm2.TPMTSignature) (attestation, error) {
	ecdsa, err := signature.Signature.ECDSA()
	if err != nil {
		return attestation{}, fmt.Errorf("sign: %w", err)
	}
	return attestation{body.Bytes(), ecdsa.SignatureR.Buffer, ecdsa.SignatureS.Buffer}, nil
}
