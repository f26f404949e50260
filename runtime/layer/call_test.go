package layer_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"capsule.example/capsule/internal/localca"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

var notes = layer.Table[[]string]("notes")

// scripted has a method of each kind, and all run what *script is at the time.
func scripted(t *testing.T, script *func(*layer.Call) error) *layertest.Capsule {
	run := func(c *layer.Call, _ *none, _ none) (none, error) { return none{}, (*script)(c) }
	return layertest.New(t, layer.New("scripted", layer.Query("Query", run), layer.Update("Update", run), layer.Proxy("Proxy", run)), "")
}

func TestTables(t *testing.T) {
	var seen string
	look := func(c *layer.Call) error {
		value, found := notes.Get(c, "a")
		seen = fmt.Sprint(notes.Keys(c), value, found)
		if found {
			value[0] = "changed in a copy"
		}
		return nil
	}
	var script func(*layer.Call) error
	c := scripted(t, &script)
	step := func(method, want string, first func(*layer.Call)) {
		t.Helper()
		script = func(c *layer.Call) error { first(c); return look(c) }
		if _, err := c.Call(method, nil); err != nil || seen != want {
			t.Errorf("saw %s, want %s (%v)", seen, want, err)
		}
	}
	step("Update", "[a b] [1] true", func(c *layer.Call) { notes.Put(c, "b", nil); notes.Put(c, "a", []string{"1"}) })
	step("Query", "[a b] [1] true", func(*layer.Call) {})
	step("Update", "[b c] [] false", func(c *layer.Call) { notes.Delete(c, "a"); notes.Put(c, "c", nil) })
	step("Query", "[b c] [] false", func(*layer.Call) {})
}

func TestAFailureChangesNothingAndTellsNoSecret(t *testing.T) {
	put := func(c *layer.Call) error { notes.Put(c, "a", nil); return nil }
	for name, test := range map[string]struct {
		method string
		run    func(*layer.Call) error
		code   wire.Code
		says   string
	}{
		"error":         {"Update", func(*layer.Call) error { return errors.New("secret") }, wire.Failed, "changed nothing"},
		"wire error":    {"Update", func(*layer.Call) error { return wire.Errorf(wire.Denied, "secret") }, wire.Failed, "changed nothing"},
		"panic":         {"Update", func(*layer.Call) error { panic("secret") }, wire.Failed, "panicked"},
		"wrapped":       {"Update", func(*layer.Call) error { return fmt.Errorf("secret: %w", layer.Invalid("meant")) }, wire.Invalid, "meant"},
		"denied":        {"Update", func(*layer.Call) error { return layer.Denied("meant") }, wire.Denied, "meant"},
		"long key":      {"Update", func(c *layer.Call) error { notes.Put(c, strings.Repeat("k", 257), nil); return nil }, wire.Limit, "key"},
		"long value":    {"Update", func(c *layer.Call) error { notes.Put(c, "k", make([]string, 256<<10)); return nil }, wire.Limit, "value"},
		"base's table":  {"Update", func(c *layer.Call) error { layer.Table[int]("$calls").Keys(c); return nil }, wire.Failed, "name"},
		"another type":  {"Update", func(c *layer.Call) error { layer.Table[int]("notes").Get(c, "first"); return nil }, wire.Failed, "not a int"},
		"update dials":  {"Update", func(c *layer.Call) error { _, err := c.Dial("localhost:1"); return err }, wire.Failed, "only a proxy"},
		"update's past": {"Update", func(c *layer.Call) error { _, err := c.History(wire.Cursor{}); return err }, wire.Failed, "only a query"},
		"no inbox":      {"Query", func(c *layer.Call) error { _, err := c.SealToOwner(nil); return err }, wire.Failed, "no key"},
		"query writes":  {"Query", put, wire.Failed, "only an update"},
		"proxy reads":   {"Proxy", func(c *layer.Call) error { notes.Keys(c); return nil }, wire.Failed, "cannot use tables"},
	} {
		script := func(c *layer.Call) error {
			if test.method == "Update" {
				notes.Put(c, "first", []string{"secret"})
			}
			return test.run(c)
		}
		c := scripted(t, &script)
		before := string(c.Stored())
		if _, err := c.Call(test.method, nil); wire.CodeOf(err) != test.code || !strings.Contains(err.Error(), test.says) ||
			strings.Contains(err.Error(), "secret") || string(c.Stored()) != before {
			t.Errorf("%s: %v, or the state changed", name, err)
		}
	}
}

// serveStartTLS reads one byte in the clear from each connection, and then TLS.
func serveStartTLS(t *testing.T, identity localca.Identity) string {
	config, err := identity.ServerConfig()
	if err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				_, _ = conn.Read(make([]byte, 1))
				_, _ = io.Copy(io.Discard, tls.Server(conn, config))
			}()
		}
	}()
	return listener.Addr().String()
}

// Any code but Unknown refunds the budget.
func TestVerdicts(t *testing.T) {
	right, err := localca.New()
	wrong, wrongErr := localca.New()
	if err = errors.Join(err, wrongErr); err != nil {
		t.Fatal(err)
	}
	address := serveStartTLS(t, right)
	for _, test := range []struct {
		steps string
		end   error
		want  wire.Code
	}{
		{"dial", errors.New("secret"), wire.Failed},
		{"dial write", errors.New("secret"), wire.Unknown},
		{"dial write", layer.Invalid("late"), wire.Unknown},
		{"dial write", layer.Refused("definite"), wire.Failed},
		{"dial write start", errors.New("secret"), wire.Failed},
		{"dial write start write", errors.New("secret"), wire.Unknown},
		{"dial write start write", nil, ""},
		{"dial write start write start", nil, wire.Unknown},
		{"dial write distrust", nil, wire.Untrusted},
		{"dial write dial write distrust", nil, wire.Unknown},
	} {
		script := func(c *layer.Call) (err error) {
			var conn net.Conn
			for step := range strings.FieldsSeq(test.steps) {
				switch step {
				case "dial":
					conn, err = c.Dial("localhost:1")
				case "write":
					_, err = conn.Write([]byte{0})
				case "start":
					conn, err = c.StartTLS(conn, "localhost:1", right.CA)
				case "distrust":
					conn, err = c.StartTLS(conn, "localhost:1", wrong.CA)
				}
				if err != nil {
					return err
				}
			}
			return test.end
		}
		c := scripted(t, &script)
		c.Dial = func(string) (net.Conn, error) { return net.Dial("tcp", address) }
		if _, err := c.Call("Proxy", nil); wire.CodeOf(err) != test.want || strings.Contains(fmt.Sprint(err), "secret") {
			t.Errorf("%s, then %v: %v with code %q", test.steps, test.end, err, wire.CodeOf(err))
		}
	}
}
