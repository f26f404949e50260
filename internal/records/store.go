package records

import (
	"cmp"
	"context"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/runtime/wire"
)

const lockTimeout = 2 * time.Minute

// Store is a home's records, as records/capsules/NAME/OWNER-KEY.json, with the
// names of owners in records/owners. A lookup reads a fixed number of files.
// It is safe for concurrent use, also by several processes.
type Store struct {
	home home.Home
	keys *keyring.Keyring
}

// Open returns the records of h. It touches no file.
func Open(h home.Home) *Store { return &Store{home: h, keys: keyring.Open(h)} }

// Get returns the record of an owner's capsule, or NotFound.
func (s *Store) Get(owner wire.Key, name string) (Record, error) {
	if err := home.CheckName("capsule", name); err != nil {
		return Record{}, err
	}
	record, err := readRecord(s.path(owner, name))
	if absent(err) {
		return Record{}, notFound(name)
	}
	return record, err
}

// Put stores record in place of any other of its owner and name. It is for what
// this home did itself; what others say goes through Add.
func (s *Store) Put(record Record) error {
	return s.locked(func() error {
		record.Pins = s.PinsOf(record)
		return s.put(record)
	})
}

// Update changes a record under the store's lock. Change must keep Owner and
// Name, and must not use the store.
func (s *Store) Update(owner wire.Key, name string, change func(*Record) error) error {
	return s.locked(func() error {
		record, err := s.Get(owner, name)
		if err != nil {
			return err
		}
		if err := change(&record); err != nil {
			return err
		}
		return writeRecord(s.path(owner, name), record)
	})
}

// Moved notes where the capsule of record has been found, unless its name has
// since been given to another.
func (s *Store) Moved(record Record, address string, machine wire.Key) error {
	return s.Update(record.Owner, record.Name, func(stored *Record) error {
		if stored.ID == record.ID {
			stored.moveTo(address, machine)
		}
		return nil
	})
}

func (r *Record) moveTo(address string, machine wire.Key) {
	if r.Machine != machine {
		r.Host = ""
	}
	r.Address, r.Machine = address, machine
}

// Remove forgets a capsule, if it is known.
func (s *Store) Remove(owner wire.Key, name string) error {
	if err := home.CheckName("capsule", name); err != nil {
		return err
	}
	return s.locked(func() error {
		err := home.RemoveFile(s.path(owner, name))
		_ = os.Remove(s.folder(name)) // stays while another owner has the name
		return err
	})
}

// List returns every record, by owner's name and then by name.
func (s *Store) List() ([]Record, error) {
	root := s.home.Path("records", "capsules")
	folders, err := os.ReadDir(root)
	if err != nil && !absent(err) {
		return nil, err
	}
	all := []Record{}
	for _, folder := range folders {
		if !folder.IsDir() {
			continue
		}
		some, err := readFolder(filepath.Join(root, folder.Name()), -1)
		if err != nil {
			return nil, err
		}
		all = append(all, some...)
	}
	slices.SortFunc(all, func(a, b Record) int {
		return cmp.Or(strings.Compare(a.OwnerName, b.OwnerName), strings.Compare(a.Name, b.Name))
	})
	return all, nil
}

// CheckOwner refuses to give an owner's name to key while it finds the capsules
// of another.
func (s *Store) CheckOwner(name string, key wire.Key) error {
	bound, err := readFile[ownerFile](s.ownerPath(name))
	if err != nil || bound.Key == key {
		return nil // put writes a file that is missing or damaged anew
	}
	all, err := s.List()
	if i := slices.IndexFunc(all, func(r Record) bool { return r.Owner == bound.Key }); i >= 0 {
		return wire.Errorf(wire.Invalid, "this home knows %s as another key, the owner of %s", name, all[i]).
			WithHint("give your own key another name, or use another CAPSULE_HOME")
	}
	return err
}

func (s *Store) put(record Record) error {
	if err := record.check(); err != nil {
		return err
	}
	if bound, err := readFile[ownerFile](s.ownerPath(record.OwnerName)); err != nil || bound.Key != record.Owner {
		if err := writeFile(s.ownerPath(record.OwnerName), ownerFile{Version: fileVersion, Key: record.Owner}); err != nil {
			return err
		}
	}
	return writeRecord(s.path(record.Owner, record.Name), record)
}

func (s *Store) locked(change func() error) error {
	ctx, cancel := context.WithTimeout(context.Background(), lockTimeout)
	defer cancel()
	unlock, err := home.Lock(ctx, s.home.Path("records", "lock"))
	if err != nil {
		return err
	}
	defer unlock()
	return change()
}

func (s *Store) folder(name string) string {
	return s.home.Path("records", "capsules", home.FileName(name))
}

func (s *Store) path(owner wire.Key, name string) string {
	return filepath.Join(s.folder(name), hex.EncodeToString(owner[:])+".json")
}

func (s *Store) ownerPath(name string) string {
	return s.home.Path("records", "owners", home.FileName(name)+".json")
}
