package access

import (
	"encoding/base64"
	"encoding/hex"
	"html"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
)

// maxEscapes bounds how often a text is unescaped.
const maxEscapes = 8

// echoes are the folded forms in which a reply could quote the credential.
//
// Each is a whole secret. A search for pieces would be worse than none: a caller
// could have the origin repeat its guesses, see which are withheld, and so
// extend a known prefix one character at a time.
type echoes []string

func echoesOf(secrets []string) echoes {
	var forms echoes
	for _, secret := range secrets {
		forms = append(forms, fold(secret), hex.EncodeToString([]byte(secret)))
		// The secret may itself hold what looks like an escape.
		for plain, i := secret, 0; i < maxEscapes; i++ {
			plain = unescape(plain)
			forms = append(forms, fold(plain))
		}
		// Inside longer base64 the secret starts at one of three offsets, and
		// shares its first and last digits with its neighbours.
		const bitsPerDigit = 6
		for offset := range 3 {
			digits := base64.StdEncoding.EncodeToString(append(make([]byte, offset), secret...))
			first, end := (8*offset+bitsPerDigit-1)/bitsPerDigit, 8*(offset+len(secret))/bitsPerDigit
			forms = append(forms, fold(digits[min(first, end):end]))
		}
	}
	slices.Sort(forms)
	return slices.Compact(forms)
}

// mayBeIn searches body under each layer of escapes, and gives up in doubt.
func (e echoes) mayBeIn(body string) bool {
	for range maxEscapes {
		folded := fold(body)
		if slices.ContainsFunc(e, func(form string) bool { return strings.Contains(folded, form) }) {
			return true
		}
		plain := unescape(body)
		if plain == body {
			return false
		}
		body = plain
	}
	return true
}

// fold keeps only letters and digits, in lower case, so that line breaks, + for
// space and the choice of base64 alphabet hide nothing.
func fold(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, text)
}

// unescape takes off one layer of percent, JSON and HTML escapes.
func unescape(text string) string {
	var plain strings.Builder
	plain.Grow(len(text))
	for text != "" {
		width := 1
		if value, ok := hexAfter(text, "%", 2); ok {
			plain.WriteByte(byte(value))
			width = len("%XX")
		} else if unit, ok := hexAfter(text, `\u`, 4); ok {
			width = len(`\uXXXX`)
			if low, ok := hexAfter(text[width:], `\u`, 4); ok && utf16.IsSurrogate(unit) {
				unit, width = utf16.DecodeRune(unit, low), 2*width
			}
			plain.WriteRune(unit)
		} else if len(text) > 1 && text[0] == '\\' && strings.IndexByte(`\bfnrt`, text[1]) >= 0 {
			if width = 2; text[1] == '\\' {
				plain.WriteByte('\\')
			}
		} else {
			plain.WriteByte(text[0])
		}
		text = text[width:]
	}
	return html.UnescapeString(plain.String())
}

func hexAfter(text, prefix string, digits int) (rune, bool) {
	rest, found := strings.CutPrefix(text, prefix)
	if !found || len(rest) < digits {
		return 0, false
	}
	value, err := strconv.ParseUint(rest[:digits], 16, 16)
	return rune(value), err == nil
}
