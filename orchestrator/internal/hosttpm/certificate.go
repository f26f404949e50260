package hosttpm

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"slices"
)

// From RFC 5280 and the TCG's EK Credential Profile.
var (
	subjectAltName     = asn1.ObjectIdentifier{2, 5, 29, 17}
	tpmManufacturer    = asn1.ObjectIdentifier{2, 23, 133, 2, 1}
	endorsementPurpose = asn1.ObjectIdentifier{2, 23, 133, 8, 1}
)

// directoryName is the tag of that kind of GeneralName.
const directoryName = 4

// parseCertificate is x509.ParseCertificate for what makers put in TPMs. The
// result's serial number is not the real one.
func parseCertificate(der []byte) (*x509.Certificate, error) {
	var outline struct {
		Signed struct {
			Raw             asn1.RawContent
			Version, Serial asn1.RawValue
		}
	}
	mended := bytes.Clone(der) // outline's slices point into it
	if _, err := asn1.Unmarshal(mended, &outline); err != nil {
		return nil, err
	}
	signed := bytes.Clone(outline.Signed.Raw)
	// Package x509 refuses a serial number that is negative or has leading
	// zeros, and such a certificate cannot be issued again.
	if serial := outline.Signed.Serial; serial.Tag == asn1.TagInteger && len(serial.Bytes) > 0 {
		serial.Bytes[0] = 1
	}
	certificate, err := x509.ParseCertificate(mended)
	if err != nil {
		return nil, err
	}
	certificate.Raw, certificate.RawTBSCertificate = der, signed
	// It names the TPM's model there, in a form that package x509 leaves alone.
	certificate.UnhandledCriticalExtensions = slices.DeleteFunc(certificate.UnhandledCriticalExtensions, subjectAltName.Equal)
	return certificate, nil
}

// endorses reports whether c says that its key is a TPM's endorsement key. A
// maker also certifies keys that are in no TPM, such as those of its servers,
// and whoever has one of those could open a challenge.
func endorses(c *x509.Certificate) bool {
	if c.IsCA || c.KeyUsage&(x509.KeyUsageKeyEncipherment|x509.KeyUsageKeyAgreement) == 0 {
		return false
	}
	return slices.ContainsFunc(c.UnknownExtKeyUsage, endorsementPurpose.Equal) || slices.ContainsFunc(c.Extensions, namesTPM)
}

// namesTPM finds the name that the profile requires; the purpose is optional.
func namesTPM(extension pkix.Extension) bool {
	var names []asn1.RawValue
	if _, err := asn1.Unmarshal(extension.Value, &names); err != nil || !extension.Id.Equal(subjectAltName) {
		return false
	}
	return slices.ContainsFunc(names, func(name asn1.RawValue) bool {
		var parts pkix.RDNSequence
		if _, err := asn1.Unmarshal(name.Bytes, &parts); err != nil || name.Tag != directoryName {
			return false
		}
		return slices.ContainsFunc(slices.Concat(parts...), func(part pkix.AttributeTypeAndValue) bool { return part.Type.Equal(tpmManufacturer) })
	})
}
