package layer

import (
	"bytes"
	"encoding"
	"encoding/json"
	"errors"
	"maps"
	"reflect"
	"slices"

	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

var expectations = map[wire.Type]string{
	wire.TypeString:  "a valid string",
	wire.TypeNumber:  "a decimal number with at most 12 digits before the point and 6 after",
	wire.TypeInteger: "a whole number within range",
	wire.TypeBoolean: "true or false",
	wire.TypeBytes:   "standard base64",
	wire.TypeList:    "a JSON list",
	wire.TypeObject:  "a JSON object",
	wire.TypeJSON:    "valid JSON",
}

func decodeArgs[A any](method string, params fields, texts map[string]string) (*A, error) {
	return decodeStruct[A](method, "parameter", params, texts, func(f field, into reflect.Value, text string) error {
		switch reader, readsText := into.Addr().Interface().(encoding.TextUnmarshaler); {
		case readsText && f.Type == wire.TypeList:
			return reader.UnmarshalText([]byte(text))
		case into.Type() == reflect.TypeFor[string]():
			into.SetString(text)
			return nil
		case f.Type == wire.TypeString || f.Type == wire.TypeBytes:
			quoted, _ := json.Marshal(text)
			return decodeJSON(quoted, into)
		}
		return decodeJSON([]byte(text), into)
	})
}

func decodeData[D any](list fields, raw []byte) (*D, error) {
	var values map[string]json.RawMessage
	if len(raw) > 0 && json.Unmarshal(raw, &values) != nil {
		return nil, wire.Errorf(wire.Invalid, "the data must be an object")
	}
	maps.DeleteFunc(values, func(_ string, value json.RawMessage) bool { return string(value) == "null" })
	return decodeStruct[D]("the data", "field", list, values, func(_ field, into reflect.Value, value json.RawMessage) error {
		// A card number written without quotes keeps every digit.
		if into.Type() == reflect.TypeFor[string]() && '0' <= value[0] && value[0] <= '9' {
			into.SetString(string(value))
			return nil
		}
		return decodeJSON(value, into)
	})
}

// decodeStruct fills a T from named values. No error of its own quotes a value.
func decodeStruct[T, V any](subject, noun string, list fields, values map[string]V, set func(field, reflect.Value, V) error) (*T, error) {
	for name := range values {
		if !list.has(name) {
			unknown := slices.DeleteFunc(slices.Sorted(maps.Keys(values)), list.has)
			return nil, wire.Errorf(wire.Invalid, "%s has no %s %.40q", subject, noun, unknown[0]).WithHint("it takes %v", list)
		}
	}
	target, err := program.Guard(func() (*T, error) {
		target := new(T)
		for _, f := range list {
			value, given := values[f.Name]
			if !given && f.Optional {
				continue
			}
			if !given {
				return nil, wire.Errorf(wire.Invalid, "%s needs the %s %s", subject, noun, f.Name).WithHint("it takes %v", list)
			}
			if err := set(f, reflect.ValueOf(target).Elem().Field(f.index), value); err != nil {
				return nil, wire.Errorf(wire.Invalid, "the %s %s %s", noun, f.Name, complaint(f, err))
			}
		}
		if validator, ok := any(target).(interface{ Validate() error }); ok {
			return target, validator.Validate()
		}
		return target, nil
	})
	if refusal := wire.AsError(err); refusal != nil {
		if refusal.Code != wire.Limit {
			refusal.Code = wire.Invalid
		}
		return nil, refusal
	}
	return target, nil
}

// misfit says what a value must be, and holds nothing of what it is.
type misfit string

func (m misfit) Error() string { return string(m) }

var errMalformed = errors.New("not one JSON value")

func decodeJSON(text []byte, into reflect.Value) error {
	if !json.Valid(text) || string(bytes.TrimSpace(text)) == "null" {
		return errMalformed
	}
	err := decodeStrictly(text, into)
	if _, meant := errors.AsType[*program.Fault](err); err == nil || meant {
		return err
	}
	into.SetZero() // a guest has little memory, and the text is about to be read again
	return misfit(describeMisfit(into.Type(), text))
}

func decodeStrictly(text []byte, into reflect.Value) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	return decoder.Decode(into.Addr().Interface())
}

func complaint(f field, err error) string {
	if fault, meant := errors.AsType[*program.Fault](err); meant {
		return "is wrong: " + fault.Error()
	}
	if reason, found := errors.AsType[misfit](err); found {
		return string(reason)
	}
	return "must be " + expectations[f.Type]
}
