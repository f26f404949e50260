package wire

import "crypto/ed25519"

// Signable is a record that can be signed. Its context string goes into the
// signature, so that one kind of record never passes for another.
type Signable interface{ SigningContext() string }

// Signed is the encoding of a T with an Ed25519 signature. The bytes are kept
// as they were signed, so a reader need not know every field to check them.
type Signed[T Signable] struct {
	Body      []byte `cbor:"1,keyasint" json:"body"`
	Signature []byte `cbor:"2,keyasint" json:"signature"`
}

// Sign signs record with key.
func Sign[T Signable](key ed25519.PrivateKey, record T) Signed[T] {
	signed := Signed[T]{Body: Encode(record)}
	signed.Signature = ed25519.Sign(key, signed.message())
	return signed
}

// Open returns the record if signer signed it.
func (s Signed[T]) Open(signer Key) (T, error) {
	if !ed25519.Verify(signer[:], s.message(), s.Signature) {
		var none T
		return none, Errorf(Untrusted, "the %s is not signed by %s", none.SigningContext(), signer)
	}
	return Decode[T](s.Body)
}

// Unverified returns the record without checking who signed it.
func (s Signed[T]) Unverified() (T, error) { return Decode[T](s.Body) }

func (s Signed[T]) message() []byte {
	var record T
	return append([]byte("capsule v1 "+record.SigningContext()+"\x00"), s.Body...)
}
