// Package hosting is the attested protocol that hands a capsule to a guest, and
// the few other pieces that a guest and the programs outside it both need.
//
// Each message has its create and consume function side by side:
//
//	source                              target
//	NewSource      -- Hello    -->      NewTarget
//	Source.Accept  <-- Offer   --
//	Source.Seal    -- Parcel…  -->      Target.Open
//	Source.Commit  <-- Prepared --
//	               -- Decision -->
//
// It is importable only so that the folders of this module can share it, and
// may change in any release.
package hosting

import (
	"crypto/ed25519"
	"crypto/hpke"
	"crypto/sha256"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

const hpkeInfo = "capsule v1 hosting"

// transcript is the quote's qualifying data, and what the source signs.
func transcript(hello wire.Hello, offer wire.Offer) wire.Digest {
	offer.Evidence = nil
	hash := sha256.New()
	hash.Write([]byte(hpkeInfo + "\x00"))
	hash.Write(wire.Encode(hello))
	hash.Write(wire.Encode(offer))
	return wire.Digest(hash.Sum(nil))
}

// Source is the end that has the capsule: its owner, or the guest it runs in.
type Source struct {
	Hello wire.Hello

	share   hpke.PrivateKey
	channel *channel
	// link describes the target, once it is attested.
	link wire.Link
}

// NewSource creates message 1.
func NewSource(capsule wire.ID, purpose wire.Purpose) (*Source, error) {
	share, err := hpke.MLKEM768X25519().GenerateKey()
	if err != nil {
		return nil, err
	}
	return &Source{share: share, Hello: wire.Hello{
		Version: wire.Version, Transfer: wire.NewID(), Capsule: capsule, Purpose: purpose, KeyShare: share.PublicKey().Bytes(),
	}}, nil
}

// Target is the guest that is to get the capsule.
type Target struct {
	Hello wire.Hello
	Offer wire.Offer

	channel *channel
}

// NewTarget consumes message 1 and creates message 2.
func NewTarget(hello wire.Hello, guest wire.Key, quote func(wire.Digest) (attest.Evidence, error)) (*Target, error) {
	if hello.Version != wire.Version {
		return nil, wire.Errorf(wire.Invalid, "the source speaks version %d of the hosting protocol, and this image %d", hello.Version, wire.Version)
	}
	theirs, err := hpke.MLKEM768X25519().NewPublicKey(hello.KeyShare)
	if err != nil {
		return nil, wire.Errorf(wire.Untrusted, "the source's key share is malformed")
	}
	ours, agreement, err := hpke.NewSender(theirs, hpke.HKDFSHA256(), hpke.ExportOnly(), []byte(hpkeInfo))
	if err != nil {
		return nil, wire.Errorf(wire.Untrusted, "the source's key share is malformed")
	}
	t := &Target{Hello: hello, Offer: wire.Offer{KeyShare: ours, Guest: guest}}
	if t.channel, err = newChannel(agreement.Export, transcript(hello, t.Offer)); err != nil {
		return nil, err
	}
	evidence, err := quote(t.channel.transcript)
	if err != nil {
		return nil, err
	}
	t.Offer.Evidence = wire.Encode(evidence)
	return t, nil
}

// Accept consumes message 2. Until it has succeeded, nothing can be sealed.
func (s *Source) Accept(offer wire.Offer, measurement wire.Digest, allow func(attest.Certificate) error) error {
	if s.channel != nil {
		return wire.Errorf(wire.Untrusted, "this transfer already has a target")
	}
	evidence, err := wire.Decode[attest.Evidence](offer.Evidence)
	if err != nil {
		return wire.Errorf(wire.Untrusted, "the target's attestation is malformed")
	}
	digest := transcript(s.Hello, offer)
	host, err := attest.Verify(evidence, digest)
	if err != nil {
		return err
	}
	if evidence.Measurement != measurement {
		return wire.Errorf(wire.Untrusted, "the host booted the image %s, and the owner approved %s", evidence.Measurement, measurement)
	}
	if err := allow(host); err != nil {
		return err
	}
	agreement, err := hpke.NewRecipient(offer.KeyShare, s.share, hpke.HKDFSHA256(), hpke.ExportOnly(), []byte(hpkeInfo))
	if err != nil {
		return wire.Errorf(wire.Untrusted, "the target's key share is malformed")
	}
	s.link = wire.Link{
		Purpose: s.Hello.Purpose, Transfer: s.Hello.Transfer, Capsule: s.Hello.Capsule,
		Guest: offer.Guest, Measurement: measurement, Machine: host.Machine, Driver: host.Driver,
	}
	s.channel, err = newChannel(agreement.Export, digest)
	return err
}

// Opening creates the start of message 3: who the source is, and its signature
// over the exchange.
func (s *Source) Opening(key ed25519.PrivateKey, chain wire.Chain, exchange wire.Exchange) wire.Piece {
	exchange.Transcript = s.channel.transcript
	return wire.Piece{Opening: &wire.Opening{Chain: chain, Exchange: wire.Sign(key, exchange)}}
}

// Origin is what an Opening proves.
type Origin struct {
	Chain wire.Chain `cbor:"1,keyasint"`
	// Signer is the key whose decision counts.
	Signer    wire.Key      `cbor:"2,keyasint"`
	Aggregate bool          `cbor:"3,keyasint,omitempty"`
	Exchange  wire.Exchange `cbor:"4,keyasint"`
}

// CheckOpening consumes the start of message 3.
func (t *Target) CheckOpening(opening *wire.Opening) (Origin, error) {
	if opening == nil || (t.Hello.Purpose == wire.Install) != (len(opening.Chain.Links) == 0) {
		return Origin{}, wire.Errorf(wire.Untrusted, "the source does not say who it is")
	}
	origin := Origin{Chain: opening.Chain, Signer: opening.Chain.Owner}
	if t.Hello.Purpose != wire.Install {
		source, err := opening.Chain.Verify()
		if err != nil {
			return Origin{}, err
		}
		if source.Capsule != t.Hello.Capsule {
			return Origin{}, wire.Errorf(wire.Untrusted, "the source is not the capsule that it named")
		}
		origin.Signer, origin.Aggregate = source.Guest, source.Aggregate
	}
	var err error
	if origin.Exchange, err = opening.Exchange.Open(origin.Signer); err != nil {
		return Origin{}, err
	}
	if origin.Exchange.Transcript != t.channel.transcript {
		return Origin{}, wire.Errorf(wire.Untrusted, "the source signed another exchange")
	}
	return origin, nil
}

// Commit consumes the target's Prepared and creates the decision to commit. The
// caller must make it durable before anyone sees it.
func (s *Source) Commit(key ed25519.PrivateKey, prepared wire.Signed[wire.Prepared], name string) (wire.Signed[wire.Decision], error) {
	message, err := prepared.Open(s.link.Guest)
	if err != nil || s.channel == nil || message.Transcript != s.channel.transcript {
		return wire.Signed[wire.Decision]{}, wire.Errorf(wire.Untrusted, "the attested target did not say that it is prepared")
	}
	link := s.link
	link.Name = name
	if link.Purpose == wire.Share || link.Purpose == wire.Merge {
		link.Capsule = wire.DeriveID(link.Capsule, link.Transfer)
	}
	return wire.Sign(key, wire.Decision{Transfer: link.Transfer, Link: new(wire.Sign(key, link))}), nil
}

// Abort creates the decision to give a transfer up.
func Abort(key ed25519.PrivateKey, transfer wire.ID) wire.Signed[wire.Decision] {
	return wire.Sign(key, wire.Decision{Transfer: transfer})
}

// Extend consumes the link of a commit, and returns the target's own chain.
func (o Origin) Extend(link wire.Signed[wire.Link], key ed25519.PrivateKey, hello wire.Hello) (wire.Chain, error) {
	chain := wire.Chain{Owner: o.Chain.Owner, Links: append(o.Chain.Links[:len(o.Chain.Links):len(o.Chain.Links)], link)}
	identity, err := chain.Verify()
	if err != nil {
		return wire.Chain{}, err
	}
	if identity.Guest != policies.KeyOf(key) || identity.Transfer != hello.Transfer || identity.Purpose != hello.Purpose {
		return wire.Chain{}, wire.Errorf(wire.Untrusted, "the commit is for another guest or transfer")
	}
	return chain, nil
}
