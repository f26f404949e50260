package jsontext

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestSizeAgreesWithTheEncoder(t *testing.T) {
	for _, r := range []rune{0, 0x2020, 0xfff0, 0x1f600} {
		for r := r; r%0x100 != 0xff; r++ {
			var encoded strings.Builder
			encoder := json.NewEncoder(&encoded)
			encoder.SetEscapeHTML(false)
			if err := encoder.Encode(string(r)); err != nil || Size(string(r)) != encoded.Len()-len("\"\"\n") {
				t.Errorf("%U: %d, but it is written %s", r, Size(string(r)), &encoded)
			}
		}
	}
}
