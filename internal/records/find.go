package records

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

// maxSuggestions bounds the records read to explain an ambiguous name.
const maxSuggestions = 4

// Find returns the record that OWNER/NAME, or an unambiguous NAME, stands for.
// OWNER is a name or an "ed25519:" key. The error is NotFound if there is none,
// and Invalid if there are several.
func (s *Store) Find(text string) (Record, error) {
	owner, name, scoped := strings.Cut(text, "/")
	if !scoped {
		name = text
	}
	if err := home.CheckName("capsule", name); err != nil {
		return Record{}, err
	}
	if !scoped {
		return s.findByName(name)
	}
	keys, err := s.ownerKeys(owner)
	if err != nil {
		return Record{}, err
	}
	for _, key := range keys {
		if record, err := s.Get(key, name); wire.CodeOf(err) != wire.NotFound {
			return record, err
		}
	}
	return Record{}, notFound(text)
}

func (s *Store) findByName(name string) (Record, error) {
	found, err := readFolder(s.folder(name), maxSuggestions)
	switch {
	case err != nil:
		return Record{}, err
	case len(found) == 0:
		return Record{}, notFound(name)
	case len(found) == 1:
		return found[0], nil
	}
	var names []string
	for _, record := range found {
		names = append(names, record.String())
	}
	slices.Sort(names)
	return Record{}, wire.Errorf(wire.Invalid, "the name %s is ambiguous: several owners have such a capsule", name).
		WithHint("say OWNER/NAME, such as %s", strings.Join(names, " or "))
}

// ownerKeys returns what owner stands for: first in records, then in the keyring.
func (s *Store) ownerKeys(owner string) ([]wire.Key, error) {
	var keys []wire.Key
	if home.CheckName("owner", owner) == nil {
		if bound, err := readFile[ownerFile](s.ownerPath(owner)); err == nil {
			keys = append(keys, bound.Key)
		} else if !absent(err) {
			return nil, err
		}
	}
	if key, err := s.keys.Public(owner); err == nil {
		keys = append(keys, key)
	} else if wire.CodeOf(err) != wire.NotFound {
		return nil, err
	}
	return keys, nil
}

// readFolder reads up to limit records of one name, or all if limit is negative.
func readFolder(dir string, limit int) ([]Record, error) {
	folder, err := os.Open(dir)
	if absent(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer folder.Close()
	var found []Record
	for len(found) != limit {
		files, err := folder.Readdirnames(1)
		if errors.Is(err, io.EOF) || absent(err) {
			break
		} else if err != nil {
			return nil, err
		}
		if strings.HasPrefix(files[0], ".") || filepath.Ext(files[0]) != ".json" {
			continue
		}
		if record, err := readRecord(filepath.Join(dir, files[0])); err == nil {
			found = append(found, record)
		} else if !absent(err) {
			return nil, err
		}
	}
	return found, nil
}

func notFound(name string) error {
	return wire.Errorf(wire.NotFound, "no capsule named %s is known here", name).
		WithHint("`capsule ls` lists those that are; `capsule ref add FILE` adds someone else's")
}
