package hosting_test

import (
	"testing"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

func TestAJournalIsWholeAndOfTheRightCapsule(t *testing.T) {
	a, b := []byte("a"), []byte("b")
	head := wire.JournalHead{Capsule: capsule, Journal: wire.Audit, Count: 2, Hash: wire.ExtendHash(wire.ExtendHash(wire.Digest{}, a), b)}
	page := func(chain wire.Chain, signer principal, head wire.JournalHead) wire.JournalPage {
		return wire.JournalPage{Chain: &chain, Head: new(wire.Sign(signer.private, head))}
	}
	verify := func(last wire.JournalPage, entries ...[]byte) error {
		return hosting.VerifyJournal(wire.Audit, owner.key, capsule, entries, last)
	}
	chain := installed(owner, capsule)
	good := page(chain, holder, head)
	check(t, verify(good, a, b))
	wantError(t, verify(good, a), wire.Untrusted, "has 1 entries")
	wantError(t, verify(good, b, a), wire.Untrusted, "altered")

	forged, ofAnother, history := installed(stranger, capsule), head, head
	forged.Owner, ofAnother.Capsule, history.Journal = owner.key, wire.ID{9}, wire.History
	for _, c := range []struct {
		last wire.JournalPage
		want string
	}{
		{wire.JournalPage{Chain: good.Chain}, "cut off"},
		{wire.JournalPage{Head: good.Head}, "cut off"},
		{page(forged, holder, head), "link 1"},
		{page(chain, stranger, head), "not signed"},
		{page(installed(stranger, capsule), holder, head), "another capsule"},
		{page(installed(owner, wire.ID{9}), holder, head), "another capsule"},
		{page(chain, holder, ofAnother), "another capsule"},
		{page(chain, holder, history), "another capsule"},
	} {
		wantError(t, verify(c.last, a, b), wire.Untrusted, c.want)
	}
}
