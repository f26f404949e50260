package session

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"slices"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"capsule.example/capsule/runtime/wire"
)

// MaxJSON bounds the JSON of a call. It is above wire.MaxRequest since JSON may
// spend six bytes on one.
const MaxJSON = 8 << 20

// ParseArgs splits a JSON object into its members, which it leaves as written so
// that no digit is lost. No text, or null, is an empty object. It refuses what
// encoding/json would quietly alter. Its errors quote no value.
func ParseArgs(text []byte) (map[string]json.RawMessage, error) {
	if len(text) > MaxJSON {
		return nil, wire.Errorf(wire.Limit, "the arguments take %d bytes of JSON, over the limit of %d", len(text), MaxJSON)
	}
	members := map[string]json.RawMessage{}
	if text = bytes.Trim(text, " \t\r\n"); len(text) == 0 || string(text) == "null" {
		return members, nil
	}
	switch {
	case !utf8.Valid(text):
		return nil, wire.Errorf(wire.Invalid, "the JSON is not valid UTF-8")
	case hasLoneSurrogate(text):
		return nil, wire.Errorf(wire.Invalid, `the JSON has a \u escape that is half of a character`)
	case text[0] != '{':
		return nil, wire.Errorf(wire.Invalid, "expected a JSON object")
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	_, err := decoder.Token()
	for err == nil && decoder.More() {
		var token json.Token
		var value json.RawMessage
		if token, err = decoder.Token(); err == nil {
			err = decoder.Decode(&value)
		}
		name, _ := token.(string)
		if _, repeated := members[name]; repeated && err == nil {
			return nil, wire.Errorf(wire.Invalid, "the JSON names %.40q twice", name)
		}
		members[name] = value
	}
	if err == nil {
		if _, err = decoder.Token(); err == nil {
			if _, err = decoder.Token(); errors.Is(err, io.EOF) {
				return members, nil
			}
		}
	}
	return nil, wire.Errorf(wire.Invalid, "the JSON is malformed after byte %d", decoder.InputOffset())
}

func hasLoneSurrogate(text []byte) bool {
	const escapeSize = len(`\u0000`)
	unit := func(text []byte) rune {
		if len(text) < escapeSize || string(text[:2]) != `\u` {
			return 0
		}
		code, _ := strconv.ParseUint(string(text[2:escapeSize]), 16, 16)
		return rune(code)
	}
	for {
		i := bytes.IndexByte(text, '\\')
		if i < 0 || i+2 > len(text) {
			return false
		}
		text = text[i:]
		switch first := unit(text); {
		case !utf16.IsSurrogate(first):
			text = text[2:]
		case utf16.DecodeRune(first, unit(text[escapeSize:])) == utf8.RuneError:
			return true
		default:
			text = text[2*escapeSize:]
		}
	}
}

// check refuses what can be refused without asking the capsule.
func (c Call) check() error {
	if len(c.ID) > wire.MaxCallID {
		return wire.Errorf(wire.Invalid, "a call's id takes at most %d bytes, not %d", wire.MaxCallID, len(c.ID))
	}
	if !utf8.ValidString(c.ID) || !utf8.ValidString(c.Method) {
		return wire.Errorf(wire.Invalid, "the method and the id must be valid UTF-8")
	}
	if c.Repeat && c.ID == "" {
		return wire.Errorf(wire.Invalid, "a repeat needs the id of the first try")
	}
	size := len(c.Method)
	for name, text := range c.Text {
		if !utf8.ValidString(name) || !utf8.ValidString(text) {
			return wire.Errorf(wire.Invalid, "the argument %.40q is not valid UTF-8", name).WithHint("send binary data as base64")
		}
		if _, both := c.JSON[name]; both {
			return wire.Errorf(wire.Invalid, "the argument %.40q is given twice", name)
		}
		size += len(name) + len(text)
	}
	for name, value := range c.JSON {
		// Escapes and white space may yet shrink; without them the size is known.
		if size += len(name); !bytes.ContainsAny(value, "\\ \t\r\n") {
			size += len(value) - len(`""`)
		}
	}
	return checkSize(size)
}

// encode gives the arguments the form of wire.Call.Args.
func (c Call) encode(method wire.Method) (wire.Call, error) {
	args := make(map[string]string, len(c.Text)+len(c.JSON))
	maps.Copy(args, c.Text)
	for name, value := range c.JSON {
		var kind wire.Type
		if i := slices.IndexFunc(method.Params, func(param wire.Param) bool { return param.Name == name }); i >= 0 {
			kind = method.Params[i].Type
		}
		var text string
		var compact bytes.Buffer
		switch {
		case string(value) == "null":
			continue
		case kind != wire.TypeJSON && json.Unmarshal(value, &text) == nil:
		case json.Compact(&compact, value) != nil:
			return wire.Call{}, wire.Errorf(wire.Invalid, "the argument %.40q is not JSON", name)
		case kind == wire.TypeBytes, kind == wire.TypeString && !isNumber(compact.Bytes()):
			return wire.Call{}, wire.Errorf(wire.Invalid, "the parameter %s must be a string", name)
		default:
			text = compact.String()
		}
		args[name] = text
	}
	return wire.Call{Method: c.Method, Args: args, ID: c.ID}, nil
}

func isNumber(value []byte) bool { return value[0] == '-' || '0' <= value[0] && value[0] <= '9' }
