package hosttpm

import (
	"crypto/ed25519"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"capsule.example/capsule/runtime/wire"
)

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
	if code, refused := errors.AsType[tpm2.TPMRC](err); refused && !code.IsWarning() {
		return nil, wire.Errorf(wire.Untrusted, "the TPM cannot open the challenge: %v", err).
			WithHint("it was made for another TPM, or the certificate is not that of this TPM's endorsement key")
	} else if err != nil {
		return nil, fmt.Errorf("open the challenge: %w", err)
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
