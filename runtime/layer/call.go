package layer

import (
	"crypto/hpke"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// Call is one run of a method. It must not be used after the method returns.
type Call struct{ env *program.Env }

// Caller is the key that the call was made with.
func (c *Call) Caller() policies.Key { return c.env.Caller }

// ByOwner reports whether the caller is the owner.
func (c *Call) ByOwner() bool { return c.env.Caller == c.env.Owner }

// Now is the capsule's trusted time at the start of the call.
func (c *Call) Now() time.Time { return c.env.Now }

// Budgeted reports whether the call spends a positive amount from a budget.
func (c *Call) Budgeted() bool { return c.env.Budgeted }

// SealToOwner encrypts message so that only the owner can read it, with
// `capsule open`. The result shows the message's length.
func (c *Call) SealToOwner(message []byte) ([]byte, error) {
	inbox, err := hpke.MLKEM768X25519().NewPublicKey(c.env.Inbox)
	if err != nil {
		return nil, Refused("the owner has given no key for sealed answers")
	}
	return hpke.Seal(inbox, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(wire.InboxInfo), message)
}

// History reads a page of the calls of Signed methods, starting at from. The
// last page carries the capsule's signature over them all.
func (c *Call) History(from wire.Cursor) (wire.JournalPage, error) {
	if c.env.History == nil {
		return wire.JournalPage{}, Refused("only a query method can read the history")
	}
	return c.env.History(from)
}
