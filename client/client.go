// Package client calls capsules from a Go service.
//
// Use [Open] on a machine whose CAPSULE_HOME holds the service's key and knows
// the capsule. Use [OpenReference] where there is no home, with the signed
// reference that the owner handed over. Either way the client pins the owner and
// the capsule's id, and sends nothing to any other.
//
// [Client.Call] gives each call an id, and repeats it under that id after a lost
// connection or a move, so that it happens at most once. The one error that
// leaves it open whether a call happened is [ErrUnknown].
package client

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"reflect"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/runtime/wire"
)

// Client calls one capsule under one key. It connects when first used, and again
// whenever it must. It is safe for concurrent use, and concurrent calls share a
// connection, so keep one for as long as the service runs.
type Client struct {
	conn *session.Conn
}

// Open returns a client of the capsule that CAPSULE_HOME knows as name, which is
// OWNER/NAME or an unambiguous NAME. It calls under the key named as, whose
// passphrase, if it has one, is CAPSULE_PASSPHRASE.
func Open(name, as string) (*Client, error) {
	h, err := home.Default()
	if err != nil {
		return nil, public(err)
	}
	store := records.Open(h)
	record, err := store.Find(name)
	if err != nil {
		return nil, public(err)
	}
	// The keyring would take no name for the operator's.
	if err := home.CheckName("key", as); err != nil {
		return nil, public(err)
	}
	keys := keyring.Open(h)
	keys.Passphrase = keyring.EnvironmentPassphrase
	key, err := keys.Private(as)
	if err != nil {
		return nil, public(err)
	}
	return &Client{session.New(session.ForRecord(store, record, key))}, nil
}

// OpenReference returns a client of the capsule in reference, the content of a
// file from `capsule ref`. It reads and writes no file.
func OpenReference(reference []byte, key ed25519.PrivateKey) (*Client, error) {
	if len(key) != ed25519.PrivateKeySize {
		return nil, public(wire.Errorf(wire.Invalid, "an Ed25519 private key has %d bytes, not %d", ed25519.PrivateKeySize, len(key)))
	}
	parsed, err := records.ParseReference(reference)
	if err != nil {
		return nil, public(err)
	}
	return &Client{session.New(session.Config{
		Capsule: hubapi.Ref{Owner: parsed.Owner, ID: parsed.ID},
		Pins:    parsed.Record().Pins,
		Address: parsed.Address,
		Key:     ed25519.NewKeyFromSeed(key.Seed()),
	})}, nil
}

// ParseKey reads the content of an OpenSSH private key file, such as `capsule key
// export` writes, or of a PKCS #8 one. Passphrase is "" for a file without one.
func ParseKey(file []byte, passphrase string) (ed25519.PrivateKey, error) {
	key, err := keyring.ParsePrivate(file, func() (string, error) {
		if passphrase == "" {
			return "", wire.Errorf(wire.Invalid, "the key needs a passphrase")
		}
		return passphrase, nil
	})
	return key, public(err)
}

// An Option changes one call.
type Option func(*options)

type options struct {
	id         string
	hasID      bool
	statements [][]byte
	repeat     bool
	mark       string
}

// WithID sets the call's id, of 1 to 128 bytes. A state-changing call repeated
// with its id gives its first answer while the capsule remembers the id. Store the
// id, such as an order number, before the call, and after a crash add [AsRepeat].
func WithID(id string) Option { return func(o *options) { o.id, o.hasID = id, true } }

// AsRepeat says that the call may have been made before under the id of [WithID].
// It then never runs twice: it gives its first answer, or runs if it certainly has
// not, or else fails with [ErrUnknown].
//
// Mark is from before the first try, by [Client.Mark] or in an [Error]. It may be
// empty, but a call that never arrived is then unknown as soon as the capsule has
// forgotten any id of this key.
func AsRepeat(mark string) Option { return func(o *options) { o.repeat, o.mark = true, mark } }

// Mark returns a text that comes before every later call, to store beside a call's
// id for [AsRepeat]. A connected client answers it without asking the capsule.
func (c *Client) Mark(ctx context.Context) (string, error) {
	mark, err := c.conn.Mark(ctx)
	return mark.String(), public(err)
}

// WithStatements presents signed statements, each the content of a file from
// `capsule say`.
func WithStatements(statements ...[]byte) Option {
	return func(o *options) { o.statements = append(o.statements, statements...) }
}

// Call calls a method. Its error, if any, is an [*Error].
//
// Args is nil, a struct or map that encoding/json makes an object of, or such an
// object's JSON as a []byte or [json.RawMessage]. Give an exact amount as a
// string or a [json.Number].
//
// Result is nil, or a pointer that the answer is decoded into. A number decoded
// into an interface is a [json.Number].
func (c *Client) Call(ctx context.Context, method string, args, result any, opts ...Option) error {
	var chosen options
	for _, option := range opts {
		option(&chosen)
	}
	if chosen.hasID && chosen.id == "" {
		return public(wire.Errorf(wire.Invalid, "the call's id is empty").WithHint("give WithID a value, or leave it out"))
	}
	if target := reflect.ValueOf(result); result != nil && (target.Kind() != reflect.Pointer || target.IsNil()) {
		return public(wire.Errorf(wire.Invalid, "the result must be nil or point to a value, and this %T does not", result))
	}
	members, err := encodeArgs(args)
	if err != nil {
		return public(err)
	}
	since, err := session.ParseMark(chosen.mark)
	if err != nil {
		return public(err)
	}
	answer, err := c.conn.Call(ctx, session.Call{
		Method: method, JSON: members, ID: chosen.id, Statements: chosen.statements, Repeat: chosen.repeat, Since: since,
	})
	if err != nil || result == nil {
		return public(err)
	}
	decoder := json.NewDecoder(bytes.NewReader(answer))
	decoder.UseNumber()
	if err := decoder.Decode(result); err != nil {
		return &Error{Message: "the call succeeded, but its answer does not fit the result: " + err.Error(), kind: ErrResult}
	}
	return nil
}

// Close ends the connection for good, and fails the calls under way.
func (c *Client) Close() error { return c.conn.Close() }
