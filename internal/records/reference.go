package records

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"encoding/json"
	"strings"
	"unicode"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const (
	referenceVersion = 1
	// MaxReference bounds the text of a reference.
	MaxReference = 16 << 10
)

// Reference is an owner's word on which capsule is hers and where it runs.
// OwnerName is only her claim: anyone can make a key and call it alice.
type Reference struct {
	Version   int      `cbor:"1,keyasint" json:"capsule_reference"`
	Owner     wire.Key `cbor:"2,keyasint" json:"owner"`
	OwnerName string   `cbor:"3,keyasint" json:"owner_name"`
	Name      string   `cbor:"4,keyasint" json:"name"`
	ID        wire.ID  `cbor:"5,keyasint" json:"id"`
	Address   string   `cbor:"6,keyasint" json:"address"`
	Machine   wire.Key `cbor:"7,keyasint" json:"machine"`
	// Chain has a signature of its own, so that readers that do not know it can check the rest.
	Chain Pin `cbor:"-" json:"chain,omitzero"`
}

// SigningContext implements wire.Signable.
func (Reference) SigningContext() string { return "reference" }

// referenceFile shows the fields as JSON. The signature is over their CBOR.
type referenceFile struct {
	Reference
	Signature      []byte `json:"signature"`
	ChainSignature []byte `json:"chain_signature,omitempty"`
}

// Record returns what the reference says as a record.
func (r Reference) Record() Record {
	return Record{Owner: r.Owner, OwnerName: r.OwnerName, Name: r.Name, ID: r.ID, Address: r.Address, Machine: r.Machine, Pins: Pins{Vouched: r.Chain}}
}

// SignReference returns the text of a reference to record's capsule.
func SignReference(record Record, owner ed25519.PrivateKey) ([]byte, error) {
	if policies.KeyOf(owner) != record.Owner {
		return nil, wire.Errorf(wire.Denied, "only its owner can sign a reference to %s", record)
	}
	reference := Reference{
		Version: referenceVersion, Owner: record.Owner, OwnerName: record.OwnerName,
		Name: record.Name, ID: record.ID, Address: record.Address, Machine: record.Machine, Chain: record.Longest(record.ID),
	}
	if err := reference.check(); err != nil {
		return nil, err
	}
	file := referenceFile{Reference: reference, Signature: wire.Sign(owner, reference).Signature}
	if reference.Chain != (Pin{}) {
		file.ChainSignature = wire.Sign(owner, reference.Chain).Signature
	}
	return fileformat.JSON(file), nil
}

// ParseReference reads the bytes of a reference file and checks its signature.
func ParseReference(data []byte) (Reference, error) {
	text, err := textfile.ReadFrom("the reference", bytes.NewReader(data), MaxReference)
	if err != nil {
		return Reference{}, err
	}
	var file referenceFile
	err = json.Unmarshal(text, &file)
	switch {
	case file.Version > referenceVersion:
		return Reference{}, fileformat.Newer(wire.Invalid, "the reference", file.Version, referenceVersion)
	case err != nil || file.Version != referenceVersion:
		return Reference{}, wire.Errorf(wire.Invalid, "this is not a capsule reference").WithHint("its owner makes one with `capsule ref NAME -o FILE`")
	}
	signed := wire.Signed[Reference]{Body: wire.Encode(file.Reference), Signature: file.Signature}
	if _, err = signed.Open(file.Owner); err == nil && file.Chain != (Pin{}) {
		_, err = wire.Signed[Pin]{Body: wire.Encode(file.Chain), Signature: file.ChainSignature}.Open(file.Owner)
	}
	if err != nil {
		return Reference{}, wire.Errorf(wire.Untrusted, "the reference has been altered: its owner's signature does not match").WithHint("ask the owner for a new one")
	}
	return file.Reference, file.check()
}

func (r Reference) check() error {
	if _, err := keyring.ParsePublic(r.Owner.String()); err != nil {
		return err
	}
	if r.Address == "" || strings.ContainsFunc(r.Address, func(c rune) bool { return !unicode.IsPrint(c) }) {
		return wire.Errorf(wire.Invalid, "a reference cannot have the address %.80q", r.Address)
	}
	return r.Record().check()
}

// AddOptions are the choices of whoever adds a reference.
type AddOptions struct {
	// OwnerName is what to call the owner, in place of the name that she claims.
	OwnerName string
	// Replace lets the owner's name for a capsule pass to a new id, and her chain
	// take the place of the one that this home has seen.
	Replace bool
}

// Add records a reference that ParseReference gave. One to a capsule already
// known updates its address. It fails as Untrusted if the owner's name stands
// for another key, or the capsule's name for another id.
func (s *Store) Add(reference Reference, options AddOptions) (Record, error) {
	record := reference.Record()
	err := s.locked(func() error {
		known, err := s.Get(record.Owner, record.Name)
		switch {
		case wire.CodeOf(err) == wire.NotFound:
		case err != nil:
			return err
		case known.ID == record.ID:
			known.moveTo(record.Address, record.Machine)
			if options.Replace {
				known.Pins = Pins{}
			}
			known.Pins = known.With(known.ID, record.Pins)
			record = known
		case options.Replace:
			record.OwnerName = known.OwnerName
		default:
			return wire.Errorf(wire.Untrusted, "%s is pinned to the id %s, and the reference is to %s", known, known.ID, record.ID).
				WithHint("if its owner has installed it anew, add the reference with --repin")
		}
		record.OwnerName = cmp.Or(options.OwnerName, record.OwnerName)
		if err := s.checkOwnerName(record); err != nil {
			return err
		}
		return s.put(record)
	})
	return record, err
}

func (s *Store) checkOwnerName(record Record) error {
	if err := record.check(); err != nil {
		return err
	}
	keys, err := s.ownerKeys(record.OwnerName)
	for _, key := range keys {
		if key != record.Owner {
			return wire.Errorf(wire.Untrusted, "%s is %s here, but the reference is signed by %s", record.OwnerName, key, record.Owner).
				WithHint("if this is someone else of the same name, give her another with --owner NAME")
		}
	}
	return err
}
