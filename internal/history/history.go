// Package history saves a document's signed edits as one file, and verifies that
// file with no capsule or host.
package history

import (
	"bufio"
	"context"
	"encoding/json"
	"io"

	"capsule.example/capsule/runtime/wire"
)

const (
	format  = "capsule history"
	version = 1
	// MaxFile bounds a file: some four million edits of a few characters.
	MaxFile = 1 << 30
)

// File is a whole history. It holds nothing that no signature covers, so nothing
// in it can mislead a reader of a file that verifies.
type File struct {
	Format  string                         `json:"format"`
	Version int                            `json:"version"`
	Owner   wire.Key                       `json:"owner"`
	Capsule wire.ID                        `json:"capsule"`
	Chain   *wire.Chain                    `json:"chain"`
	Head    *wire.Signed[wire.JournalHead] `json:"head"`
	// Entries are each the CBOR of a wire.Signed[wire.Authorship].
	Entries [][]byte `json:"entries"`
}

// Pager calls a document's History with a cursor, both ways in JSON.
type Pager func(ctx context.Context, cursor string) ([]byte, error)

// Fetch assembles the history of the capsule that owner and id pin. It is not
// yet verified.
func Fetch(ctx context.Context, owner wire.Key, id wire.ID, call Pager) (*File, error) {
	file := &File{Format: format, Version: version, Owner: owner, Capsule: id, Entries: [][]byte{}}
	for cursor, size := (wire.Cursor{}), 0; ; {
		text, _ := json.Marshal(cursor) // Two numbers always encode.
		answer, err := call(ctx, string(text))
		if err != nil {
			return nil, err
		}
		var page struct {
			Edits []struct{ Signed []byte }
			Next  wire.Cursor
			Head  *wire.Signed[wire.JournalHead]
			Chain *wire.Chain
		}
		if json.Unmarshal(answer, &page) != nil || page.Head == nil && len(page.Edits) == 0 {
			return nil, wire.Errorf(wire.Failed, "the capsule's History does not answer as a document's does")
		}
		for _, edit := range page.Edits {
			file.Entries = append(file.Entries, edit.Signed)
			size += len(edit.Signed)*4/3 + len("====\"\",\n    ")
		}
		if size > MaxFile-wire.MaxResponse {
			return nil, errTooLarge
		}
		if cursor = page.Next; page.Head != nil {
			file.Head, file.Chain = page.Head, page.Chain
			return file, nil
		}
	}
}

var errTooLarge = wire.Errorf(wire.Limit, "a history's file takes at most %d bytes", MaxFile)

// Write writes f as JSON, with a line for each entry.
func (f *File) Write(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(f)
}

// Read parses a file, and verifies nothing.
func Read(r io.Reader) (*File, error) {
	limited := &io.LimitedReader{R: r, N: MaxFile + 1}
	buffered := bufio.NewReader(limited)
	const byteOrderMark = "\ufeff"
	if start, _ := buffered.Peek(len(byteOrderMark)); string(start) == byteOrderMark {
		_, _ = buffered.Discard(len(start))
	}
	var file File
	decoder := json.NewDecoder(buffered)
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&file)
	switch {
	case limited.N == 0:
		return nil, errTooLarge
	case file.Format == format && file.Version != version:
		return nil, wire.Errorf(wire.Invalid, "the history has version %d, and this program reads version %d", file.Version, version).WithHint("use a newer capsule")
	case err != nil || file.Format != format || decoder.More():
		return nil, wire.Errorf(wire.Invalid, "the file is not a history, or is damaged").WithHint("`capsule history NAME -o FILE` writes one")
	}
	return &file, nil
}
