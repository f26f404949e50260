package policies

import (
	"cmp"
	"errors"
	"strconv"
	"strings"

	"github.com/fxamacker/cbor/v2"
)

// Number is an exact decimal with up to 12 digits before the point and 6 after.
// The zero value is 0, and == compares values.
type Number struct{ micros int64 }

const (
	wholeDigits    = 12
	fractionDigits = 6
	microsPerUnit  = 1_000_000
	maxMicros      = 999_999_999_999_999_999
)

// These never quote the number, which may be a sensitive argument.
var (
	errNumberForm  = errors.New("not a decimal number such as 12 or -0.25")
	errNumberRange = errors.New("number out of range: at most 12 digits before the point and 6 after")
)

// ParseNumber reads a decimal such as "-12.5" or "1.25e3". It never rounds.
func ParseNumber(text string) (Number, error) {
	text, negative := strings.CutPrefix(text, "-")
	exponent := int64(0)
	if at := strings.IndexAny(text, "eE"); at >= 0 {
		var err error
		// An exponent that overflows comes back clamped, which is far enough.
		if exponent, err = strconv.ParseInt(text[at+1:], 10, 32); errors.Is(err, strconv.ErrSyntax) {
			return Number{}, errNumberForm
		}
		text = text[:at]
	}
	whole, fraction, hasPoint := strings.Cut(text, ".")
	if !allDigits(whole) || hasPoint && !allDigits(fraction) {
		return Number{}, errNumberForm
	}
	digits := strings.TrimLeft(whole+fraction, "0")
	significant := strings.TrimRight(digits, "0")
	if significant == "" {
		return Number{}, nil
	}
	zeros := exponent + int64(fractionDigits-len(fraction)+len(digits)-len(significant))
	if zeros < 0 || int64(len(significant))+zeros > wholeDigits+fractionDigits {
		return Number{}, errNumberRange
	}
	var micros int64
	for _, digit := range significant {
		micros = micros*10 + int64(digit-'0')
	}
	for range zeros {
		micros *= 10
	}
	if negative {
		micros = -micros
	}
	return Number{micros}, nil
}

func allDigits(text string) bool { return text != "" && strings.TrimLeft(text, "0123456789") == "" }

// Int returns the whole number n.
func Int(n int64) (Number, error) {
	if n > maxMicros/microsPerUnit || n < -maxMicros/microsPerUnit {
		return Number{}, errNumberRange
	}
	return Number{n * microsPerUnit}, nil
}

// FromMicros is the inverse of [Number.Micros].
func FromMicros(micros int64) (Number, error) {
	if micros > maxMicros || micros < -maxMicros {
		return Number{}, errNumberRange
	}
	return Number{micros}, nil
}

// Micros returns n in millionths.
func (n Number) Micros() int64 { return n.micros }

// Cmp returns -1, 0 or 1 as n is less than, equal to or greater than other.
func (n Number) Cmp(other Number) int { return cmp.Compare(n.micros, other.micros) }

// Sign returns -1, 0 or 1.
func (n Number) Sign() int { return cmp.Compare(n.micros, 0) }

// Add returns n + other, or an error if that is out of range.
func (n Number) Add(other Number) (Number, error) { return FromMicros(n.micros + other.micros) }

// Sub returns n - other, or an error if that is out of range.
func (n Number) Sub(other Number) (Number, error) { return FromMicros(n.micros - other.micros) }

// Places returns how many digits n needs after the point.
func (n Number) Places() int {
	places := fractionDigits
	for rest := n.micros; places > 0 && rest%10 == 0; rest /= 10 {
		places--
	}
	return places
}

// String returns the shortest exact form without an exponent.
func (n Number) String() string {
	if n.micros < 0 {
		return "-" + Number{-n.micros}.String()
	}
	text := strconv.FormatInt(n.micros/microsPerUnit, 10)
	if places := n.Places(); places > 0 {
		padded := strconv.FormatInt(microsPerUnit+n.micros%microsPerUnit, 10)
		text += "." + padded[1:1+places]
	}
	return text
}

// MarshalJSON writes a bare number.
func (n Number) MarshalJSON() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalJSON reads a number, or a string that holds one.
func (n *Number) UnmarshalJSON(data []byte) error {
	if len(data) >= 2 && data[0] == '"' && data[len(data)-1] == '"' {
		data = data[1 : len(data)-1]
	}
	parsed, err := ParseNumber(string(data))
	if err == nil {
		*n = parsed
	}
	return err
}

// MarshalCBOR writes an integer count of millionths.
func (n Number) MarshalCBOR() ([]byte, error) { return cbor.Marshal(n.micros) }

// UnmarshalCBOR reads what MarshalCBOR writes.
func (n *Number) UnmarshalCBOR(data []byte) error {
	var micros int64
	if err := cbor.Unmarshal(data, &micros); err != nil {
		return errNumberForm
	}
	parsed, err := FromMicros(micros)
	if err == nil {
		*n = parsed
	}
	return err
}
