package layer

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"

	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// Option restricts a method.
type Option int

const (
	// OwnerOnly refuses everyone but the owner, whatever the policy says.
	OwnerOnly Option = iota + 1
	// NeedsBudget refuses others unless their call spends from a budget.
	NeedsBudget
	// Signed keeps each successful call of an Update method, with its caller's
	// signature, in the capsule's history. See [Call.History].
	Signed
)

// Query is a method that reads. Queries run side by side.
func Query[D, A, R any](name string, run func(*Call, *D, A) (R, error), options ...Option) Part[D] {
	return method(name, wire.KindQuery, run, options)
}

// Update is a method that changes tables. It runs alone, and its changes are
// durable before its caller hears of them. An error or a panic undoes them.
func Update[D, A, R any](name string, run func(*Call, *D, A) (R, error), options ...Option) Part[D] {
	return method(name, wire.KindUpdate, run, options)
}

// Proxy is a method that acts on an outside service, through [Call.DialTLS]. It
// has no tables, and its budget is reserved durably before it runs. An error
// refunds that only if nothing was sent yet or the error is from [Refused].
func Proxy[D, A, R any](name string, run func(*Call, *D, A) (R, error), options ...Option) Part[D] {
	return method(name, wire.KindProxy, run, options)
}

func method[D, A, R any](name string, kind wire.Kind, run func(*Call, *D, A) (R, error), options []Option) Part[D] {
	params := fieldsOf(reflect.TypeFor[A]())
	described := wire.Method{
		Name:        name,
		Kind:        kind,
		Params:      params.params(),
		Result:      fieldsOf(reflect.TypeFor[R]()).params(),
		OwnerOnly:   slices.Contains(options, OwnerOnly),
		NeedsBudget: slices.Contains(options, NeedsBudget),
		Signed:      slices.Contains(options, Signed),
	}
	if described.Signed && (kind != wire.KindUpdate || slices.ContainsFunc(described.Params, func(p wire.Param) bool { return p.Sensitive })) {
		panic(fmt.Sprintf("layer: to be Signed, %s must be an Update without sensitive parameters", name))
	}
	return Part[D]{
		describe: func(p *program.Program) { p.Manifest.Methods = append(p.Manifest.Methods, described) },
		attach: func(loaded *program.Loaded, data *D) {
			loaded.Bind[name] = func(texts map[string]string) (*program.Bound, error) {
				args, err := decodeArgs[A](name, params, texts)
				if err != nil {
					return nil, err
				}
				return &program.Bound{
					Values: params.policyValues(reflect.ValueOf(args).Elem()),
					Run: func(env *program.Env) ([]byte, error) {
						return asJSON(func() (R, error) { return run(&Call{env}, data, *args) })
					},
				}, nil
			}
		},
	}
}

// asJSON runs a layer's code and encodes what it returns.
func asJSON[R any](run func() (R, error)) ([]byte, error) {
	return program.Guard(func() ([]byte, error) {
		result, err := run()
		if err != nil {
			return nil, err
		}
		var buffer bytes.Buffer
		encoder := json.NewEncoder(&buffer)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(result); err != nil {
			return nil, err
		}
		return bytes.TrimSuffix(buffer.Bytes(), []byte("\n")), nil
	})
}
