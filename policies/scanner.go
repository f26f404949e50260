package policies

import (
	"strings"
	"unicode/utf8"
)

type tokenKind uint8

const (
	tokenEnd tokenKind = iota
	tokenName
	tokenKey
	tokenVariable
	tokenNumber
	tokenString
	tokenSymbol // punctuation, or a character that has no meaning
)

type token struct {
	kind tokenKind
	text string
	at   place
}

// A scanner only cuts text into tokens; the parser judges them. It is a value,
// so a copy can look ahead.
type scanner struct {
	rest string
	at   place
}

func newScanner(source string) scanner {
	return scanner{strings.TrimPrefix(source, "\ufeff"), place{1, 1}}
}

func (s *scanner) next() token {
	s.skipSpace()
	kind, length := measureToken(s.rest)
	t := token{kind, s.rest[:length], s.at}
	s.advance(length)
	return t
}

func (s *scanner) skipSpace() {
	for s.rest != "" {
		switch s.rest[0] {
		case '\n':
			s.rest, s.at = s.rest[1:], place{s.at.line + 1, 1}
		case '\r':
			s.rest = s.rest[1:]
		case ' ', '\t':
			s.advance(1)
		case '#':
			// A lone CR ends a comment too, since editors show it as a new line.
			s.advance(run(s.rest, func(c byte) bool { return c != '\n' && c != '\r' }))
		default:
			return
		}
	}
}

func (s *scanner) advance(length int) {
	s.at.column += int32(utf8.RuneCountInString(s.rest[:length]))
	s.rest = s.rest[length:]
}

func measureToken(text string) (tokenKind, int) {
	switch {
	case text == "":
		return tokenEnd, 0
	case strings.HasPrefix(text, keyPrefix):
		return tokenKey, len(keyPrefix) + run(text[len(keyPrefix):], isNamePart)
	case isLetter(text[0]):
		return tokenName, nameLength(text)
	case text[0] == '$' && nameLength(text[1:]) > 0:
		return tokenVariable, 1 + nameLength(text[1:])
	case isDigit(text[0]), text[0] == '-' && run(text[1:], isDigit) > 0:
		return tokenNumber, numberLength(text)
	case text[0] == '"':
		return tokenString, stringLength(text)
	case strings.IndexByte("<>=!", text[0]) >= 0 && strings.HasPrefix(text[1:], "="):
		return tokenSymbol, 2
	default:
		_, length := utf8.DecodeRuneInString(text)
		return tokenSymbol, length
	}
}

func nameLength(text string) int {
	if text == "" || !isLetter(text[0]) {
		return 0
	}
	return run(text, isNamePart)
}

// numberLength takes in any letters that follow, so that "10x" is one bad
// number. A point with no digit after it ends the statement instead.
func numberLength(text string) int {
	length := run(text, isNamePart)
	if rest, hasPoint := strings.CutPrefix(text[length:], "."); hasPoint && run(rest, isDigit) > 0 {
		length += 1 + run(rest, isNamePart)
	}
	return length
}

// stringLength stops at the closing quote or, failing that, at the line's end.
func stringLength(text string) int {
	escaped := false
	for i := 1; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\n' || c == '\r':
			return i
		case c == '"' && !escaped:
			return i + 1
		default:
			escaped = c == '\\' && !escaped
		}
	}
	return len(text)
}

// run returns the length of the prefix of text whose bytes all match.
func run(text string, match func(byte) bool) int {
	for i := range len(text) {
		if !match(text[i]) {
			return i
		}
	}
	return len(text)
}

func isDigit(c byte) bool    { return '0' <= c && c <= '9' }
func isLetter(c byte) bool   { return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || c == '_' }
func isNamePart(c byte) bool { return isLetter(c) || isDigit(c) || c == '-' }
