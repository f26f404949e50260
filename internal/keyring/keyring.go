// Package keyring keeps a home's named Ed25519 keys, one file each.
package keyring

import (
	"crypto/ed25519"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// OperatorName is the name of the key that commands use without --as.
const OperatorName = "operator"

const extension = ".key"

// Keyring is safe for concurrent use, also by several processes.
type Keyring struct {
	// Passphrase gives the passphrase of a key, by its name or file. Open sets
	// it to AskPassphrase.
	Passphrase func(name string) (string, error)

	home home.Home

	mu       sync.Mutex
	unlocked map[wire.Key]ed25519.PrivateKey // so that each passphrase is asked once
}

// Entry is what can be known of a key without its passphrase.
type Entry struct {
	Name   string   `json:"name"`
	Public wire.Key `json:"key"`
	// Private is false for someone else's key.
	Private bool `json:"private"`
	// Protected keys have a passphrase.
	Protected bool `json:"protected"`
}

// Open returns the keyring of h. It touches no file.
func Open(h home.Home) *Keyring {
	return &Keyring{Passphrase: AskPassphrase, home: h, unlocked: map[wire.Key]ed25519.PrivateKey{}}
}

// Generate makes a key, protected by passphrase unless that is empty.
func (k *Keyring) Generate(name, passphrase string) (Entry, error) {
	_, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Entry{}, err
	}
	return k.AddPrivate(name, private, passphrase)
}

// AddPrivate stores a private key under a name that is not taken.
func (k *Keyring) AddPrivate(name string, private ed25519.PrivateKey, passphrase string) (Entry, error) {
	file, err := newKeyFile(private, passphrase)
	if err != nil {
		return Entry{}, err
	}
	return k.create(name, file)
}

// AddPublic stores someone else's key under a name that is not taken.
func (k *Keyring) AddPublic(name string, public wire.Key) (Entry, error) {
	return k.create(name, keyFile{Version: fileVersion, Public: public})
}

// Lookup finds a key by name. Its error is NotFound if there is none.
func (k *Keyring) Lookup(name string) (Entry, error) {
	file, _, err := k.read(name)
	return file.entry(name), err
}

// Public returns the key that text names or, as ParsePublic reads it, is.
func (k *Keyring) Public(text string) (wire.Key, error) {
	if strings.ContainsAny(text, ": ") {
		return ParsePublic(text)
	}
	entry, err := k.Lookup(text)
	return entry.Public, err
}

// Private returns a private key, asking for its passphrase if it has one.
// OperatorName, or no name, gives the operator's key, made on first use.
func (k *Keyring) Private(name string) (ed25519.PrivateKey, error) {
	if name == "" || name == OperatorName {
		return k.Operator()
	}
	return k.private(name)
}

// Operator returns the home's operator key, and makes it on first use.
func (k *Keyring) Operator() (ed25519.PrivateKey, error) {
	if _, err := k.OperatorPublic(); err != nil {
		return nil, err
	}
	return k.private(OperatorName)
}

// OperatorPublic is Operator for the public half, which needs no passphrase.
func (k *Keyring) OperatorPublic() (wire.Key, error) {
	entry, err := k.Lookup(OperatorName)
	if wire.CodeOf(err) != wire.NotFound {
		return entry.Public, err
	}
	if entry, err = k.Generate(OperatorName, ""); err != nil {
		// Another process may have been first.
		if theirs, again := k.Lookup(OperatorName); again == nil {
			return theirs.Public, nil
		}
	}
	return entry.Public, err
}

// List returns every key, by name.
func (k *Keyring) List() ([]Entry, error) {
	files, err := os.ReadDir(k.home.Path("keys"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	entries := []Entry{}
	for _, file := range files {
		stem, isKey := strings.CutSuffix(file.Name(), extension)
		if name, valid := home.NameOfFile(stem); isKey && valid {
			entry, err := k.Lookup(name)
			if err != nil {
				return nil, err
			}
			entries = append(entries, entry)
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	return entries, nil
}

func (k *Keyring) path(name string) string {
	return k.home.Path("keys", home.FileName(name)+extension)
}

func (k *Keyring) private(name string) (ed25519.PrivateKey, error) {
	file, info, err := k.read(name)
	switch {
	case err != nil:
		return nil, err
	case !file.entry(name).Private:
		return nil, wire.Errorf(wire.Invalid, "this keyring has only the public key of %s", name).
			WithHint("act as a key of your own; `capsule key ls` lists them")
	case home.Exposed(info):
		return nil, wire.Errorf(wire.Untrusted, "the private key %s is open to other users (mode %04o)", name, info.Mode().Perm()).
			WithHint("if nobody has read it, run: chmod 600 %q", k.path(name))
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if private, known := k.unlocked[file.Public]; known {
		return private, nil
	}
	private, err := file.open(name, k.Passphrase)
	if err != nil {
		return nil, err
	}
	if policies.KeyOf(private) != file.Public {
		return nil, wire.Errorf(wire.Untrusted, "the two halves of the key in %s do not match", k.path(name)).WithHint("restore the file from a backup")
	}
	k.unlocked[file.Public] = private
	return private, nil
}
