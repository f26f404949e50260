package layer

import (
	"bytes"
	"cmp"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"capsule.example/capsule/runtime/wire"
)

// maxMisfitDepth bounds the search for a misfit, which reads the text again at each level.
const maxMisfitDepth = 8

// describeMisfit says why the JSON in text is not a t. Its words come from t,
// and never from package json, whose errors may quote a map's keys.
func describeMisfit(t reflect.Type, text []byte) string {
	var path []string
	subject := ""
	for range maxMisfitDepth {
		for t.Kind() == reflect.Pointer {
			t = t.Elem()
		}
		key, member, found := firstMisfit(t, text)
		if !found {
			break
		}
		if t.Kind() != reflect.Struct {
			if decodes(member, t.Elem()) {
				return subject + "has a key of the wrong kind"
			}
			t, text, subject = t.Elem(), member, cmp.Or(subject, "has an entry that ")
			continue
		}
		names, types := entriesOf(t)
		i := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, key) })
		if i < 0 {
			return subject + describeUnknown(key, names)
		}
		path = append(path, names[i])
		t, text, subject = types[i], member, "has an entry "+strings.Join(path, ".")+" that "
	}
	return subject + "must be " + expectations[typeOf(t)]
}

// firstMisfit finds the member of a list or an object that a t cannot hold.
func firstMisfit(t reflect.Type, text []byte) (key string, member json.RawMessage, found bool) {
	if reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()) {
		return "", nil, false // it has a syntax of its own
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	opening, _ := decoder.Token()
	isObject := typeOf(t) == wire.TypeObject && opening == json.Delim('{')
	isList := typeOf(t) == wire.TypeList && opening == json.Delim('[')
	for (isObject || isList) && decoder.More() {
		if isObject {
			token, _ := decoder.Token()
			key, _ = token.(string)
		}
		if decoder.Decode(&member) != nil {
			break
		}
		alone := fmt.Appendf(nil, "[%s]", member)
		if isObject {
			alone, _ = json.Marshal(map[string]json.RawMessage{key: member}) // it has just been read
		}
		if !decodes(alone, t) {
			return key, member, true
		}
	}
	return "", nil, false
}

func decodes(text []byte, t reflect.Type) bool {
	return decodeStrictly(text, reflect.New(t).Elem()) == nil
}

// entriesOf lists the names under which JSON holds a struct's fields.
func entriesOf(t reflect.Type) (names []string, types []reflect.Type) {
	for _, f := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		if f.IsExported() && name != "-" && (!f.Anonymous || name != "") {
			names, types = append(names, cmp.Or(name, f.Name)), append(types, f.Type)
		}
	}
	return names, types
}

// describeUnknown quotes a key only if it is a misspelt name. Any other may be
// a secret in the wrong place.
func describeUnknown(key string, names []string) string {
	takes := "; it takes " + cmp.Or(strings.Join(names, ", "), "nothing")
	if slices.ContainsFunc(names, func(name string) bool { return isMisspelling(key, name) }) {
		return fmt.Sprintf("has no entry %q%s", key, takes)
	}
	return "has an unknown entry" + takes
}

// isMisspelling reports whether two words differ only in one short stretch.
func isMisspelling(a, b string) bool {
	const longestSlip = 2
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for a != "" && b != "" && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	return max(len(a), len(b)) <= longestSlip
}
