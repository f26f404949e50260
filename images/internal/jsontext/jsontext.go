// Package jsontext measures text as an answer will hold it.
package jsontext

import "unicode/utf8"

// Size is the length of valid UTF-8 as a JSON string, without the quotes.
func Size(text string) (size int) {
	for _, r := range text {
		switch {
		case r == '"', r == '\\', r == '\b', r == '\f', r == '\n', r == '\r', r == '\t':
			size += len(`\n`)
		case r < ' ', r == '\u2028', r == '\u2029':
			size += len(`\u0000`)
		default:
			size += utf8.RuneLen(r)
		}
	}
	return size
}
