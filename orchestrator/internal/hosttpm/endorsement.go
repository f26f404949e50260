package hosttpm

import (
	"encoding/asn1"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/wire"
)

// endorsementPlace is where the TCG's EK Credential Profile keeps what belongs
// to one kind of key. A nonce and a template are there only if the maker chose
// another key than the standard one.
type endorsementPlace struct {
	certificate, nonce, template tpm2.TPMHandle
	standard                     tpm2.TPMTPublic
}

var endorsementPlaces = []endorsementPlace{
	{0x01c0000a, 0x01c0000b, 0x01c0000c, tpm2.ECCEKTemplate},
	{0x01c00002, 0x01c00003, 0x01c00004, tpm2.RSAEKTemplate},
}

// nvChunk is within every TPM's limit for one read.
const nvChunk = 512

// endorsement returns the TPM's certificate and the template of its key.
func (d device) endorsement() ([]byte, tpm2.TPMTPublic, error) {
	for _, place := range endorsementPlaces {
		content, err := d.readIndex(place.certificate)
		if err == nil && content == nil {
			continue
		}
		// Some makers pad the certificate.
		var certificate asn1.RawValue
		if err == nil {
			_, err = asn1.Unmarshal(content, &certificate)
		}
		if err != nil {
			return nil, tpm2.TPMTPublic{}, fmt.Errorf("read its endorsement certificate: %w", err)
		}
		template, err := d.endorsementTemplate(place)
		if err != nil {
			return nil, tpm2.TPMTPublic{}, fmt.Errorf("read the template of its endorsement key: %w", err)
		}
		return certificate.FullBytes, template, nil
	}
	return nil, tpm2.TPMTPublic{}, wire.Errorf(wire.NotFound, "the TPM holds no endorsement certificate for a P-256 or RSA 2048 key").
		WithHint("get it from the TPM's maker, and write it to NV index 0x01c0000a (P-256) or 0x01c00002 (RSA)")
}

func (d device) endorsementTemplate(place endorsementPlace) (tpm2.TPMTPublic, error) {
	template := place.standard
	stored, err := d.readIndex(place.template)
	if err != nil {
		return template, err
	}
	if stored != nil {
		chosen, err := tpm2.Unmarshal[tpm2.TPMTPublic](stored)
		if err != nil {
			return template, err
		}
		template = *chosen
	}
	nonce, err := d.readIndex(place.nonce)
	if err != nil || nonce == nil {
		return template, err
	}
	padded := func(size int) []byte { return append(nonce, make([]byte, size)...)[:size] }
	switch template.Type {
	case tpm2.TPMAlgECC:
		template.Unique = pointID(padded(coordinateSize), make([]byte, coordinateSize))
	case tpm2.TPMAlgRSA:
		template.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: padded(rsaBits / 8)})
	}
	return template, nil
}

// readIndex returns nil for an index that is not there or was never written.
func (d device) readIndex(index tpm2.TPMHandle) (content []byte, err error) {
	described, err := tpm2.NVReadPublic{NVIndex: index}.Execute(d)
	if errors.Is(err, tpm2.TPMRCHandle) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	public, err := described.NVPublic.Contents()
	if err != nil || !public.Attributes.Written {
		return nil, err
	}
	handle := tpm2.NamedHandle{Handle: index, Name: described.NVName}
	reader := handle
	if !public.Attributes.AuthRead {
		reader = tpm2.NamedHandle{Handle: tpm2.TPMRHOwner, Name: tpm2.HandleName(tpm2.TPMRHOwner)}
	}
	for offset := 0; offset < int(public.DataSize); offset += nvChunk {
		read, err := tpm2.NVRead{AuthHandle: reader, NVIndex: handle, Offset: uint16(offset), Size: min(nvChunk, public.DataSize-uint16(offset))}.Execute(d)
		if err != nil {
			return nil, err
		}
		content = append(content, read.Data.Buffer...)
	}
	return content, nil
}
