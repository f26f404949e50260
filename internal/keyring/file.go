package keyring

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"

	"filippo.io/age"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const (
	fileVersion = 1
	// MaxFile bounds the text of a key.
	MaxFile = 64 << 10
)

// workFactor is the base-2 logarithm of scrypt's cost, age's own default.
var workFactor = 18

type keyFile struct {
	Version int      `json:"version"`
	Public  wire.Key `json:"public"`
	Seed    []byte   `json:"seed,omitempty"`
	// Sealed is the seed as an age file under a passphrase.
	Sealed []byte `json:"sealed,omitempty"`
}

func newKeyFile(private ed25519.PrivateKey, passphrase string) (keyFile, error) {
	file := keyFile{Version: fileVersion, Public: policies.KeyOf(private)}
	if passphrase == "" {
		file.Seed = private.Seed()
		return file, nil
	}
	recipient, err := age.NewScryptRecipient(passphrase)
	if err != nil {
		return keyFile{}, err
	}
	recipient.SetWorkFactor(workFactor)
	var sealed bytes.Buffer
	w, err := age.Encrypt(&sealed, recipient)
	if err != nil {
		return keyFile{}, err
	}
	_, err = w.Write(private.Seed())
	err = errors.Join(err, w.Close())
	file.Sealed = sealed.Bytes()
	return file, err
}

func (f keyFile) entry(name string) Entry {
	return Entry{Name: name, Public: f.Public, Private: f.Seed != nil || f.Sealed != nil, Protected: f.Sealed != nil}
}

func (f keyFile) open(name string, ask func(string) (string, error)) (ed25519.PrivateKey, error) {
	seed := f.Seed
	if f.Sealed != nil {
		passphrase, err := ask(name)
		if err != nil {
			return nil, err
		}
		identity, err := age.NewScryptIdentity(passphrase)
		if err != nil {
			return nil, wrongPassphrase(name)
		}
		r, err := age.Decrypt(bytes.NewReader(f.Sealed), identity)
		if _, wrong := errors.AsType[*age.NoIdentityMatchError](err); wrong {
			return nil, wrongPassphrase(name)
		}
		if err == nil {
			seed, _ = io.ReadAll(r)
		}
	}
	if len(seed) != ed25519.SeedSize {
		return nil, wire.Errorf(wire.Failed, "the private key %s is damaged", name).WithHint("restore its file from a backup")
	}
	return ed25519.NewKeyFromSeed(seed), nil
}

func (k *Keyring) create(name string, file keyFile) (Entry, error) {
	if err := home.CheckName("key", name); err != nil {
		return Entry{}, err
	}
	if err := home.CreateFile(k.path(name), fileformat.JSON(file), 0o600); errors.Is(err, fs.ErrExist) {
		return Entry{}, wire.Errorf(wire.Invalid, "a key named %s already exists", name).WithHint("choose another name: a key is never overwritten")
	} else if err != nil {
		return Entry{}, wire.Errorf(wire.Failed, "cannot store the key %s: %v", name, err)
	}
	return file.entry(name), nil
}

func (k *Keyring) read(name string) (keyFile, fs.FileInfo, error) {
	if err := home.CheckName("key", name); err != nil {
		return keyFile{}, nil, err
	}
	path := k.path(name)
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return keyFile{}, nil, wire.Errorf(wire.NotFound, "there is no key named %s", name).
			WithHint("make it with `capsule key new %s`, or add it with `capsule key import`", name)
	} else if err != nil {
		return keyFile{}, nil, err
	}
	text, err := textfile.Read(path, MaxFile)
	if err != nil {
		return keyFile{}, nil, err
	}
	var file keyFile
	err = json.Unmarshal(text, &file)
	switch {
	case file.Version > fileVersion:
		return keyFile{}, nil, fileformat.Newer(wire.Failed, path, file.Version, fileVersion)
	case err != nil || file.Version != fileVersion || file.Public == wire.Key{}:
		return keyFile{}, nil, wire.Errorf(wire.Failed, "%s is not a key file", path).WithHint("restore it from a backup; other formats go through `capsule key import`")
	}
	return file, info, nil
}
