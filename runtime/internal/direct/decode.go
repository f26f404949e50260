package direct

import (
	"unicode/utf8"

	"capsule.example/capsule/runtime/wire"
)

// maxArgs is more than a usual call has.
const maxArgs = 16

// decoder reads from the front of rest. Once it has failed it gives only zeros.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) take(size uint64) (taken []byte) {
	if d.failed = d.failed || size > uint64(len(d.rest)); !d.failed {
		taken, d.rest = d.rest[:size], d.rest[size:]
	}
	return taken
}

func (d *decoder) begin(major byte) (argument uint64) {
	first := d.take(1)
	if d.failed = d.failed || first[0] < major || first[0] > major+followed+3; d.failed {
		return 0
	}
	short := first[0] - major
	if short < followed {
		return uint64(short)
	}
	for _, b := range d.take(1 << (short - followed)) {
		argument = argument<<8 | uint64(b)
	}
	return argument
}

func (d *decoder) text() string {
	text := d.take(d.begin(majorText))
	d.failed = d.failed || !utf8.Valid(text)
	return string(text)
}

// skip reports whether the next byte is b, and if so takes it.
func (d *decoder) skip(b byte) bool {
	next := len(d.rest) > 0 && d.rest[0] == b
	if next {
		d.rest = d.rest[1:]
	}
	return next
}

// Request decodes a wire.Request with the first try of an unsigned wire.Call of few
// arguments, laid out as wire.Encode does. Any other frame is not usual, and is
// for wire.Decode.
func Request(frame []byte) (seq uint64, call wire.Call, usual bool) {
	d := decoder{rest: frame}
	usual = d.skip(majorMap|3) && d.skip(1)
	seq = d.begin(majorUnsigned)
	usual = usual && d.skip(2) && string(d.take(d.begin(majorText))) == string(wire.OpCall) && d.skip(3)
	fields := d.begin(majorMap) - 1
	if !usual || !d.skip(1) {
		return 0, wire.Call{}, false
	}
	call.Method = d.text()
	if d.skip(2) {
		count := d.begin(majorMap)
		call.Args, fields = map[string]string{}, fields-1
		for range min(count, maxArgs) {
			name := d.text()
			call.Args[name] = d.text()
		}
		usual = uint64(len(call.Args)) == count // so no name came twice
	}
	if d.skip(3) {
		call.ID, fields = d.text(), fields-1
	}
	if d.skip(5) {
		call.InOrder, fields = true, fields-1
		usual = usual && d.skip(simpleTrue)
	}
	if d.skip(6) {
		call.Since, fields = wire.Mark(d.begin(majorUnsigned)), fields-1
	}
	return seq, call, usual && fields == 0 && len(d.rest) == 0 && !d.failed
}
