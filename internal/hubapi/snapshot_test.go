package hubapi

import (
	"bytes"
	"flag"
	"io"
	"os"
	"reflect"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

var update = flag.Bool("update", false, "write the fixture anew")

const fixture = "testdata/v1.snapshot"

var (
	sampleHeader = SnapshotHeader{
		Instance:  wire.ID{1},
		Chain:     wire.Chain{Owner: wire.Key{2}, Links: []wire.Signed[wire.Link]{{Body: []byte("link"), Signature: []byte("signature")}}},
		Resources: Resources{MemoryMiB: 32, Egress: []string{"gateway.example:443"}},
		State:     wire.Snapshot{Head: []byte("head"), Counter: 3, Blobs: []wire.Extent{{Blob: wire.ID{4}, Size: 3}, {Blob: wire.ID{5}, Size: 7}}},
	}
	sampleBlobs = map[wire.ID]string{{4}: "log", {5}: "archive"}
)

func encode(t testing.TB, header SnapshotHeader, blobs map[wire.ID]string) []byte {
	var file bytes.Buffer
	// A blob may have grown since the snapshot.
	if err := WriteSnapshot(&file, header, func(e wire.Extent) io.Reader { return strings.NewReader(blobs[e.Blob] + " and more") }); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func decode(data []byte) (SnapshotHeader, map[wire.ID]string, error) {
	file, err := ReadSnapshot(bytes.NewReader(data))
	if err != nil {
		return SnapshotHeader{}, nil, err
	}
	blobs := map[wire.ID]string{}
	return file.Header, blobs, file.Blobs(func(extent wire.Extent, r io.Reader) error {
		blob, err := io.ReadAll(r)
		blobs[extent.Blob] = string(blob)
		return err
	})
}

func TestSnapshotOfVersion1(t *testing.T) {
	if *update {
		if err := os.WriteFile(fixture, encode(t, sampleHeader, sampleBlobs), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	file, err := os.ReadFile(fixture)
	if err != nil {
		t.Fatal(err)
	}
	header, blobs, err := decode(file)
	if err != nil || !reflect.DeepEqual(header, sampleHeader) || !reflect.DeepEqual(blobs, sampleBlobs) {
		t.Errorf("read %+v, %q, %v", header, blobs, err)
	}
	if !bytes.Equal(file, encode(t, sampleHeader, sampleBlobs)) {
		t.Error("the format has changed")
	}
}

func TestEveryDamageIsNamed(t *testing.T) {
	file := encode(t, sampleHeader, sampleBlobs)
	want := func(damaged []byte, word string, at int) {
		t.Helper()
		if _, _, err := decode(damaged); wire.CodeOf(err) != wire.Untrusted || !strings.Contains(err.Error(), word) {
			t.Errorf("%s at byte %d: %v", word, at, err)
		}
	}
	for i := range file {
		want(file[:i], "truncated", i)
		flipped := bytes.Clone(file)
		flipped[i] ^= 0x40
		want(flipped, "altered", i)
	}
	want(append(file, 0), "altered", len(file))
}

func FuzzSnapshot(f *testing.F) {
	f.Add(encode(f, sampleHeader, sampleBlobs), wire.Encode(sampleHeader))
	f.Fuzz(func(t *testing.T, file, header []byte) {
		// Right checksums let the fuzzer reach what lies behind them.
		start := append([]byte(snapshotMagic), 0, 0, 0, snapshotVersion, 0, byte(len(header)>>16), byte(len(header)>>8), byte(len(header)))
		summed := withChecksum(append(withChecksum(append(withChecksum(start), header...)), file...))
		for _, data := range [][]byte{file, summed} {
			header, blobs, err := decode(data)
			if code := wire.CodeOf(err); err != nil && code != wire.Untrusted && code != wire.Invalid {
				t.Fatal(err)
			} else if err != nil {
				continue
			}
			if _, again, err := decode(encode(t, header, blobs)); err != nil || !reflect.DeepEqual(again, blobs) {
				t.Fatalf("does not survive being written again: %v", err)
			}
		}
	})
}
