package hcl

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"capsule.example/capsule/runtime/wire"
)

func TestExamples(t *testing.T) {
	for name, want := range map[string][]string{
		"echo":    {"shop: Echo, at most 3 calls in all (budget calls)"},
		"trading": {"broker: TickerEvent, with no budget"},
		"card": {
			"shop: Charge, at most 250 of amount per month (budget monthly)",
			"those named by shop: Charge, at most 250 of amount per month (budget monthly) and 150 of amount in all (budget partners)",
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := mustCompile(t, read(t, "../examples/"+name+".hcl"))
			if got := fmt.Sprint(c.Spending); got != fmt.Sprint(want) {
				t.Errorf("got %s, want %s", got, want)
			}
			if policy := c.Settings.Declaration.Policy; !strings.HasPrefix(policy, fmt.Sprintf("%s says CanHost(%s).\n", keyOf("alice"), keyOf("local"))) || strings.Contains(policy, "alice") {
				t.Errorf("the policy lacks keys:\n%s", policy)
			}
			if shown, _ := json.Marshal(c); strings.Contains(string(shown), testCard) || strings.Contains(string(c.Settings.Data), testCard) != (name == "card") {
				t.Error("the card number belongs in the data alone")
			}
		})
	}
}

func TestStarter(t *testing.T) {
	if got := mustCompile(t, string(Starter())).Spending[0].String(); got != "shop: Echo, at most 100 calls per day (budget calls)" {
		t.Error(got)
	}
	if formatted, err := Format("main.hcl", Starter()); err != nil || string(formatted) != string(Starter()) {
		t.Errorf("got %s, %v", formatted, err)
	}
}

func TestFormat(t *testing.T) {
	got, err := Format("a.hcl", []byte("\ufeffcapsule \"c\" {\r\nimage=\"echo\" # why\r\n    to=[ 1,2 ]\r\n}"))
	if want := "capsule \"c\" {\n  image = \"echo\" # why\n  to    = [1, 2]\n}\n"; err != nil || string(got) != want {
		t.Errorf("got %q, %v", got, err)
	}
	// Spacing out a date would hide that it is a subtraction.
	for _, source := range []string{"a = {", "a = 2030-12", "a = \"\xff\""} {
		_, err := Format("a.hcl", []byte(source))
		diagnosticsOf(t, err)
	}
}

func TestFilesAsSaved(t *testing.T) {
	clean := read(t, "../examples/card.hcl")
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	wide := func(order binary.AppendByteOrder, text string) string {
		var out []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			out = order.AppendUint16(out, unit)
		}
		return string(out)
	}
	want := mustCompile(t, clean)
	write(t, "gateway-ca.pem", "\ufeff"+strings.ReplaceAll(read(t, "gateway-ca.pem"), "\n", "\r\n"))
	for i, variant := range []string{"\ufeff" + clean, crlf, strings.TrimSpace(clean), strings.ReplaceAll(clean, "\n", " \t\n"), wide(binary.LittleEndian, "\ufeff"+crlf), wide(binary.BigEndian, clean)} {
		write(t, "main.hcl", variant)
		if got, err := compileAt(".", Options{}); err != nil || !reflect.DeepEqual(got[0], want) {
			t.Errorf("variant %d differs: %v", i, err)
		}
	}
}

func TestEveryAttribute(t *testing.T) {
	workIn(t, map[string]string{"sub/.hidden.hcl": "{", "sub/notes.txt": "{", "sub/raw": "\xff\r\n", "sub/a.hcl": inCapsule(`
		name            = "other"
		host_selector   = { zone = "a", rack = 7 }
		may_move_to     = ["west", "west"]
		memory          = "1GiB"
		target          = "nanos"
		egress          = ["[::1]:443"]
		expires         = "2030-01-31"
		accept_process  = true
		host_statements = ["tpm.say"]
		from_export     = "${path.module}/old.age"
		time_source {
			url       = "https://time.example"
			ca        = file("../gateway-ca.pem")
			max_delay = "1.5s"
		}`), "sub/b.hcl": inCapsule(`
		host = null
		data = { value = filebase64("raw") }
		crowd {
			key     = "0123456789abcdef\n"
			minimum = 3
		}`)})
	got, err := compileAt("sub", Options{})
	if err != nil {
		t.Fatal(err)
	}
	want := Capsule{
		Name: "other", Owner: "alice", Image: "test", Dir: "sub", Target: TargetNanos, MemoryMiB: 1024,
		HostSelector: map[string]string{"zone": "a", "rack": "7"}, egress: []string{"[::1]:443"},
		HostStatements: []string{filepath.Join("sub", "tpm.say")}, FromExport: filepath.Join("sub", "old.age"),
	}
	if !reflect.DeepEqual(got[0].Capsule, want) {
		t.Errorf("got %+v", got[0].Capsule)
	}
	settings := wire.Settings{Declaration: wire.Declaration{
		Policy: fmt.Sprintf("%s says CanHost(%s).\n", keyOf("alice"), keyOf("west")), Egress: want.egress,
		Expires: time.Date(2030, 2, 1, 0, 0, 0, 0, time.UTC).Unix(), AcceptProcess: true,
		TimeSource: &wire.TimeSource{Address: "time.example:443", CA: read(t, "gateway-ca.pem"), MaxDelayMillis: 1500},
	}}
	if !reflect.DeepEqual(got[0].Settings, settings) {
		t.Errorf("got %+v", got[0].Settings)
	}
	second := got[1]
	if crowd := second.Settings.Declaration.Crowd; string(crowd.Key) != "0123456789abcdef" || crowd.Minimum != 3 ||
		second.Host != defaultHost || second.MemoryMiB != 32 || second.Target != TargetNative || string(second.Settings.Data) != `{"value":"/w0K"}` {
		t.Errorf("got %+v", second)
	}
}

func TestData(t *testing.T) {
	for written, want := range map[string]string{
		`4111111111111111111`:                                  `4111111111111111111`,
		strings.Repeat("9", 100):                               strings.Repeat("9", 100),
		`[999999999999.999999, 0.1 + 0.2]`:                     `[999999999999.999999,0.3]`,
		`[1e21, -0.000001, 0, -0, 19.99 * 3]`:                  `[1000000000000000000000,-0.000001,0,0,59.97]`,
		`jsondecode("[12345678901234567891]")`:                 `[12345678901234567891]`,
		`{ b = "<\"é\n", a = null, c = [true] }`:               `{"a":null,"b":"<\"é\n","c":[true]}`,
		`sensitive(toset(["b", "a"]))`:                         `["a","b"]`,
		`[env("UNSET", "x"), try(env("NO"), 1)]`:               `["x",1]`,
		`[length("hé"), length({ a = 1 })]`:                    `[2,1]`,
		`replace("a1b22", "/[0-9]+/", "-")`:                    `"a-b-"`,
		`[anytrue([]), alltrue([true, false])]`:                `[false,false]`,
		`base64decode(base64encode("é"))`:                      `"é"`,
		`[fileexists("east.pub"), fileexists("x")]`:            `[true,false]`,
		`[coalesce("", null, "a"), lookup({ a = 1 }, "b", 2)]`: `["a",2]`,
	} {
		if got := mustCompile(t, inCapsule("data = { value = "+written+" }")).Settings.Data; string(got) != `{"value":`+want+`}` {
			t.Errorf("%s gave %s", written, got)
		}
	}
}

func TestVariablePrecedence(t *testing.T) {
	source := inCapsule("data = { value = [var.a, var.b, var.c, var.d, var.e] }") + "variable \"e\" { type = list(number) }\n"
	for _, name := range []string{"a", "b", "c", "d"} {
		source += fmt.Sprintf("variable %q { default = \"default\" }\n", name)
	}
	workIn(t, map[string]string{"main.hcl": source, "one.vars": "c = \"one\"\nd = \"one\"", "two.json": `{"c": "${two}"}`})
	got, err := compileAt(".", Options{
		lookupEnv: environment("CAPSULE_VAR_b=env", "CAPSULE_VAR_c=env"),
		VarFiles:  []string{"one.vars", "two.json"}, Vars: []string{"d=x", "d=007=", "e=[1, 2.5]"},
	})
	if err != nil || string(got[0].Settings.Data) != `{"value":["default","env","${two}","007=",[1,2.5]]}` {
		t.Fatalf("got %v, %v", got, err)
	}
}

func TestNamesOnly(t *testing.T) {
	workIn(t, map[string]string{"main.hcl": `variable "card" {}` + "\n" + inCapsule(`data = { value = [var.card, env("UNSET"), file("gone")] }`)})
	config, err := Load(".", Options{NamesOnly: true, lookupEnv: environment()})
	if err != nil || config.Capsules[0].Name != "c" {
		t.Fatal(err)
	}
	if _, err := config.Compile(testResolver()); len(diagnosticsOf(t, err)) != 3 {
		t.Errorf("got %v", err)
	}
	for _, body := range []string{`name = env("UNSET")`, `host = env("UNSET")`, `for_each = [env("UNSET")]`} {
		write(t, "main.hcl", inCapsule(body))
		_, err = Load(".", Options{NamesOnly: true, lookupEnv: environment()})
		diagnosticsOf(t, err)
	}
}

func TestRulesKeepTheirOrder(t *testing.T) {
	c := mustCompile(t, inCapsule(`
		allow "Run" { to = ["j.doe", "*"] }
		policy = "alice says CanInvoke(Status, shop)."
		allow "Snapshot" { to = ["`+keyOf("x").String()+`"] }`))
	want := []string{
		"alice says CanHost(local).", "alice says CanInvoke(Run, j.doe).", "alice says CanInvoke(Run, $_anyone).",
		"alice says CanInvoke(Status, shop).", "alice says CanInvoke(Snapshot, " + keyOf("x").String() + ").",
	}
	if !slices.Equal(c.Statements, want) || !strings.Contains(c.Settings.Declaration.Policy, keyOf("j.doe").String()) {
		t.Errorf("got %q", c.Statements)
	}
}

func TestSpending(t *testing.T) {
	c := mustCompile(t, inCapsule(`policy = <<-EOT
		alice says CanInvoke(Do, shop, $a, $n, ") state fake = 1 spend 1") state big = 100 spend $a state few = 9 spend 2 per day.
		alice says CanInvoke(Do, shop, $a) state big = 100 spend $a.
		alice says CanInvoke(Do, shop, $a, $n) state extra = 5 spend $n per week.
		alice says CanInvoke(Do, $who) state few = 9 spend 2 per day.
		alice says CanInvoke(Do, broker) state big = 100 spend 1.
		alice says CanInvoke(Do, broker) state big = 100 spend 0.
		EOT`))
	want := []string{
		"shop: Do, at most 100 of amount in all (budget big), plus 5 of count per week (budget extra)",
		"any key: Do, at most 4 calls per day (budget few)", "broker: Do, with no budget",
	}
	if got := fmt.Sprint(c.Spending); got != fmt.Sprint(want) {
		t.Error(got)
	}
}

func TestResolverFailureKeepsItsCode(t *testing.T) {
	workIn(t, map[string]string{"main.hcl": inCapsule("")})
	config, _ := Load(".", Options{})
	resolver := testResolver()
	resolver.Manifest = func(Capsule) (wire.Manifest, error) {
		return wire.Manifest{}, wire.Errorf(wire.Untrusted, "wrong digest")
	}
	if _, err := config.Compile(resolver); wire.CodeOf(err) != wire.Untrusted {
		t.Errorf("got %v", err)
	}
	if _, err := config.Compile(testResolver()); err != nil {
		t.Errorf("a second Compile gave %v", err)
	}
}

func BenchmarkForEach(b *testing.B) {
	for _, count := range []int{100, 10000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			source := fmt.Sprintf("locals {\nall = { for p in setproduct(range(100), range(%d)) : \"c${p[0]}-${p[1]}\" => p[0] }\n}\n", count/100) +
				inCapsule("for_each = local.all\nname = each.key\ndata = { value = local.all[each.key] }\nallow \"Do\" {\nto = [\"shop\"]\nwhen = amount < each.value\n}")
			for b.Loop() {
				if _, err := compileBytes([]byte(source)); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
