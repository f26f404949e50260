package hcl

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/images/echo"
	"capsule.example/capsule/images/payment"
	"capsule.example/capsule/images/trading"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

const testCard = "4111111111111111"

func privateKey(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func keyOf(name string) wire.Key { return policies.KeyOf(privateKey(name)) }

func keysOf(names ...string) func() (map[string]wire.Key, error) {
	keys := map[string]wire.Key{}
	for _, name := range names {
		keys[name] = keyOf(name)
	}
	return func() (map[string]wire.Key, error) { return keys, nil }
}

// everything is the manifest of an image with every kind of method and parameter.
var everything = wire.Manifest{
	Layer: "test", Merges: true,
	Methods: []wire.Method{
		{Name: "Do", Params: []wire.Param{
			{Name: "amount", Type: wire.TypeNumber}, {Name: "count", Type: wire.TypeInteger}, {Name: "path", Type: wire.TypeString},
			{Name: "urgent", Type: wire.TypeBoolean}, {Name: "items", Type: wire.TypeList},
		}},
		{Name: "Mine", OwnerOnly: true},
		{Name: "Noisy", NeedsBudget: true},
	},
	Data: []wire.Param{{Name: "value", Type: wire.TypeJSON, Optional: true}, {Name: "label", Type: wire.TypeString, Optional: true}},
}

func testResolver() Resolver {
	layers := map[string]layer.Layer{"echo": echo.Layer, "payment": payment.Layer, "trading": trading.Layer}
	return Resolver{
		Manifest: func(c Capsule) (wire.Manifest, error) {
			if l, ok := layers[c.Image]; ok {
				return l.Manifest(), nil
			} else if c.Image == "test" {
				return everything, nil
			}
			return wire.Manifest{}, wire.Errorf(wire.NotFound, "there is no image %q", c.Image)
		},
		CheckData: func(c Capsule, data []byte) error {
			if l, ok := layers[c.Image]; ok {
				return l.Validate(data)
			}
			return nil
		},
		Principals: keysOf("alice", "shop", "broker", "j.doe", "twin"),
		Hosts: func() (map[string]wire.Key, error) {
			return map[string]wire.Key{"local": keyOf("local"), "west": keyOf("west"), "twin": keyOf("other")}, nil
		},
	}
}

func environment(pairs ...string) func(string) (string, bool) {
	return func(name string) (string, bool) {
		for _, pair := range append(pairs, "CARD_NUMBER="+testCard) {
			if value, ok := strings.CutPrefix(pair, name+"="); ok {
				return value, true
			}
		}
		return "", false
	}
}

// workIn changes to a new folder with the given files and those the examples read.
func workIn(t *testing.T, files map[string]string) {
	t.Helper()
	t.Chdir(t.TempDir())
	template := &x509.Certificate{IsCA: true, BasicConstraintsValid: true}
	ca, err := x509.CreateCertificate(rand.Reader, template, template, privateKey("ca").Public(), privateKey("ca"))
	if err != nil {
		t.Fatal(err)
	}
	write(t, "gateway-ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca})))
	write(t, "east.pub", keyOf("east").String()+"\n")
	write(t, "ops.pub", keyOf("ops").String()+"\r\n")
	for name, content := range files {
		write(t, name, content)
	}
}

func write(t *testing.T, name, content string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, []byte(content), 0o600)); err != nil {
		t.Fatal(err)
	}
}

func read(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func compileAt(path string, options Options) ([]Compiled, error) {
	if options.lookupEnv == nil {
		options.lookupEnv = environment()
	}
	config, err := Load(path, options)
	if config == nil {
		return nil, err
	}
	return config.Compile(testResolver())
}

func compileText(t *testing.T, source string) ([]Compiled, error) {
	t.Helper()
	workIn(t, map[string]string{"main.hcl": source})
	return compileAt(".", Options{})
}

func mustCompile(t *testing.T, source string) Compiled {
	t.Helper()
	compiled, err := compileText(t, source)
	if err != nil {
		t.Fatal(err)
	}
	return compiled[0]
}

// inCapsule puts body in a capsule block, from line 4 on.
func inCapsule(body string) string {
	return "capsule \"c\" {\n  image = \"test\"\n  owner = \"alice\"\n" + body + "\n}\n"
}

func allowing(when string) string {
	return inCapsule("allow \"Do\" {\nto = [\"shop\"]\nwhen = " + when + "\n}")
}

func diagnosticsOf(t *testing.T, err error) []Diagnostic {
	t.Helper()
	diagnostics, ok := errors.AsType[Diagnostics](err)
	if !ok || wire.CodeOf(err) != wire.Invalid {
		t.Fatalf("got %v, want diagnostics", err)
	}
	return diagnostics
}
