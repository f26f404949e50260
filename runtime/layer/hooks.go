package layer

import (
	"reflect"

	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// Setup runs like an Update at install, and again whenever the owner changes
// her data or the image. Tables keep what they held.
func Setup[D any](run func(*Call, *D) error) Part[D] {
	return Part[D]{
		describe: func(*program.Program) {},
		attach: func(loaded *program.Loaded, data *D) {
			loaded.Setup = func(env *program.Env) error {
				_, err := program.Guard(func() (struct{}, error) { return struct{}{}, run(&Call{env}, data) })
				return err
			}
		},
	}
}

// Filter lets a capsule be shared in part. narrow returns the copy's data, and
// deletes from the tables what the copy must not get; the original keeps all.
func Filter[D any](narrow func(c *Call, data *D, expression string) (D, error)) Part[D] {
	return Part[D]{
		describe: func(p *program.Program) { p.Manifest.Filters = true },
		attach: func(loaded *program.Loaded, data *D) {
			loaded.Filter = func(env *program.Env, expression string) ([]byte, error) {
				return asJSON(func() (D, error) { return narrow(&Call{env}, data, expression) })
			}
		},
	}
}

// Crowd lets capsules merge into an aggregate. contribute gives one owner's
// part, and combine adds two parts or totals, in any order. The aggregate has
// one method, named release, which the base layer runs only once there are
// enough members.
func Crowd[D, T, R any](
	contribute func(*Call, *D) (T, error),
	combine func(a, b T) (T, error),
	release string,
	publish func(total T, members int) (R, error),
) Part[D] {
	encoded := func(run func() (T, error)) ([]byte, error) {
		return program.Guard(func() ([]byte, error) {
			total, err := run()
			return encodeValue(total), err
		})
	}
	return Part[D]{
		describe: func(p *program.Program) {
			p.Manifest.Merges = true
			p.Manifest.Methods = append(p.Manifest.Methods, wire.Method{
				Name: release, Kind: wire.KindRelease, Params: []wire.Param{}, Result: fieldsOf(reflect.TypeFor[R]()).params(),
			})
			p.Combine = func(a, b []byte) ([]byte, error) {
				return encoded(func() (T, error) { return combine(decodeValue[T](a), decodeValue[T](b)) })
			}
			p.Release = func(total []byte, members int) ([]byte, error) {
				return asJSON(func() (R, error) { return publish(decodeValue[T](total), members) })
			}
		},
		attach: func(loaded *program.Loaded, data *D) {
			loaded.Contribute = func(env *program.Env) ([]byte, error) {
				return encoded(func() (T, error) { return contribute(&Call{env}, data) })
			}
		},
	}
}
