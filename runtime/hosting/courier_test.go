package hosting_test

import (
	"context"
	"maps"
	"testing"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// script is both guests of a transfer. It answers each operation with fixed
// bytes, and fails those for which it has none.
type script map[string][]byte

func (s script) Do(_ context.Context, op string, _ []byte) ([]byte, error) {
	if s[op] == nil {
		return nil, wire.Errorf(wire.Unavailable, "%s was lost", op)
	}
	return s[op], nil
}

func TestACourierReportsHowFarATransferCame(t *testing.T) {
	const offer, decide, conclude = string(wire.OpOffer), string(wire.OpDecide), string(wire.OpConclude)
	transfer := wire.ID{7}
	decision := func(link *wire.Signed[wire.Link]) []byte {
		return wire.Encode(wire.Sign(holder.private, wire.Decision{Transfer: transfer, Link: link}))
	}
	concluded := func(by principal, transfer wire.ID) []byte {
		return wire.Encode(wire.Sign(by.private, wire.Concluded{Transfer: transfer}))
	}
	whole := script{
		offer:                  wire.Encode(wire.Offer{}),
		string(wire.OpAccept):  wire.Encode(wire.Parcel{}),
		string(wire.OpReceive): wire.Encode(wire.Signed[wire.Prepared]{}),
		decide:                 decision(new(wire.Sign(holder.private, wire.Link{Transfer: transfer, Guest: guest.key}))),
		conclude:               concluded(guest, transfer),
	}
	abort, none := decision(nil), wire.Encode[*wire.None](nil)
	var (
		undecided = hosting.Outcome{}
		aborted   = hosting.Outcome{Decided: true, Delivered: true}
		committed = hosting.Outcome{Decided: true, Committed: true}
		delivered = hosting.Outcome{Decided: true, Committed: true, Delivered: true}
	)
	for name, c := range map[string]struct {
		changes script
		want    hosting.Outcome
		failure string
	}{
		"whole":                          {nil, delivered, ""},
		"committed by another courier":   {script{offer: nil}, delivered, ""},
		"finished by another courier":    {script{offer: nil, decide: abort}, delivered, ""},
		"commit lost":                    {script{conclude: nil}, committed, "conclude was lost"},
		"another courier's commit lost":  {script{offer: nil, conclude: nil}, committed, "offer was lost"},
		"not concluded":                  {script{conclude: none}, committed, "not the attested target's"},
		"concluded by a stranger":        {script{conclude: concluded(stranger, transfer)}, committed, "not the attested target's"},
		"concluded for another transfer": {script{conclude: concluded(guest, wire.ID{8})}, committed, "not the attested target's"},
		"aborted at the start":           {script{offer: nil, decide: abort, conclude: none}, aborted, "offer was lost"},
		"aborted though prepared":        {script{decide: abort, conclude: none}, aborted, "gave the transfer up"},
		"decision lost":                  {script{decide: nil}, undecided, "decide was lost"},
		"decision malformed":             {script{decide: wire.Encode(wire.Signed[wire.Decision]{})}, undecided, "malformed"},
		"link malformed":                 {script{decide: decision(&wire.Signed[wire.Link]{})}, undecided, "malformed"},
	} {
		t.Run(name, func(t *testing.T) {
			guests := maps.Clone(whole)
			maps.Copy(guests, c.changes)
			outcome, err := hosting.Carry(t.Context(), guests, guests, wire.Hello{Transfer: transfer})
			if outcome.Link = nil; outcome != c.want || (err == nil) != (c.failure == "") {
				t.Fatalf("got %+v, %v", outcome, err)
			}
			if err != nil {
				wantError(t, err, wire.CodeOf(err), c.failure)
			}
		})
	}
}
