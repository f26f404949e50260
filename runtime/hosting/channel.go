package hosting

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/base64"
	"encoding/binary"
	"errors"

	"capsule.example/capsule/runtime/wire"
)

const channelKeySize = 32

// channel is the agreed key. Parcels are numbered, and the number is the nonce.
type channel struct {
	transcript wire.Digest
	parcels    cipher.AEAD
	// refusals go the other way, under a key of their own.
	refusals cipher.AEAD
	next     uint64
}

func newChannel(export func(context string, size int) ([]byte, error), transcript wire.Digest) (*channel, error) {
	derive := func(label string, mode func(cipher.Block) (cipher.AEAD, error)) (cipher.AEAD, error) {
		key, err := export(label+string(transcript[:]), channelKeySize)
		if err != nil {
			return nil, err
		}
		block, err := aes.NewCipher(key)
		if err != nil {
			return nil, err
		}
		return mode(block)
	}
	parcels, parcelErr := derive("parcels", cipher.NewGCM)
	refusals, refusalErr := derive("refusals", cipher.NewGCMWithRandomNonce)
	if err := errors.Join(parcelErr, refusalErr); err != nil {
		return nil, err
	}
	return &channel{transcript: transcript, parcels: parcels, refusals: refusals}, nil
}

func (c *channel) nonce() []byte {
	nonce := make([]byte, c.parcels.NonceSize())
	binary.BigEndian.PutUint64(nonce[len(nonce)-8:], c.next)
	return nonce
}

// Seal creates the next parcel of message 3.
func (s *Source) Seal(piece wire.Piece) wire.Parcel {
	c := s.channel
	parcel := wire.Parcel{Transfer: s.Hello.Transfer, Index: c.next, Sealed: c.parcels.Seal(nil, c.nonce(), wire.Encode(piece), nil)}
	c.next++
	return parcel
}

// Open consumes the next parcel of message 3.
func (t *Target) Open(parcel wire.Parcel) (wire.Piece, error) {
	c := t.channel
	plain, err := c.parcels.Open(nil, c.nonce(), parcel.Sealed, nil)
	if err != nil {
		return wire.Piece{}, wire.Errorf(wire.Untrusted, "parcel %d was altered, or is out of order", parcel.Index)
	}
	c.next++
	return wire.Decode[wire.Piece](plain)
}

// Opened counts the parcels consumed.
func (t *Target) Opened() uint64 { return t.channel.next }

// Refuse hides from the hub why the target cannot use what it was sent: a
// layer's complaint may quote the secret.
func (t *Target) Refuse(reason error) error {
	full := wire.AsError(reason)
	refusal := wire.Errorf(full.Code, "the image refuses the owner's data or policy").WithHint("run `capsule validate` on the declaration")
	refusal.Sealed = base64.StdEncoding.EncodeToString(t.channel.refusals.Seal(nil, nil, wire.Encode(full), nil))
	return refusal
}

// explain returns the reason that Refuse hid in err, or else err.
func (s *Source) explain(err error) error {
	sealed, _ := base64.StdEncoding.DecodeString(wire.AsError(err).Sealed)
	if plain, openErr := s.channel.refusals.Open(nil, nil, sealed, nil); openErr == nil {
		if reason, decodeErr := wire.Decode[wire.Error](plain); decodeErr == nil {
			return &reason
		}
	}
	return err
}
