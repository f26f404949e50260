package client

import (
	"bytes"
	"encoding/json"
	"reflect"
	"unicode/utf8"

	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/runtime/wire"
)

// maxDepth ends the search of a value that refers to itself.
const maxDepth = 100

func encodeArgs(args any) (map[string]json.RawMessage, error) {
	switch text := args.(type) {
	case []byte:
		return session.ParseArgs(text)
	case json.RawMessage:
		return session.ParseArgs(text)
	}
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(args); err != nil {
		return nil, wire.Errorf(wire.Invalid, "the arguments cannot be written as JSON: %v", err)
	}
	// encoding/json quietly puts U+FFFD in place of invalid UTF-8.
	replaced := bytes.Contains(text.Bytes(), []byte(`\ufffd`)) || bytes.ContainsRune(text.Bytes(), utf8.RuneError)
	if replaced && holdsInvalidText(reflect.ValueOf(args), maxDepth) {
		return nil, wire.Errorf(wire.Invalid, "a string in the arguments is not valid UTF-8").WithHint("send binary data as a []byte")
	}
	return session.ParseArgs(text.Bytes())
}

func holdsInvalidText(value reflect.Value, depth int) bool {
	if depth == 0 {
		return false
	}
	invalid := func(inner reflect.Value) bool { return holdsInvalidText(inner, depth-1) }
	switch value.Kind() {
	case reflect.String:
		return !utf8.ValidString(value.String())
	case reflect.Pointer, reflect.Interface:
		return invalid(value.Elem())
	case reflect.Slice, reflect.Array:
		for i := range value.Len() {
			if invalid(value.Index(i)) {
				return true
			}
		}
	case reflect.Map:
		for entries := value.MapRange(); entries.Next(); {
			if invalid(entries.Key()) || invalid(entries.Value()) {
				return true
			}
		}
	case reflect.Struct:
		for field, inner := range value.Fields() {
			if (field.IsExported() || field.Anonymous) && field.Tag.Get("json") != "-" && invalid(inner) {
				return true
			}
		}
	}
	return false
}
