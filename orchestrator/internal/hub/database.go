package hub

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"go.etcd.io/bbolt"

	"capsule.example/capsule/runtime/wire"
)

// txn is a transaction that remembers its first error, and then does not commit.
type txn struct {
	bolt *bbolt.Tx
	err  error
	// directory is nil outside a fleet.
	directory Directory
	sum       checksum
	// writes is what the mirror repeats.
	writes []write
}

// write sets a row or, without a value, deletes it.
type write struct {
	bucket     string
	key, value []byte
}

func (w write) apply(bolt *bbolt.Tx) error {
	if w.value == nil {
		return bolt.Bucket([]byte(w.bucket)).Delete(w.key)
	}
	return bolt.Bucket([]byte(w.bucket)).Put(w.key, w.value)
}

func (tx *txn) write(bucket string, key, value []byte) {
	if old := tx.bolt.Bucket([]byte(bucket)).Get(key); old != nil {
		tx.sum.toggle(bucket, key, old)
	}
	if value != nil {
		tx.sum.toggle(bucket, key, value)
	}
	tx.log(write{bucket, bytes.Clone(key), value})
}

func (tx *txn) log(w write) {
	tx.writes = append(tx.writes, w)
	tx.note(w.apply(tx.bolt))
}

func (tx *txn) storeChecksum() {
	tx.sum.Tx = tx.bolt.ID()
	tx.log(write{string(checksums), checksumKey, wire.Encode(tx.sum)})
}

func (tx *txn) note(err error) {
	if tx.err == nil && err != nil {
		tx.err = err
	}
}

func (t table[T]) decode(tx *txn, data []byte) T {
	value, err := wire.Decode[T](data)
	if err != nil {
		tx.note(fmt.Errorf("%w: a row of %q does not decode", errDamaged, string(t)))
	}
	return value
}

func (t table[T]) get(tx *txn, key []byte) (value T, found bool) {
	data := tx.bolt.Bucket([]byte(t)).Get(key)
	if data == nil {
		return value, false
	}
	return t.decode(tx, data), true
}

func (t table[T]) put(tx *txn, key []byte, value T) {
	tx.write(string(t), key, wire.Encode(value))
}

func (t table[T]) delete(tx *txn, key []byte) { tx.write(string(t), key, nil) }

// keys yields every key, and decodes no row.
func (t table[T]) keys(tx *txn) func(func([]byte) bool) {
	return func(yield func([]byte) bool) {
		cursor := tx.bolt.Bucket([]byte(t)).Cursor()
		for key, _ := cursor.First(); key != nil && yield(key); {
			key, _ = cursor.Next()
		}
	}
}

// scan yields in order the rows whose keys have prefix, from the key start on.
func (t table[T]) scan(tx *txn, prefix, start []byte) func(func([]byte, T) bool) {
	if bytes.Compare(start, prefix) < 0 {
		start = prefix
	}
	return func(yield func([]byte, T) bool) {
		cursor := tx.bolt.Bucket([]byte(t)).Cursor()
		key, data := cursor.Seek(start)
		for key != nil && bytes.HasPrefix(key, prefix) && yield(key, t.decode(tx, data)) {
			key, data = cursor.Next()
		}
	}
}

func (t table[T]) all(tx *txn, prefix []byte) (values []T) {
	for _, value := range t.scan(tx, prefix, nil) {
		values = append(values, value)
	}
	return values
}

// records is the hub's database.
type records struct {
	db        *boltDB
	directory Directory
	// committed is bbolt's number for the last commit.
	committed atomic.Int64
	damage    atomic.Pointer[error]

	// writing is held over a commit and its repeat in the mirror.
	writing sync.Mutex
	// mirror is nil while there is none that is in step.
	mirror *boltDB
}

var errRecordsLost = wire.Errorf(wire.Unavailable, "the host's records are damaged, and are about to be rebuilt").WithHint("try again")

func (r *records) view(do func(*txn) error) error { return r.transact(r.db.View, do) }

func (r *records) update(do func(*txn) error) error {
	r.writing.Lock()
	defer r.writing.Unlock()
	var id int
	var writes []write
	err := r.transact(r.db.Update, func(tx *txn) error {
		id = tx.bolt.ID()
		tx.sum, _ = checksums.get(tx, checksumKey)
		if err := do(tx); err != nil {
			return err
		}
		if tx.sum.Tx == id-1 {
			tx.storeChecksum()
		}
		writes = tx.writes
		return nil
	})
	if err == nil {
		r.committed.Store(int64(id))
		r.replay(id, writes)
	}
	return err
}

func (r *records) transact(begin func(func(*bbolt.Tx) error) error, do func(*txn) error) error {
	if r.damage.Load() != nil {
		return errRecordsLost
	}
	var refusal error
	committed := int(r.committed.Load())
	err := catchDamage(func() error {
		return begin(func(bolt *bbolt.Tx) error {
			if id := bolt.ID(); id < committed || id == committed && bolt.Writable() {
				return fmt.Errorf("%w: an old copy was written over them", errDamaged)
			}
			tx := &txn{bolt: bolt, directory: r.directory}
			if refusal = do(tx); tx.err != nil {
				refusal = nil
			}
			return cmp.Or(tx.err, refusal)
		})
	})
	if errors.Is(err, errDamaged) {
		r.damage.CompareAndSwap(nil, &err)
		return errRecordsLost
	}
	return cmp.Or(refusal, storageError(err))
}
