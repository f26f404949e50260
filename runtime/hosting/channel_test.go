package hosting_test

import (
	"bytes"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestEachParcelHasANonceOfItsOwn(t *testing.T) {
	source, target := agreed(t, wire.Install)
	piece := wire.Piece{Entries: [][]byte{[]byte("the same")}}
	first, second := source.Seal(piece), source.Seal(piece)
	if bytes.Equal(first.Sealed, second.Sealed) {
		t.Fatal("two parcels were sealed under one key and nonce")
	}
	// The index travels in the clear, so a hub can give a parcel any.
	wantError(t, errOf(target.Open(wire.Parcel{Index: 0, Sealed: second.Sealed})), wire.Untrusted, "out of order")
	check(t, errOf(target.Open(first)))
	wantError(t, errOf(target.Open(wire.Parcel{Index: 1, Sealed: first.Sealed})), wire.Untrusted, "out of order")
	check(t, errOf(target.Open(second)))
}

func TestAParcelOpensOnlyWholeAndInItsOwnTransfer(t *testing.T) {
	source, target := agreed(t, wire.Install)
	other, _ := agreed(t, wire.Install)
	wantError(t, errOf(target.Open(other.Seal(wire.Piece{}))), wire.Untrusted, "altered")
	parcel := source.Seal(wire.Piece{})
	parcel.Sealed[0] ^= 1
	wantError(t, errOf(target.Open(parcel)), wire.Untrusted, "altered")
	if target.Opened() != 0 {
		t.Error("a refused parcel was counted")
	}
}
