package hcl

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// Every secret in these tests holds one of the marks.
var marks = []string{"zqx", "7391"}

func checkDiscreet(t *testing.T, source string, err error) {
	t.Helper()
	encoded, _ := json.Marshal(err)
	for _, mark := range marks {
		if strings.Contains(fmt.Sprint(err)+string(encoded), mark) {
			t.Fatalf("a secret leaked from\n%s\ninto\n%v", source, err)
		}
	}
}

func TestErrorsHoldNoSecret(t *testing.T) {
	const (
		sensitiveVariable = "variable \"s\" {\nsensitive = true\ndefault = \"zqx\"\n"
		feeding           = "locals {\na = \"zqx\"\nb = local.a\n}\n"
	)
	workIn(t, map[string]string{"secret.txt": "zqx"})
	for _, source := range []string{
		inCapsule(`data = { value = zqx }`),
		inCapsule(`data = { value = zqx() }`),
		inCapsule(`data = { value = var.zqx }`),
		inCapsule(`data = { zqx = 1 }`),
		inCapsule(`data = { value = 07391 }`),
		inCapsule(`data = { value = tonumber("zqx") }`),
		inCapsule(`data = { value = { a = 1 }.zqx }`),
		inCapsule(`data = { value = { for k in ["zqx", "zqx"] : k => 1 } }`),
		inCapsule(`data = { value = "a%{zqx}" }`),
		inCapsule(`data = { value = a.7391.1 }`),
		inCapsule(`data = { value = env("7391") }`),
		inCapsule(`data = { value = file("7391 7391") }`),
		inCapsule(`data = { value = file(env("SECRET")) }`),
		inCapsule(`data = { value = env(local.b) }`) + feeding,
		inCapsule(`data { value = "zqx" }`),
		inCapsule(`dta = { value = "zqx" }`),
		inCapsule(`memory = 0 # zqx`),
		inCapsule(`memory = tonumber(env("SECRET"))`),
		inCapsule(`host = file("secret.txt")`),
		inCapsule(`crowd { key = "zqx" }`),
		inCapsule("data = { value = local.b }\nhost = local.a") + feeding,
		inCapsule("dta = local.b\nhost = local.a") + feeding,
		inCapsule("datum { x = local.b }\nhost = local.a") + feeding,
		inCapsule("data = { value = local.b }\npolicy = \"alice ${local.a}\"") + feeding,
		inCapsule("for_each = { a = \"zqx\" }\ndata = { value = each.value }\nhost = each.value"),
		inCapsule("for_each = [\"zqx\", 1]\ndata = { value = each.key }"),
		strings.Replace(inCapsule("data = { value = local.b }"), `"test"`, "local.a", 1) + feeding,
		`capsule "c" { data = { value = "zqx" } }`,
		`locals { unused = tonumber("zqx") }`,
		`principal "p" { key = "zqx" }`,
		`variable "v" { default = zqx }`,
		"variable \"v\" {\ntype = map(number)\ndefault = { zqx = \"zqx\" }\n}",
		sensitiveVariable + "validation {\ncondition = var.s != \"zqx\"\nerror_message = \"Not ${var.s}.\"\n}\n}",
		sensitiveVariable + "}\n" + inCapsule(`host = nonsensitive(var.s)`),
	} {
		write(t, "main.hcl", source)
		_, err := compileAt(".", Options{lookupEnv: environment("SECRET=zqx")})
		diagnosticsOf(t, err)
		checkDiscreet(t, source, err)
	}
}

func TestGivenValuesStaySecret(t *testing.T) {
	workIn(t, map[string]string{"main.hcl": "variable \"h\" { default = \"local\" }\nvariable \"n\" {\ntype = number\ndefault = 1\n}\n" + inCapsule("host = var.h")})
	for name, contents := range map[string][]string{
		"x.vars": {`h = "zqx"`, `h = zqx`, `n = "zqx"`, `zqx = 1`, `h = "zqx`, `zqx {}`, "zqx = 1\nzqx = 2", `n = 07391`, `h = "%{zqx}"`},
		"x.json": {`{"h": zqx}`, `{"n": "zqx"}`, `{"zqx": 1, "zqx": 1}`},
	} {
		for _, content := range contents {
			write(t, name, content)
			_, err := compileAt(".", Options{VarFiles: []string{name}})
			diagnosticsOf(t, err)
			checkDiscreet(t, content, err)
		}
	}
	for _, pair := range []string{"zqx", "n=zqx", "n=07391", "n=7391 7391", `n="zqx"`} {
		_, err := compileAt(".", Options{Vars: []string{pair}})
		diagnosticsOf(t, err)
		checkDiscreet(t, pair, err)
	}
}

func TestALayersComplaintIsScrubbed(t *testing.T) {
	workIn(t, map[string]string{"main.hcl": inCapsule(`data = { value = ["a\"zqx", 7391] }`)})
	config, _ := Load(".", Options{})
	for _, code := range []wire.Code{wire.Invalid, wire.Limit} {
		resolver := testResolver()
		resolver.CheckData = func(_ Capsule, data []byte) error { return wire.Errorf(code, "bad: %s", data).WithHint("not %s", data) }
		_, err := config.Compile(resolver)
		if wire.CodeOf(err) != code {
			t.Errorf("got %v", err)
		}
		checkDiscreet(t, "", err)
	}
}

const secretive = `variable "pin" {
  sensitive = true
  default   = 7391
}
locals {
  name = "zqx zqx"
}
capsule "c" {
  image = "test" # zqx
  owner = "alice"
  data = {
    label = "zqx"
    value = {
      to   = "zqx"
      name = local.name
      host = [var.pin, 7391]
      url  = <<-EOT
        host = zqx
      EOT
    }
  }
  crowd {
    minimum = 2
    key     = "zqx-zqx-zqx-zqx-zqx"
  }
  allow "Do" {
    to = ["shop"]
  }
}
`

// TestNoSlipRevealsASecret makes every slip of one character or one line.
func TestNoSlipRevealsASecret(t *testing.T) {
	if _, err := compileBytes([]byte(secretive)); err != nil {
		t.Fatal(err)
	}
	try := func(source string) {
		_, err := compileBytes([]byte(source))
		checkDiscreet(t, source, err)
	}
	for i := range len(secretive) {
		if secretive[i] != '#' {
			try(secretive[:i] + secretive[i+1:])
		}
		try(secretive[:i])
		if i > 0 && secretive[i-1] == ' ' && secretive[i] == ' ' {
			continue
		}
		for _, slip := range []string{`"`, "{", "}", "\n", "\\", "${", "/*", "=", "("} {
			if line := secretive[strings.LastIndex(secretive[:i], "\n")+1 : i]; !strings.Contains(line, "#") {
				try(secretive[:i] + slip + secretive[i:])
			}
		}
	}
	lines := strings.SplitAfter(secretive, "\n")
	for i := range lines {
		try(strings.Join(lines[:i], "") + strings.Join(lines[i+1:], ""))
	}
}

func TestSyntaxErrorsShowPublicLines(t *testing.T) {
	_, err := compileText(t, strings.Replace(secretive, `["shop"]`, `["shop" "broker"]`, 1))
	if got := diagnosticsOf(t, err)[0].Snippet; got != `    to = ["shop" "broker"]` {
		t.Errorf("got %q", got)
	}
}
