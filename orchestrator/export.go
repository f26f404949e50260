package orchestrator

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"io"
	"os"
	"strings"
	"time"

	"filippo.io/age"
	"github.com/fxamacker/cbor/v2"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const (
	exportVersion = 1
	exportContext = "capsule v1 export\x00"
	maxExport     = 1 << 30
	// pieceTarget is the size past which an export's content goes into another piece.
	pieceTarget = 64 << 10
	// itemOverhead keeps a piece of tiny items within the limit on list lengths.
	itemOverhead = 64
)

// exportFile is the plain text of an export. Anyone can encrypt to the owner, so
// she signs it too.
type exportFile struct {
	Version   int             `json:"capsule_export"`
	Content   json.RawMessage `json:"content"`
	Signature []byte          `json:"signature"`
}

type exportContent struct {
	Name  string    `json:"name"`
	ID    wire.ID   `json:"id"`
	Layer string    `json:"layer"`
	Time  time.Time `json:"time"`
	// Floor is the capsule's own time, in Unix milliseconds.
	Floor   int64           `json:"floor,omitempty"`
	Data    json.RawMessage `json:"data"`
	Rows    []exportRow     `json:"rows"`
	History [][]byte        `json:"history,omitempty"`
}

type exportRow struct {
	Table string `json:"table"`
	Key   []byte `json:"key"`
	Value []byte `json:"value"`
	// Text is a layer's key and value for people to read. It is not read back.
	Text string `json:"text,omitempty"`
}

// Export writes the owner's data to w, encrypted to her with age.
func (o *Orchestrator) Export(ctx context.Context, name string, actor Actor, w io.Writer) error {
	record, err := o.Records.Find(name)
	if err != nil {
		return err
	}
	g, err := o.open(ctx, record, actor)
	if err != nil {
		return err
	}
	defer g.close()
	content := exportContent{Name: record.Name, ID: record.ID, Layer: g.Manifest().Layer, Time: time.Now().UTC().Truncate(time.Second)}
	for index, last := uint64(0), false; !last; index++ {
		piece, err := wire.OpExport.Do(ctx, g, index)
		if err != nil {
			return err
		}
		content.add(piece)
		last = piece.Last
	}
	key, err := o.Key(actor.Name)
	if err != nil {
		return err
	}
	return writeExport(w, content, key)
}

func (c *exportContent) add(piece wire.Piece) {
	if piece.Settings != nil && len(piece.Settings.Data) > 0 {
		c.Data = piece.Settings.Data
	}
	for _, row := range piece.Rows {
		exported := exportRow{Table: row.Table, Key: row.Key, Value: row.Value}
		if text, err := cbor.Diagnose(row.Value); err == nil && !strings.HasPrefix(row.Table, "$") {
			exported.Text = string(row.Key) + " = " + text
		}
		c.Rows = append(c.Rows, exported)
	}
	c.History, c.Floor = append(c.History, piece.Entries...), max(c.Floor, piece.Floor)
}

func writeExport(w io.Writer, content exportContent, owner ed25519.PrivateKey) error {
	// Escaping would change the data's bytes, and plan compares them.
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(content); err != nil {
		return err
	}
	file := exportFile{Version: exportVersion, Content: bytes.TrimSpace(body.Bytes())}
	file.Signature = ed25519.Sign(owner, append([]byte(exportContext), file.Content...))
	recipient, err := keyring.AgeRecipient(policies.KeyOf(owner))
	if err != nil {
		return err
	}
	encrypted, err := age.Encrypt(w, recipient)
	if err != nil {
		return err
	}
	encoder = json.NewEncoder(encrypted)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(file); err != nil {
		return err
	}
	return encrypted.Close()
}

// DecryptExport returns the JSON in an export.
func DecryptExport(encrypted io.Reader, owner ed25519.PrivateKey) ([]byte, error) {
	identity, err := keyring.AgeIdentity(owner)
	if err != nil {
		return nil, err
	}
	plain, err := age.Decrypt(encrypted, identity)
	if err != nil {
		return nil, wire.Errorf(wire.Untrusted, "the file is not an export for this key")
	}
	text, err := io.ReadAll(io.LimitReader(plain, maxExport))
	if err != nil {
		return nil, wire.Errorf(wire.Untrusted, "the export is truncated or altered")
	}
	return text, nil
}

func parseExport(text []byte, owner wire.Key) (content exportContent, err error) {
	var file exportFile
	switch err := json.Unmarshal(text, &file); {
	case file.Version > exportVersion:
		return content, fileformat.Newer(wire.Invalid, "the export", file.Version, exportVersion)
	case err != nil || file.Version != exportVersion:
		return content, wire.Errorf(wire.Invalid, "the file is not an export")
	}
	if !ed25519.Verify(owner[:], append([]byte(exportContext), file.Content...), file.Signature) || json.Unmarshal(file.Content, &content) != nil {
		return exportContent{}, wire.Errorf(wire.Untrusted, "the export is not signed by the owner")
	}
	return content, nil
}

func readExport(path string, owner ed25519.PrivateKey) (exportContent, error) {
	file, err := os.Open(path)
	if err != nil {
		return exportContent{}, wire.Errorf(wire.Invalid, "from_export: %v", err)
	}
	defer file.Close()
	text, err := DecryptExport(file, owner)
	if err != nil {
		return exportContent{}, err
	}
	return parseExport(text, policies.KeyOf(owner))
}

// pieces cuts the rows and the history up for an install.
func (c exportContent) pieces() (pieces []wire.Piece) {
	size := 0
	piece := func(item int) *wire.Piece {
		if size += item + itemOverhead; len(pieces) == 0 || size > pieceTarget {
			pieces, size = append(pieces, wire.Piece{Journal: wire.History}), item+itemOverhead
		}
		return &pieces[len(pieces)-1]
	}
	for _, row := range c.Rows {
		p := piece(len(row.Table) + len(row.Key) + len(row.Value))
		p.Rows = append(p.Rows, wire.Row{Table: row.Table, Key: row.Key, Value: row.Value})
	}
	for _, entry := range c.History {
		p := piece(len(entry))
		p.Entries = append(p.Entries, entry)
	}
	// An export from the first release has only the owner's time.
	piece(0).Floor = cmp.Or(c.Floor, c.Time.UnixMilli())
	return pieces
}
