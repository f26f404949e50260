package hcl

import (
	"testing"

	"github.com/zclconf/go-cty/cty/function/stdlib"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// compileBytes compiles a declaration that can read no file.
func compileBytes(text []byte) ([]Compiled, error) {
	l := newLoader(".", Options{lookupEnv: environment()})
	for _, name := range []string{"file", "filebase64", "fileexists"} {
		l.functions[name] = stdlib.ChompFunc
	}
	config, err := l.load([]*source{l.parse("main.hcl", text)})
	if config == nil {
		return nil, err
	}
	return config.Compile(testResolver())
}

func FuzzCompile(f *testing.F) {
	for _, name := range []string{"card", "echo", "trading"} {
		f.Add([]byte(read(f, "../examples/"+name+".hcl")))
	}
	f.Add(Starter())
	f.Add([]byte(secretive))
	f.Add([]byte(inPolicy(`alice says CanInvoke(Do, shop, $a) if $a < 1.`)))
	f.Add([]byte(inCapsule("for_each = { a = 1 }\nname = each.key")))
	f.Add([]byte(allowing(`!urgent || contains([1], count) && between(now, "2030-01-01", "2031-01-01")`)))
	f.Fuzz(func(t *testing.T, text []byte) {
		if _, err := Format("main.hcl", text); err != nil && wire.CodeOf(err) != wire.Invalid {
			t.Fatal(err)
		}
		compiled, err := compileBytes(text)
		if err != nil && wire.CodeOf(err) != wire.Invalid {
			t.Fatal(err)
		}
		for _, c := range compiled {
			if _, err := hosting.Compile(c.OwnerKey, c.Settings.Declaration.Policy); err != nil {
				t.Fatalf("the capsule would refuse its policy: %v", err)
			}
		}
	})
}
