package direct

import (
	"bytes"
	"math"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// edges are where the length of an argument changes.
var edges = []int{0, 1, 23, 24, 255, 256, 65535, 65536}

type source struct{ *rand.Rand }

func (s source) text() string {
	return strings.Repeat([]string{"a", "b", "é"}[s.IntN(3)], edges[s.IntN(len(edges)-2)])
}

func (s source) args() (args map[string]string) {
	for range s.IntN(6) {
		if args == nil {
			args = map[string]string{}
		}
		args[s.text()] = s.text()
	}
	return args
}

func (s source) number() uint64 { return s.Uint64() >> s.IntN(65) }

func request(seq uint64, call wire.Call) []byte {
	return wire.Encode(wire.Request{Seq: seq, Op: string(wire.OpCall), Body: wire.Encode(call)})
}

func TestEncodingsAreThoseOfWire(t *testing.T) {
	s := source{rand.New(rand.NewPCG(1, 2))}
	for range 2000 {
		entry := wire.AuditEntry{
			Time: int64(s.number()), Who: wire.Key{byte(s.Uint32())}, What: s.text(), Args: s.args(), ID: s.text(), Outcome: s.text(), Settles: s.number(),
		}
		if !bytes.Equal(AuditEntry(&entry), wire.Encode(entry)) {
			t.Fatalf("the entry %+v differs", entry)
		}
		if !bytes.Equal(Call(entry.What, entry.Args), wire.Encode(wire.Call{Method: entry.What, Args: entry.Args})) {
			t.Fatalf("the call %q of %q differs", entry.What, entry.Args)
		}
	}
	for _, size := range edges {
		json, seq := make([]byte, size), uint64(size)*1e6+1
		var want bytes.Buffer
		_ = wire.WriteFrame(&want, wire.Response{Seq: seq, Body: wire.Encode(wire.Answer{Mark: wire.MarkAt(size%7, seq-1), JSON: json})})
		if !bytes.Equal(append(AnswerHead(seq, wire.MarkAt(size%7, seq-1), size), json...), want.Bytes()) {
			t.Errorf("the answer of %d bytes differs", size)
		}
	}
}

func TestWhatCallersSendIsUsual(t *testing.T) {
	s := source{rand.New(rand.NewPCG(3, 4))}
	for range 2000 {
		seq, call := s.number(), wire.Call{Method: s.text(), Args: s.args(), ID: s.text(), InOrder: s.IntN(2) == 0, Since: wire.Mark(s.number())}
		frame := request(seq, call)
		if gotSeq, got, usual := Request(frame); !usual || gotSeq != seq || !reflect.DeepEqual(got, call) {
			t.Fatalf("%d %+v came out as %d %+v, usual: %t", seq, call, gotSeq, got, usual)
		}
		if _, _, usual := Request(frame[:s.IntN(len(frame))]); usual {
			t.Fatalf("a part of %x is usual", frame)
		}
		frame[s.IntN(min(len(frame), 40))] = byte(s.Uint32())
		agrees(t, frame)
	}
}

// agrees fails if Request takes what wire.Decode refuses, or reads it otherwise.
func agrees(t *testing.T, frame []byte) {
	t.Helper()
	seq, call, usual := Request(frame)
	if !usual {
		return
	}
	outer, outerErr := wire.Decode[wire.Request](frame)
	want, err := wire.Decode[wire.Call](outer.Body)
	if outerErr != nil || err != nil || outer.Op != string(wire.OpCall) || seq != outer.Seq || !reflect.DeepEqual(call, want) {
		t.Fatalf("%x gave %d %+v, but package wire gives %+v %+v, %v, %v", frame, seq, call, outer, want, outerErr, err)
	}
}

func FuzzRequest(f *testing.F) {
	whole := request(math.MaxUint64, wire.Call{Method: "Pay", Args: map[string]string{"a": "1", "b": "2"}, ID: "x", InOrder: true, Since: wire.MarkAt(1, 2)})
	f.Add(whole)
	f.Add(append(bytes.Clone(whole), 0))
	f.Add(bytes.Replace(whole, []byte("\x61b"), []byte("\x61a"), 1))
	f.Add(bytes.Replace(whole, []byte("Pay"), []byte("P\xffy"), 1))
	f.Add(request(1, wire.Call{Method: "Edit", Signature: []byte{1}}))
	f.Fuzz(agrees)
}
