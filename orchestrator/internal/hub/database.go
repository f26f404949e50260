package hub

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"go.etcd.io/bbolt"

	"capsule.example/capsule/runtime/wire"
)

// txn is a transaction that remembers its first error, and then does not commit.
type txn struct {
	bolt *bbolt.Tx
	err  error
	// directory is nil outside a fleet.
	directory Directory
}

func (tx *txn) note(err error) {
	if tx.err == nil && err != nil {
		tx.err = storageError(err)
	}
}

func (t table[T]) decode(tx *txn, data []byte) T {
	value, err := wire.Decode[T](data)
	if err != nil {
		tx.note(fmt.Errorf("a record in %q is damaged", string(t)))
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
	tx.note(tx.bolt.Bucket([]byte(t)).Put(key, wire.Encode(value)))
}

func (t table[T]) delete(tx *txn, key []byte) { tx.note(tx.bolt.Bucket([]byte(t)).Delete(key)) }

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
	db        *bbolt.DB
	directory Directory
}

func openRecords(dir *os.Root) (*records, error) {
	db, err := bbolt.Open(recordsFile, 0o600, &bbolt.Options{OpenFile: dir.OpenFile, Timeout: frameTimeout, FreelistType: bbolt.FreelistMapType})
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "cannot open the hub's %s: %v", recordsFile, err).
			WithHint("if it is damaged, move the hub's folder away and restore each capsule from its newest snapshot")
	}
	r := &records{db: db}
	if err := r.update(func(tx *txn) error {
		for _, name := range buckets {
			if _, err := tx.bolt.CreateBucketIfNotExists([]byte(name)); err != nil {
				return err
			}
		}
		if version, found := meta.get(tx, []byte("version")); found && version != recordsVersion {
			return wire.Errorf(wire.Failed, "the hub's records have format %d, and this release reads %d", version, recordsVersion).WithHint("use a newer release")
		}
		meta.put(tx, []byte("version"), recordsVersion)
		return nil
	}); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return r, nil
}

func (r *records) view(do func(*txn) error) error   { return r.transact(r.db.View, do) }
func (r *records) update(do func(*txn) error) error { return r.transact(r.db.Update, do) }

func (r *records) transact(begin func(func(*bbolt.Tx) error) error, do func(*txn) error) error {
	var refusal error
	err := begin(func(bolt *bbolt.Tx) error {
		tx := &txn{bolt: bolt, directory: r.directory}
		if refusal = do(tx); tx.err != nil {
			refusal = tx.err
		}
		return refusal
	})
	if refusal != nil || err == nil {
		return refusal
	}
	return storageError(err)
}
