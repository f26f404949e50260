package hub

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"

	"capsule.example/capsule/runtime/wire"
)

// mirrorFile gets every commit after recordsFile. Guests can say who they are,
// but not their egress, where a capsule went, or whom a transfer is for.
const mirrorFile = "records.mirror"

// boltDB is an open file of records.
type boltDB struct {
	*bbolt.DB
	dir  *os.Root
	name string
	info fs.FileInfo
}

func openBolt(dir *os.Root, name string) (*boltDB, error) {
	db, err := bbolt.Open(name, 0o600, &bbolt.Options{OpenFile: dir.OpenFile, Timeout: frameTimeout, FreelistType: bbolt.FreelistMapType})
	if err != nil {
		return nil, err
	}
	info, err := dir.Stat(name)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &boltDB{db, dir, name, info}, nil
}

// displaced reports whether the file has been deleted or replaced.
func (db *boltDB) displaced() bool {
	now, err := db.dir.Stat(db.name)
	return errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(now, db.info)
}

// errDamaged marks a file that was damaged while it was open. bbolt may still
// hold its locks, so it can be neither used nor closed.
var errDamaged = errors.New("the records are damaged")

// catchDamage turns bbolt's panics, and faults in its mapping, into errDamaged.
func catchDamage(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", errDamaged, cause)
		}
	}()
	return use()
}

func verifyFile(dir *os.Root, name string) (verified, error) {
	content, err := dir.ReadFile(name)
	if err != nil {
		return verified{}, err
	}
	return verifyRecords(content)
}

// chooseRecords leaves the newest intact records, if there are any, in
// recordsFile. It deletes nothing, and needs no free space. mirrored is set if
// mirrorFile has the same.
func chooseRecords(dir *os.Root, log *slog.Logger) (chosen verified, mirrored bool, err error) {
	primary, primaryErr := verifyFile(dir, recordsFile)
	mirror, mirrorErr := verifyFile(dir, mirrorFile)
	switch {
	case errors.Is(primaryErr, errNewerRecords), errors.Is(primaryErr, fs.ErrPermission):
		return verified{}, false, primaryErr
	case primaryErr != nil && errors.Is(mirrorErr, errNewerRecords):
		return verified{}, false, mirrorErr
	case primaryErr != nil:
	case mirrorErr == nil && mirror.Tx > primary.Tx:
		primaryErr = errors.New("it is older than its mirror")
	case mirrorErr == nil && mirror.Tx == primary.Tx && mirror.stored && !primary.stored:
		primaryErr = errors.New("it has lost its checksum")
	default:
		return primary, mirrorErr == nil && mirror == primary && primary.stored, nil
	}
	if err := setAside(dir, recordsFile, primaryErr, log); err != nil {
		return verified{}, false, err
	}
	if mirrorErr != nil {
		return verified{}, false, setAside(dir, mirrorFile, mirrorErr, log)
	}
	log.Warn("restored the records from their mirror", "cause", primaryErr)
	return mirror, false, dir.Rename(mirrorFile, recordsFile)
}

func setAside(dir *os.Root, name string, cause error, log *slog.Logger) error {
	if errors.Is(cause, fs.ErrNotExist) {
		return nil
	}
	aside := name + ".damaged-" + time.Now().UTC().Format("20060102T150405.000")
	log.Error("set damaged records aside", "file", aside, "cause", cause)
	return dir.Rename(name, aside)
}

// openRecords starts with none if both files are lost. It writes only if it
// must, so that a hub can start on a full disk.
func openRecords(dir *os.Root, log *slog.Logger) (*records, error) {
	r := &records{}
	chosen, mirrored, err := chooseRecords(dir, log)
	if err == nil {
		r.db, err = openBolt(dir, recordsFile)
	}
	if err == nil && !chosen.stored {
		if err = r.db.Update(func(bolt *bbolt.Tx) error { return initialise(bolt, chosen.checksum) }); err != nil {
			err = errors.Join(err, r.db.Close())
		}
	}
	if err != nil {
		cause := wire.AsError(storageError(err))
		return nil, wire.Errorf(cause.Code, "cannot open the hub's %s: %v", recordsFile, cause).WithHint("%s", cause.Hint)
	}
	r.committed.Store(int64(chosen.Tx))
	if mirrored {
		r.mirror, _ = openBolt(dir, mirrorFile) // without it, a new one is made
	}
	if err := r.renewMirror(); err != nil {
		log.Warn("the records have no mirror yet", "cause", err)
	}
	return r, nil
}

// initialise adds what a new file, or one of the first release, lacks.
func initialise(bolt *bbolt.Tx, sum checksum) error {
	for _, name := range append([]string{string(checksums)}, buckets...) {
		if _, err := bolt.CreateBucketIfNotExists([]byte(name)); err != nil {
			return err
		}
	}
	tx := &txn{bolt: bolt, sum: sum}
	meta.put(tx, versionKey, recordsVersion)
	tx.storeChecksum()
	return tx.err
}

// replay repeats a commit in the mirror, which is given up if that fails. The
// caller holds writing.
func (r *records) replay(id int, writes []write) {
	if r.mirror == nil {
		return
	}
	err := catchDamage(func() error {
		return r.mirror.Update(func(bolt *bbolt.Tx) error {
			if bolt.ID() != id {
				return errors.New("the mirror is out of step")
			}
			for _, w := range writes {
				if err := w.apply(bolt); err != nil {
					return err
				}
			}
			return nil
		})
	})
	if errors.Is(err, errDamaged) {
		r.mirror = nil
	} else if err != nil {
		r.closeMirror()
	}
}

func (r *records) closeMirror() {
	if r.mirror != nil {
		_ = r.mirror.Close() // every commit was synced
		r.mirror = nil
	}
}

// renewMirror makes a new mirror if the present one was given up or removed.
func (r *records) renewMirror() (err error) {
	r.writing.Lock()
	defer r.writing.Unlock()
	if r.mirror != nil && !r.mirror.displaced() {
		return nil
	}
	r.closeMirror()
	// Damage must not replace a mirror that is merely old.
	if _, err := verifyFile(r.db.dir, recordsFile); err != nil || r.lost() != nil {
		return errors.Join(err, r.lost())
	}
	if err := copyFile(r.db.dir, recordsFile, mirrorFile); err != nil {
		return storageError(err)
	}
	r.mirror, err = openBolt(r.db.dir, mirrorFile)
	return err
}

func copyFile(dir *os.Root, from, to string) error {
	source, err := dir.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	draftName := to + ".new"
	draft, err := dir.OpenFile(draftName, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(draft, source)
	if err = errors.Join(err, draft.Sync(), draft.Close()); err == nil {
		err = dir.Rename(draftName, to)
	}
	if err != nil {
		return errors.Join(err, dir.Remove(draftName))
	}
	return syncDir(dir, ".")
}

// lost says why the open records are of no more use, if so.
func (r *records) lost() error {
	if damage := r.damage.Load(); damage != nil {
		return *damage
	}
	if r.db.displaced() {
		return errors.New("the records were deleted or replaced")
	}
	return nil
}

func (r *records) close() error {
	r.writing.Lock()
	defer r.writing.Unlock()
	if r.closeMirror(); r.damage.Load() != nil {
		return nil
	}
	return r.db.Close()
}
