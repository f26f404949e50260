// Package program is a data layer as the base layer sees it: untyped, and with
// every panic turned into an error. Package layer builds one from typed Go.
package program

import (
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// Program is a data layer.
type Program struct {
	Manifest wire.Manifest
	// Load checks the owner's data and binds the layer's code to it.
	Load func(data []byte) (*Loaded, error)
	// Combine adds two encoded contributions, in a layer that merges.
	Combine func(a, b []byte) ([]byte, error)
	// Release runs the release method on an aggregate's total.
	Release func(total []byte, members int) ([]byte, error)
}

// Loaded is a Program with an owner's data. Its optional parts may be nil.
type Loaded struct {
	// Bind checks a call's arguments, by the name of its method.
	Bind map[string]func(args map[string]string) (*Bound, error)
	// Setup runs whenever the owner's data is set.
	Setup func(env *Env) error
	// Filter narrows the tables of a copy, and returns the copy's data.
	Filter func(env *Env, expression string) ([]byte, error)
	// Contribute returns this owner's part of an aggregate.
	Contribute func(env *Env) ([]byte, error)
}

// Bound is a method with checked arguments.
type Bound struct {
	// Values are the arguments as the policy sees them, in declared order.
	Values []policies.Value
	// Run returns the result as JSON.
	Run func(env *Env) ([]byte, error)
}

// Handle hides a Program from code outside the runtime.
type Handle struct{ program *Program }

// NewHandle wraps p.
func NewHandle(p *Program) Handle { return Handle{p} }

// Program unwraps h.
func (h Handle) Program() *Program { return h.program }

// Fault is an error whose text its author meant the caller to read.
type Fault struct {
	Err *wire.Error
}

func (f *Fault) Error() string { return f.Err.Message }
func (f *Fault) Unwrap() error { return f.Err }

// Faultf returns a Fault.
func Faultf(code wire.Code, format string, args ...any) error {
	return &Fault{wire.Errorf(code, format, args...)}
}

// Guard runs a layer's code and turns a panic into an error. The panic's value
// is dropped, since it may hold the secret.
func Guard[T any](run func() (T, error)) (result T, err error) {
	defer func() {
		switch value := recover().(type) {
		case nil:
		case *Fault:
			err = value
		default:
			err = ErrPanic
		}
	}()
	return run()
}
