package hub

import (
	"errors"
	"slices"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// learn records what a guest says of itself, as far as it can be believed.
func (h *Hub) learn(id wire.ID, state wire.GuestState) error {
	record, err := h.records.instance(id)
	if err != nil {
		return err
	}
	state.Phase = wire.Phase(printable(string(state.Phase), 20))
	if state.Phase != wire.PhaseServing {
		state.Expires = 0
	}
	switch serving := state.Phase == wire.PhaseServing; {
	case record.Stage == claimed && record.Rebuilt:
		return h.learnOrphan(record, state)
	case record.Stage == claimed && serving:
		return h.adopt(record, state)
	case record.Stage == incoming && (serving || state.Chain != nil):
		// By an old copy of the records it may have served and left, and hold the decision.
		return h.adopt(record, state)
	}
	if record.Phase == state.Phase && record.Expires == state.Expires {
		return nil
	}
	return h.records.change(id, func(_ *txn, r *instance) error {
		r.Phase, r.Expires = state.Phase, state.Expires
		return nil
	})
}

// identify checks that a chain ends in an instance like this one. A guest may
// show any chain that it has seen, but one that names its own measurement is
// from an owner who trusts its code.
func (h *Hub) identify(chain *wire.Chain, measurement wire.Digest) (wire.Identity, error) {
	if chain == nil {
		chain = &wire.Chain{}
	}
	identity, err := chain.Verify()
	if err == nil && (identity.Machine != h.machine || identity.Measurement != measurement || len(identity.Name) > maxName) {
		err = wire.Errorf(wire.Untrusted, "the guest shows the identity of another guest")
	}
	return identity, err
}

// adopt makes an instance the home of the capsule that its chain proves.
func (h *Hub) adopt(record instance, state wire.GuestState) error {
	identity, refusal := h.identify(state.Chain, record.Measurement)
	ref := hubapi.Ref{Owner: identity.Owner, ID: identity.Capsule}
	orphan := h.orphans.has(record.ID)
	err := h.records.change(record.ID, func(tx *txn, r *instance) error {
		if r.Stage != record.Stage {
			return errNoInstance
		}
		if refusal == nil && r.Stage == incoming && !orphan {
			refusal = tx.supersede(r, identity, *state.Chain)
		} else if refusal == nil && (r.Stage == incoming || r.Rebuilt) {
			refusal = tx.placeOrphan(r, identity, state)
		} else if refusal == nil && r.Ref != ref {
			refusal = foreign("it names the guest of another capsule")
		}
		if errors.Is(refusal, errRestoring) {
			return refusal // and the instance waits for that to end
		}
		if refusal != nil {
			// An orphan may have had the id first. It is asked again until that is free.
			if orphan && errors.Is(refusal, errIDTaken) && (state.Phase == wire.PhaseServing || state.Phase == wire.PhaseMoved) {
				r.Phase = state.Phase
			} else if r.Stage == incoming {
				r.Stage = retired
			}
			return nil
		}
		// Only the owner's own install takes a name from a capsule that has it.
		// Orphans come in any order, and may have moved since they were installed.
		installed := r.Stage == incoming && identity.Purpose == wire.Install
		if installed || r.Rebuilt && state.Phase == wire.PhaseServing && !isCopy(*state.Chain) || !tx.nameTaken(ref, identity.Name) {
			names.put(tx, nameKey(ref.Owner, identity.Name), ref.ID)
		}
		capsules.put(tx, refKey(ref), entry{Name: identity.Name, Instance: r.ID})
		if r.Rebuilt && !identity.Aggregate {
			r.Creator = ref.Owner
		}
		r.Stage, r.Ref, r.Name, r.Purpose = held, ref, identity.Name, identity.Purpose
		r.Guest, r.Transfer, r.Links, r.Aggregate = identity.Guest, identity.Transfer, len(state.Chain.Links), identity.Aggregate
		r.Phase, r.Expires, r.MustReplace = state.Phase, state.Expires, false
		return nil
	})
	if err != nil {
		return err
	}
	if refusal != nil {
		h.log.Warn("refused a guest's identity", "instance", record.ID, "cause", refusal)
		return refusal
	}
	h.orphans.settle(record.ID)
	h.log.Info("capsule arrived", "owner", ref.Owner, "capsule", ref.ID, "name", identity.Name, "purpose", identity.Purpose, "instance", record.ID)
	return nil
}

// isCopy reports whether a verified chain leads to a share or an aggregate, whose
// name its owner need not have chosen.
func isCopy(chain wire.Chain) bool {
	return slices.ContainsFunc(chain.Links, func(signed wire.Signed[wire.Link]) bool {
		link, _ := signed.Unverified()
		return link.Purpose == wire.Share || link.Purpose == wire.Merge
	})
}

// supersede retires the instance that has handed a capsule on to next, or an
// install that has taken an aggregate's id.
func (tx *txn) supersede(next *instance, identity wire.Identity, chain wire.Chain) error {
	ref := hubapi.Ref{Owner: identity.Owner, ID: identity.Capsule}
	// An upgrade is let past quotas and a drain, and so must not bring a new capsule.
	if next.Purpose == wire.Upgrade && next.Ref != ref {
		return wire.Errorf(wire.Untrusted, "the guest was made for the upgrade of another capsule")
	}
	e, found := capsules.get(tx, refKey(ref))
	if !found || e.MovedTo != nil {
		if next.MustReplace {
			return wire.Errorf(wire.Limit, "the guest was admitted only to replace a capsule that has since left this host")
		}
		return nil
	}
	before, _ := instances.get(tx, e.Instance[:])
	if before.Stage == claimed {
		return errRestoring
	}
	if !before.signedNextIn(chain) {
		// An aggregate's id is a hash. An install has it only because its owner, the
		// first member, chose it. A share is safe: its source's old keys can sign a merge.
		if !identity.Aggregate || before.Purpose != wire.Install {
			return errIDTaken
		}
		tx.unlist(ref)
	}
	if next.Purpose == wire.Upgrade {
		next.Creator = before.Creator // or each upgrade would free a place in that key's quota
	}
	before.Stage = retired
	tx.save(before)
	return nil
}

// signedNextIn reports whether a verified chain goes on from the instance's guest.
// Length alone shows nothing: the key that an aggregate is pinned by can sign any.
func (r instance) signedNextIn(chain wire.Chain) bool {
	if r.Links < 1 || r.Links >= len(chain.Links) {
		return false
	}
	link, err := chain.Links[r.Links-1].Unverified()
	return err == nil && link.Guest == r.Guest
}

var errIDTaken = wire.Errorf(wire.Invalid, "this host already has a capsule with that owner and id")
