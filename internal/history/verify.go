package history

import (
	"encoding/json"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// Verified is what a File proves, to one who knows that Owner is the right key.
type Verified struct {
	Owner   wire.Key `json:"owner"`
	Capsule wire.ID  `json:"capsule"`
	Name    string   `json:"name"`
	// Measurement is that of the image which closed the history.
	Measurement wire.Digest `json:"measurement"`
	Edits       []Edit      `json:"edits"`
	Text        string      `json:"text"`
}

// Edit is a call that its author signed.
type Edit struct {
	Author wire.Key          `json:"author"`
	Method string            `json:"method"`
	Args   map[string]string `json:"args"`
	// ImportedFrom is the capsule that the edit was signed for, if that is not
	// one from which this capsule descends. Only the owner vouches for its place.
	ImportedFrom *wire.ID `json:"imported_from,omitempty"`
}

// Verify checks the chain from the owner, the capsule's signature over all
// entries and each author's over hers, and rebuilds the text.
func (f *File) Verify() (*Verified, error) {
	if err := hosting.VerifyJournal(wire.History, f.Owner, f.Capsule, f.Entries, wire.JournalPage{Head: f.Head, Chain: f.Chain}); err != nil {
		return nil, err
	}
	v := &Verified{Owner: f.Owner, Capsule: f.Capsule, Edits: make([]Edit, 0, len(f.Entries))}
	lineage := map[wire.ID]bool{}
	for _, signed := range f.Chain.Links {
		link, _ := signed.Unverified() // VerifyJournal has opened every link.
		lineage[link.Capsule], v.Name, v.Measurement = true, link.Name, link.Measurement
	}
	var document text
	for i, entry := range f.Entries {
		call, err := open(entry)
		if err != nil {
			return nil, wire.Errorf(wire.Untrusted, "edit %d is not signed by its author", i+1)
		}
		if !apply(&document, call) {
			return nil, wire.Errorf(wire.Untrusted, "edit %d is no Insert or Delete that fits the text before it", i+1)
		}
		edit := Edit{Author: call.Author, Method: call.Method, Args: call.Args}
		if !lineage[call.Capsule] {
			edit.ImportedFrom = new(call.Capsule)
		}
		v.Edits = append(v.Edits, edit)
	}
	v.Text = document.String()
	return v, nil
}

func open(entry []byte) (wire.Authorship, error) {
	signed, err := wire.Decode[wire.Signed[wire.Authorship]](entry)
	if err != nil {
		return wire.Authorship{}, err
	}
	claimed, err := signed.Unverified()
	if err != nil {
		return wire.Authorship{}, err
	}
	return signed.Open(claimed.Author)
}

func apply(document *text, call wire.Authorship) bool {
	// Numbers are read as JSON, as the guest read them.
	number := func(name string) int {
		n := -1
		if json.Unmarshal([]byte(call.Args[name]), &n) != nil {
			return -1
		}
		return n
	}
	switch call.Method {
	case "Insert":
		return document.replace(number("position"), 0, []rune(call.Args["text"]))
	case "Delete": //nolint:usestdlibvars // It is the document's method, not HTTP's.
		return document.replace(number("position"), number("count"), nil)
	}
	return false
}
