package session

import (
	"context"
	"encoding/binary"
	"encoding/hex"

	"capsule.example/capsule/runtime/wire"
)

// Mark is a point in the life of one capsule, in a form that a service can store.
// The zero Mark comes before every other.
type Mark struct {
	// capsule is the start of the id, since another capsule counts anew.
	capsule [8]byte
	at      wire.Mark
}

func markOf(capsule wire.ID, at wire.Mark) Mark {
	if at <= wire.Origin {
		return Mark{}
	}
	return Mark{[8]byte(capsule[:]), at}
}

// String gives "" for the zero Mark.
func (m Mark) String() string {
	if m == (Mark{}) {
		return ""
	}
	return hex.EncodeToString(binary.BigEndian.AppendUint64(m.capsule[:], uint64(m.at)))
}

// ParseMark reads what String gives.
func ParseMark(text string) (m Mark, _ error) {
	if raw, _ := hex.DecodeString(text); len(raw) == len(m.capsule)+binary.Size(m.at) {
		m = Mark{[8]byte(raw), wire.Mark(binary.BigEndian.Uint64(raw[len(m.capsule):]))}
	}
	if m.String() != text {
		return Mark{}, wire.Errorf(wire.Invalid, "%.40q is not a mark", text).WithHint("give one exactly as the capsule gave it, or none")
	}
	return m, nil
}

// errNoMarks is for an image that would run a repeat whose id it has forgotten.
var errNoMarks = wire.Errorf(wire.Invalid, "the capsule's image is too old to tell whether it has forgotten an id").
	WithHint("its owner can upgrade it with `capsule apply`")

// Mark returns a mark that comes before every call made from now on.
func (c *Conn) Mark(ctx context.Context) (Mark, error) {
	s, err := c.Session(ctx)
	if err != nil {
		return Mark{}, err
	}
	if !s.Current() {
		return Mark{}, errNoMarks
	}
	return markOf(s.identity.Capsule, s.latestMark()), nil
}

func (s *Session) latestMark() wire.Mark {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mark
}

func (s *Session) noteMark(mark wire.Mark) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mark = max(s.mark, mark)
}
