package policies

import (
	"errors"
	"fmt"
	"sync"

	"github.com/fxamacker/cbor/v2"
)

var errMalformed = errors.New("malformed encoding")

var encodingMode = sync.OnceValues(cbor.CoreDetEncOptions().EncMode)

// encodeVersioned returns a version byte and the deterministic CBOR of record.
func encodeVersioned[T any](version byte, record T) ([]byte, error) {
	mode, err := encodingMode()
	if err != nil {
		return nil, err
	}
	encoded, err := mode.Marshal(record)
	return append([]byte{version}, encoded...), err
}

// decodeVersioned refuses fields that it does not know: they may be restrictions.
func decodeVersioned[T any](data []byte, version byte, record *T) error {
	if len(data) == 0 {
		return errMalformed
	}
	if data[0] != version {
		return fmt.Errorf("format version %d, but this program reads version %d: use a newer one", data[0], version)
	}
	mode, err := cbor.DecOptions{
		DupMapKey:         cbor.DupMapKeyEnforcedAPF,
		IndefLength:       cbor.IndefLengthForbidden,
		TagsMd:            cbor.TagsForbidden,
		ExtraReturnErrors: cbor.ExtraDecErrorUnknownField,
	}.DecMode()
	if err != nil {
		return err
	}
	if mode.Unmarshal(data[1:], record) != nil {
		return errMalformed
	}
	return nil
}
