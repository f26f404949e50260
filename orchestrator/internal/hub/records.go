package hub

import (
	"encoding/binary"
	"slices"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/imagesig"
	"capsule.example/capsule/runtime/wire"
)

const recordsVersion = 1

// stage is what an instance is to its hub.
type stage string

const (
	pooled   stage = "pooled"   // blank, and nobody's
	incoming stage = "incoming" // made for a transfer that has not been concluded
	held     stage = "held"     // the home of a capsule
	retired  stage = "retired"  // to be destroyed once no transfer needs its decision
	// claimed is an instance that the records lacked, while a snapshot or its guest
	// is asked what it holds. It is held only once the guest has shown its chain,
	// and is never destroyed before.
	claimed stage = "claimed"
)

// instance is the record of one vTPM and its sealed state.
type instance struct {
	ID          wire.ID          `cbor:"1,keyasint"`
	Stage       stage            `cbor:"2,keyasint"`
	Measurement wire.Digest      `cbor:"3,keyasint"`
	Resources   hubapi.Resources `cbor:"4,keyasint"`
	// Creator's quota pays for it.
	Creator wire.Key `cbor:"5,keyasint"`
	Ticket  wire.ID  `cbor:"6,keyasint"`
	// Since is the Unix time in milliseconds at which it reached its stage.
	Since int64 `cbor:"7,keyasint"`

	// Until it is held, these three are only what its creator announced.

	Ref     hubapi.Ref   `cbor:"8,keyasint"`
	Name    string       `cbor:"9,keyasint"`
	Purpose wire.Purpose `cbor:"10,keyasint"`

	// These come from the guest's verified chain.

	Guest     wire.Key `cbor:"11,keyasint"`
	Transfer  wire.ID  `cbor:"12,keyasint"`
	Links     int      `cbor:"13,keyasint,omitempty"`
	Aggregate bool     `cbor:"14,keyasint,omitempty"`

	Phase   wire.Phase `cbor:"15,keyasint"`
	Expires int64      `cbor:"16,keyasint,omitempty"`

	ImageSignatures []imagesig.Signature `cbor:"17,keyasint,omitempty"`

	// MustReplace marks an incoming upgrade that was let past a quota or a drain
	// only because it frees the instance of its source.
	MustReplace bool `cbor:"18,keyasint,omitempty"`
	// Rebuilt marks a record that was made from the guest's word, and so lacks its
	// egress and selector, until it is configured.
	Rebuilt bool `cbor:"19,keyasint,omitempty"`
}

// entry is where a capsule is: in an instance here, or at another host.
type entry struct {
	Name     string           `cbor:"1,keyasint"`
	Instance wire.ID          `cbor:"2,keyasint,omitzero"`
	MovedTo  *hubapi.Location `cbor:"3,keyasint,omitempty"`
	// Transfer is the one that moved it.
	Transfer wire.ID `cbor:"4,keyasint,omitzero"`
}

// transfer is one that this hub has begun to carry, and not finished.
type transfer struct {
	ID      wire.ID       `cbor:"1,keyasint"`
	Purpose wire.Purpose  `cbor:"2,keyasint"`
	Capsule hubapi.Ref    `cbor:"3,keyasint"`
	Source  wire.ID       `cbor:"4,keyasint"`
	Target  hubapi.Target `cbor:"5,keyasint"`
}

// table is a bucket whose values are the CBOR of a T.
type table[T any] string

const (
	meta      table[int]       = "meta"      // "version", "draining"
	instances table[instance]  = "instances" // instance
	capsules  table[entry]     = "capsules"  // owner, capsule
	names     table[wire.ID]   = "names"     // owner, name
	transfers table[transfer]  = "transfers" // owner, capsule, transfer
	uploads   table[wire.None] = "uploads"   // key, measurement

	// save keeps these in step with instances.

	tickets  table[wire.ID] = "tickets"  // ticket
	loose    table[wire.ID] = "loose"    // instance, of those not held
	expiries table[wire.ID] = "expiries" // time, instance
	usage    table[int]     = "usage"    // creator
)

var buckets = []string{
	string(meta), string(instances), string(capsules), string(names), string(transfers),
	string(uploads), string(tickets), string(loose), string(expiries), string(usage),
}

func refKey(ref hubapi.Ref) []byte { return slices.Concat(ref.Owner[:], ref.ID[:]) }

func nameKey(owner wire.Key, name string) []byte { return append(owner[:], name...) }

func (t transfer) key() []byte { return append(refKey(t.Capsule), t.ID[:]...) }

func expiryKey(r instance) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(r.Expires)), r.ID[:]...)
}

var (
	errNoCapsule  = wire.Errorf(wire.NotFound, "this host has no such capsule")
	errNoInstance = wire.Errorf(wire.NotFound, "this host no longer has that instance")
)

func (r *records) instance(id wire.ID) (record instance, err error) {
	err = r.view(func(tx *txn) error {
		var found bool
		if record, found = instances.get(tx, id[:]); !found {
			return errNoInstance
		}
		return nil
	})
	return record, err
}

// locate finds the instance that holds a capsule, or else where it went.
func (r *records) locate(ref hubapi.Ref) (record instance, err error) {
	err = r.view(func(tx *txn) error {
		e, found := capsules.get(tx, refKey(ref))
		if e.MovedTo != nil {
			return &hubapi.MovedError{To: *e.MovedTo}
		}
		if found {
			record, found = instances.get(tx, e.Instance[:])
		}
		if !found {
			return noCapsule(ref)
		}
		return nil
	})
	return record, err
}

// change applies edit to an instance's record, and saves it.
func (r *records) change(id wire.ID, edit func(*txn, *instance) error) error {
	return r.update(func(tx *txn) error {
		record, found := instances.get(tx, id[:])
		if !found {
			return errNoInstance
		}
		if err := edit(tx, &record); err != nil {
			return err
		}
		tx.save(record)
		return nil
	})
}

func (r *records) pending(prefix []byte) (all []transfer, err error) {
	err = r.view(func(tx *txn) error {
		all = transfers.all(tx, prefix)
		return nil
	})
	return all, err
}

// loose returns the few instances that hold no capsule.
func (tx *txn) loose() (all []instance) {
	for _, id := range loose.all(tx, nil) {
		if record, found := instances.get(tx, id[:]); found {
			all = append(all, record)
		}
	}
	return all
}

func (tx *txn) save(r instance) {
	if before := tx.forget(r.ID); before.Stage != r.Stage {
		r.Since = time.Now().UnixMilli()
	}
	instances.put(tx, r.ID[:], r)
	tx.announce(r)
	if r.Stage != held {
		loose.put(tx, r.ID[:], r.ID)
	} else if r.Expires > 0 {
		expiries.put(tx, expiryKey(r), r.ID)
	}
	if r.Stage == incoming || r.Stage == held {
		tickets.put(tx, r.Ticket[:], r.ID)
		tx.count(r.Creator, +1)
	}
}

// forget deletes an instance's record, and returns it.
func (tx *txn) forget(id wire.ID) instance {
	r, found := instances.get(tx, id[:])
	if !found {
		return r
	}
	instances.delete(tx, id[:])
	tx.announce(r)
	loose.delete(tx, id[:])
	expiries.delete(tx, expiryKey(r))
	if r.Stage == incoming || r.Stage == held {
		tickets.delete(tx, r.Ticket[:])
		tx.count(r.Creator, -1)
	}
	return r
}

func (tx *txn) count(creator wire.Key, change int) {
	if count, _ := usage.get(tx, creator[:]); count+change > 0 {
		usage.put(tx, creator[:], count+change)
	} else {
		usage.delete(tx, creator[:])
	}
}

// unlist makes a capsule unknown by id and by name.
func (tx *txn) unlist(ref hubapi.Ref) {
	e, _ := capsules.get(tx, refKey(ref))
	if id, found := names.get(tx, nameKey(ref.Owner, e.Name)); found && id == ref.ID {
		names.delete(tx, nameKey(ref.Owner, e.Name))
	}
	capsules.delete(tx, refKey(ref))
}

// nameTaken reports whether a capsule that lives here, other than ref, has the name.
func (tx *txn) nameTaken(ref hubapi.Ref, name string) bool {
	id, found := names.get(tx, nameKey(ref.Owner, name))
	if !found || id == ref.ID {
		return false
	}
	e, found := capsules.get(tx, refKey(hubapi.Ref{Owner: ref.Owner, ID: id}))
	return found && e.MovedTo == nil
}
