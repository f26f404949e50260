// Package layer is how a data layer is written: the narrow interface to one
// kind of secret. A layer is a Go package that exports
//
//	var Layer = layer.New("greeter", layer.Query("Greet", greet))
//
//	func greet(c *layer.Call, data *Data, args GreetArgs) (Greeting, error)
//
// Data is the owner's secret, decoded from the data of her declaration; methods
// must not change it. Pick [Query] for a method that reads, [Update] for one
// that changes a [Table], and [Proxy] for one that acts on an outside service.
// Policy, budgets, storage and sessions are the base layer's work.
//
// Data, arguments and results are structs with `json` tags. A field may also be
// tagged `capsule:"optional"`, or `capsule:"sensitive"` to keep it out of logs
// and proofs. A policy sees arguments in the order of their fields, and exact
// decimals are [Number]. If Data or an argument struct has a method
// Validate() error, it runs first and may tidy the value; its text goes to
// whoever sent the value. A slice of structs with a method UnmarshalText is a
// list that gets an argument as it was sent, be it JSON or not.
package layer

import (
	"fmt"
	"reflect"
	"slices"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// Number is an exact decimal.
type Number = policies.Number

// Layer is a data layer, ready to be built into an image.
type Layer program.Handle

// Part is a method or another piece of a layer whose owner's data is a D.
type Part[D any] struct {
	describe func(*program.Program)
	attach   func(*program.Loaded, *D)
}

// New puts a layer together. It panics on a definition that cannot work, which
// the builder reports.
func New[D any](name string, parts ...Part[D]) Layer {
	fields := fieldsOf(reflect.TypeFor[D]())
	p := &program.Program{Manifest: wire.Manifest{
		Layer:   name,
		Data:    fields.params(),
		Formats: wire.Formats{Protocol: wire.Version, State: wire.StateVersion},
	}}
	for _, part := range parts {
		part.describe(p)
	}
	checkNames(p.Manifest)
	p.Load = func(raw []byte) (*program.Loaded, error) {
		data, err := decodeData[D](fields, raw)
		if err != nil {
			return nil, err
		}
		loaded := &program.Loaded{Bind: map[string]func(map[string]string) (*program.Bound, error){}}
		for _, part := range parts {
			part.attach(loaded, data)
		}
		return loaded, nil
	}
	return Layer(program.NewHandle(p))
}

func checkNames(manifest wire.Manifest) {
	var taken []string
	for _, right := range wire.Rights() {
		taken = append(taken, right.Name)
	}
	for _, method := range manifest.Methods {
		if !isMethodName(method.Name) || slices.Contains(taken, method.Name) {
			panic(fmt.Sprintf("layer: method %q needs a name of letters and digits that starts with a capital and is none of %v", method.Name, taken))
		}
		taken = append(taken, method.Name)
	}
}

func isMethodName(name string) bool {
	for i, c := range name {
		capital, other := 'A' <= c && c <= 'Z', 'a' <= c && c <= 'z' || '0' <= c && c <= '9'
		if !capital && (i == 0 || !other) {
			return false
		}
	}
	return name != ""
}

// Manifest describes the layer's methods and data.
func (l Layer) Manifest() wire.Manifest { return program.Handle(l).Program().Manifest }

// Validate checks an owner's data, a JSON object, as the guest will.
func (l Layer) Validate(data []byte) error {
	_, err := program.Handle(l).Program().Load(data)
	return err
}
