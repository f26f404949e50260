package image

import (
	"bytes"
	"errors"

	"capsule.example/capsule/runtime/wire"
)

// Read returns what an image says of itself. The file may come from anyone.
func Read(file []byte) (Info, error) {
	if IsNanos(file) {
		return readNanos(file)
	}
	p, err := parse(file)
	if err != nil {
		return Info{}, notAnImage(err)
	}
	if len(p.notes) != 2 {
		return Info{}, notAnImage(errors.New("it has no manifest"))
	}
	entry, entryOK := onlyNote(p.notes[0], xenOwner)
	manifest, manifestOK := onlyNote(p.notes[1], capsuleOwner)
	switch {
	case !manifestOK || len(manifest.content) > MaxManifestSize:
		return Info{}, notAnImage(errors.New("its manifest is damaged"))
	case manifest.kind != formatVersion:
		return Info{}, wire.Errorf(wire.Invalid, "the image has format %d, and this capsule reads format %d", manifest.kind, formatVersion).
			WithHint("use the version of capsule that built it, or build it again")
	case !entryOK || entry.kind != xenNotePhys32Entry || !bytes.Equal(entry.content, le.AppendUint64(nil, p.entry)):
		return Info{}, notAnImage(errors.New("it has no PVH entry point"))
	}
	var end uint64
	for _, s := range p.loads {
		if s.Memsz != s.Filesz {
			return Info{}, notAnImage(errors.New("a segment is larger than its content"))
		}
		end = s.Paddr + s.Memsz
	}
	const mib = 1 << 20
	return Info{
		Manifest:     bytes.Clone(manifest.content),
		MinMemoryMiB: int(roundUp(end, mib)/mib) + workingMemoryMiB,
	}, nil
}

func onlyNote(s segment, owner string) (note, bool) {
	n, rest, ok := cutNote(s.data)
	return n, ok && len(rest) == 0 && n.owner == owner
}

func notAnImage(reason error) error {
	return wire.Errorf(wire.Invalid, "not a capsule image: %v", reason).WithHint("`capsule build` makes images")
}
