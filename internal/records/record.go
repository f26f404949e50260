// Package records keeps what a home knows of each capsule: who owns it, which
// one it is, and where it last ran. Callers pin owner and id from here.
package records

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

const fileVersion = 1

// Record is one capsule. Owner and Name are its key in a Store.
type Record struct {
	Owner wire.Key `json:"owner"`
	// OwnerName is what this home calls the owner.
	OwnerName string  `json:"owner_name"`
	Name      string  `json:"name"`
	ID        wire.ID `json:"id"`

	// Host is what this home calls the host, if it has a name for it.
	Host    string   `json:"host,omitempty"`
	Address string   `json:"address"`
	Machine wire.Key `json:"machine"`
	Pins

	// The rest is kept by the owner alone, for a rewind.

	Declaration *wire.Declaration `json:"-"`
	Revoked     []wire.Digest     `json:"revoked,omitempty"`
}

// String returns OWNER/NAME.
func (r Record) String() string { return r.OwnerName + "/" + r.Name }

func (r Record) check() error {
	if err := home.CheckName("owner", r.OwnerName); err != nil {
		return err
	}
	if r.Owner == (wire.Key{}) || r.ID == (wire.ID{}) {
		return wire.Errorf(wire.Invalid, "the record of %.80q lacks its owner or id", r.Name)
	}
	return home.CheckName("capsule", r.Name)
}

type recordFile struct {
	Version int `json:"version"`
	Record
	// Encoded is Declaration as CBOR, whose field numbers are fixed.
	Encoded []byte `json:"declaration,omitempty"`
}

// ownerFile binds the name of an owner to her key.
type ownerFile struct {
	Version int      `json:"version"`
	Key     wire.Key `json:"key"`
}

func readRecord(path string) (Record, error) {
	file, err := readFile[recordFile](path)
	if err != nil {
		return Record{}, err
	}
	if file.Encoded != nil {
		declaration, err := wire.Decode[wire.Declaration](file.Encoded)
		if err != nil {
			return Record{}, damaged(path)
		}
		file.Declaration = &declaration
	}
	if file.check() != nil {
		return Record{}, damaged(path)
	}
	return file.Record, nil
}

func writeRecord(path string, record Record) error {
	file := recordFile{Version: fileVersion, Record: record}
	if record.Declaration != nil {
		file.Encoded = wire.Encode(record.Declaration)
	}
	return writeFile(path, file)
}

func readFile[T recordFile | ownerFile](path string) (T, error) {
	var file T
	text, err := os.ReadFile(path)
	if err != nil {
		return file, err
	}
	var header struct{ Version int }
	if json.Unmarshal(text, &header) == nil && header.Version > fileVersion {
		return file, fileformat.Newer(wire.Failed, path, header.Version, fileVersion)
	}
	if header.Version != fileVersion || json.Unmarshal(text, &file) != nil {
		return file, damaged(path)
	}
	return file, nil
}

func writeFile[T recordFile | ownerFile](path string, file T) error {
	return home.WriteFile(path, fileformat.JSON(file), 0o600)
}

func damaged(path string) error {
	return wire.Errorf(wire.Failed, "the record %s is damaged", path).WithHint("remove it, then apply the declaration or add the reference again")
}

func absent(err error) bool { return errors.Is(err, fs.ErrNotExist) }
