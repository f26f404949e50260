package policies

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"time"
)

var (
	// ErrSignature is matched by the error for a statement that its speaker did not sign.
	ErrSignature = errors.New("the statement is not signed by its speaker")

	// ErrScope is matched by the error for a statement made for other capsules.
	ErrScope = errors.New("the statement was made for another capsule")

	errNotSigned = errors.New("not a signed statement, or a damaged one: make one with capsule say")
)

// Scope says where and for how long a signed statement counts. A statement
// whose head is not a CanInvoke counts on every capsule unless some are listed.
type Scope struct {
	Expires    time.Time // the first moment at which it no longer counts; zero for never
	Capsules   [][16]byte
	AnyCapsule bool
}

// Signed is the content of a signed statement's file.
type Signed struct {
	Statement Statement
	Scope     Scope
	ID        [32]byte // as [Presented.ID]
}

// Presented is a signed statement that was checked for one capsule. It is immutable.
type Presented struct {
	rule *rule
	id   [32]byte
}

// ID is the hash of all that was signed. Only the speaker can make an
// equivalent statement with another ID, so the ID serves to revoke it.
func (p *Presented) ID() [32]byte { return p.id }

// A file is PEM around a version byte, the CBOR of signedBody, and a signature
// over signingContext and both of those.
const (
	signedVersion  = 1
	signedPEMType  = "CAPSULE STATEMENT"
	signingContext = "capsule policy statement\x00"
)

type signedBody struct {
	Statement  string   `cbor:"1,keyasint"`
	Expires    *int64   `cbor:"2,keyasint,omitempty"` // Unix milliseconds
	Capsules   [][]byte `cbor:"3,keyasint,omitempty"`
	AnyCapsule bool     `cbor:"4,keyasint,omitempty"`
}

// Sign returns s as a signed text file. s must be resolved, be spoken by key,
// and have no state clause. If its head is a CanInvoke, scope must name
// capsules or allow any.
func Sign(key ed25519.PrivateKey, s Statement, scope Scope) ([]byte, error) {
	if len(key) != ed25519.PrivateKeySize {
		return nil, errors.New("not an Ed25519 private key")
	}
	if err := checkSignable(s, scope); err != nil {
		return nil, err
	}
	if !s.Speaker().equals(KeyValue(KeyOf(key))) {
		return nil, fmt.Errorf("the statement's speaker is %s, so %s cannot sign it", s.Speaker(), KeyOf(key))
	}
	body := signedBody{Statement: s.String(), AnyCapsule: scope.AnyCapsule}
	if !scope.Expires.IsZero() {
		body.Expires = new(scope.Expires.UnixMilli())
	}
	for _, id := range scope.Capsules {
		body.Capsules = append(body.Capsules, id[:])
	}
	content, err := encodeVersioned(signedVersion, body)
	if err != nil {
		return nil, err
	}
	content = append(content, ed25519.Sign(key, signedMessage(content))...)
	file := pem.EncodeToMemory(&pem.Block{Type: signedPEMType, Bytes: content})
	if len(file) > MaxSignedBytes {
		return nil, limitError(MaxSignedBytes, "bytes in a signed statement")
	}
	return file, nil
}

func signedMessage(content []byte) []byte { return append([]byte(signingContext), content...) }

func checkSignable(s Statement, scope Scope) error {
	switch {
	case s.size == 0:
		return errEmptyStatement
	case len(s.states) > 0:
		return s.states[0].at.errorIn(s.file, "budgets belong in the owner's policy", "no state clause in a signed statement")
	case len(scope.Capsules) > maxScopeCapsules:
		return limitError(maxScopeCapsules, "capsules for one statement")
	case len(scope.Capsules) > 0 && scope.AnyCapsule:
		return errors.New("a statement is for some capsules or for any, not both")
	case len(scope.Capsules) == 0 && !scope.AnyCapsule && s.head.predicate == canInvoke:
		return errors.New("a statement about CanInvoke must say which capsules it is for, or that it is for any")
	}
	_, err := Resolve([]Statement{s}, func(string) (Key, bool) { return Key{}, false })
	return err
}

// Inspect checks the signature on file and returns its content.
func Inspect(file []byte) (Signed, error) {
	content, signature, err := unarmour(file)
	if err != nil {
		return Signed{}, err
	}
	var body signedBody
	if err := decodeVersioned(content, signedVersion, &body); err != nil {
		return Signed{}, fmt.Errorf("signed statement: %w", err)
	}
	statements, err := Parse("signed statement", []byte(body.Statement))
	if err != nil {
		return Signed{}, err
	}
	if len(statements) != 1 {
		return Signed{}, errNotSigned
	}
	message := signedMessage(content)
	speaker, isKey := statements[0].Speaker().key()
	if !isKey || !ed25519.Verify(speaker[:], message, signature) {
		return Signed{}, ErrSignature
	}
	signed := Signed{statements[0], Scope{AnyCapsule: body.AnyCapsule}, sha256.Sum256(message)}
	if body.Expires != nil {
		// Any time before 1970 is as expired, and the zero time would mean never.
		signed.Scope.Expires = time.UnixMilli(max(*body.Expires, 0)).UTC()
	}
	for _, id := range body.Capsules {
		if len(id) != len([16]byte{}) {
			return Signed{}, errNotSigned
		}
		signed.Scope.Capsules = append(signed.Scope.Capsules, [16]byte(id))
	}
	if err := checkSignable(signed.Statement, signed.Scope); err != nil {
		return Signed{}, err
	}
	return signed, nil
}

func unarmour(file []byte) (content, signature []byte, err error) {
	if len(file) > MaxSignedBytes {
		return nil, nil, limitError(MaxSignedBytes, "bytes in a signed statement")
	}
	var trimmed []byte
	for line := range bytes.Lines(bytes.TrimPrefix(file, []byte("\ufeff"))) {
		if line = bytes.TrimSpace(line); len(line) > 0 {
			trimmed = append(append(trimmed, line...), '\n')
		}
	}
	block, rest := pem.Decode(trimmed)
	if block == nil || block.Type != signedPEMType || len(block.Bytes) <= ed25519.SignatureSize {
		return nil, nil, errNotSigned
	}
	if len(rest) > 0 {
		return nil, nil, errors.New("text follows the signed statement: give each statement a file of its own")
	}
	split := len(block.Bytes) - ed25519.SignatureSize
	return block.Bytes[:split], block.Bytes[split:], nil
}

// Verify checks the signature on file, and that it was made for capsule.
// [Policy.Decide] checks its expiry.
func Verify(file []byte, capsule [16]byte) (*Presented, error) {
	signed, err := Inspect(file)
	if err != nil {
		return nil, err
	}
	if len(signed.Scope.Capsules) > 0 && !slices.Contains(signed.Scope.Capsules, capsule) {
		return nil, ErrScope
	}
	r := newRule(signed.Statement)
	r.expires = signed.Scope.Expires
	return &Presented{r, signed.ID}, nil
}
