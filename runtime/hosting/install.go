package hosting

import (
	"context"
	"crypto/ed25519"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// Installer is an owner as the source of a new capsule.
type Installer struct {
	Owner       ed25519.PrivateKey
	Capsule     wire.ID
	Name        string
	Measurement wire.Digest
	// Allow judges the attested host, usually through AllowHost.
	Allow  func(attest.Certificate) error
	Pieces []wire.Piece
}

// Prepare attests target and sends it the capsule. It returns the commit, which
// the owner records before she delivers it with wire.OpConclude: until then the
// target serves nobody, so a host that feigns a failure gains no budget.
func (in Installer) Prepare(ctx context.Context, target wire.Peer) (wire.Signed[wire.Decision], error) {
	var none wire.Signed[wire.Decision]
	source, err := NewSource(in.Capsule, wire.Install)
	if err != nil {
		return none, err
	}
	offer, err := wire.OpOffer.Do(ctx, target, source.Hello)
	if err != nil {
		return none, err
	}
	if err := source.Accept(offer, in.Measurement, in.Allow); err != nil {
		return none, err
	}
	owner := policies.KeyOf(in.Owner)
	pieces := append([]wire.Piece{source.Opening(in.Owner, wire.Chain{Owner: owner}, wire.Exchange{Asker: owner})}, in.Pieces...)
	var prepared *wire.Signed[wire.Prepared]
	for i, piece := range pieces {
		piece.Last = i == len(pieces)-1
		if prepared, err = wire.OpReceive.Do(ctx, target, source.Seal(piece)); err != nil {
			return none, source.explain(err)
		}
	}
	if prepared == nil {
		return none, wire.Errorf(wire.Untrusted, "the target did not say that it is prepared")
	}
	return source.Commit(in.Owner, *prepared, in.Name)
}
