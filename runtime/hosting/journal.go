package hosting

import "capsule.example/capsule/runtime/wire"

// VerifyJournal checks that entries are the whole of a capsule's journal, in
// order, by the signed head on its last page.
func VerifyJournal(journal wire.Journal, owner wire.Key, capsule wire.ID, entries [][]byte, last wire.JournalPage) error {
	if last.Head == nil || last.Chain == nil {
		return wire.Errorf(wire.Untrusted, "the log is cut off: it lacks the capsule's closing signature")
	}
	identity, err := last.Chain.Verify()
	if err != nil {
		return err
	}
	head, err := last.Head.Open(identity.Guest)
	if err != nil {
		return err
	}
	if identity.Owner != owner || identity.Capsule != capsule || head.Capsule != capsule || head.Journal != journal {
		return wire.Errorf(wire.Untrusted, "the log is that of another capsule")
	}
	if uint64(len(entries)) != head.Count {
		return wire.Errorf(wire.Untrusted, "the log has %d entries, and the capsule signed %d", len(entries), head.Count)
	}
	var hash wire.Digest
	for _, entry := range entries {
		hash = wire.ExtendHash(hash, entry)
	}
	if hash != head.Hash {
		return wire.Errorf(wire.Untrusted, "the log was altered: its hash chain does not end in what the capsule signed")
	}
	return nil
}
