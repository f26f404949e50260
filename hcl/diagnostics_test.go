package hcl

import (
	"encoding/json"
	"strings"
	"testing"
)

func budgeted(method, body string) string {
	return inCapsule("allow \"" + method + "\" {\nto = [\"shop\"]\nbudget \"b\" {\n" + body + "\n}\n}")
}

func inPolicy(statement string) string {
	return inCapsule("  policy = <<-EOT\n    # ${upper(\"a\\nb\") == \"\"}\n    alice says Known(shop).\n\n    " + statement + "\n  EOT")
}

// TestProblems expects exactly one problem of each source, at a given place.
func TestProblems(t *testing.T) {
	cases := []struct{ source, place, want string }{
		{inCapsule(`memroy = 3`), "4:1", `Did you mean "memory"?`},
		{inCapsule(`data { value = 1 }`), "4:1", `equals sign`},
		{inCapsule(`memory = "64MB"`), "4:10", `"64MiB"`},
		{inCapsule(`memory = "64MiB`), "4:16", `closing quote`},
		{inCapsule(`memory = 0.5`), "4:10", `whole number`},
		{inCapsule(`target = "nano"`), "4:10", `Did you mean "nanos"?`},
		{inCapsule(`egress = ["a:1", "https://b:2"]`), "4:18", `HOST:PORT`},
		{inCapsule(`egress = "a:1"`), "4:10", `list of string`},
		{inCapsule(`egress = [null]`), "4:10", `list of string`},
		{inCapsule(`expires = "31/12/2030"`), "4:11", `RFC 3339`},
		{inCapsule(`expires = "1970-01-01T00:00:00Z"`), "4:11", `RFC 3339`},
		{inCapsule(`name = "a/b"`), "4:8", `Invalid name`},
		{inCapsule(`host = "wets"`), "4:8", `Did you mean "west"?`},
		{inCapsule(`host = "twin"`), "4:8", `One name for two keys`},
		{inCapsule("host = \"west\"\nhost_selector = {}"), "5:1", `not both`},
		{inCapsule(`host_selector = {}`), "4:1", `No host is allowed`},
		{inCapsule(`for_each = ["a", "b"]`), "1:1", `name = each.key`},
		{inCapsule(`for_each = [1]`), "4:12", `Invalid for_each`},
		{inCapsule(`name = each.key`), "4:8", `without for_each`},
		{inCapsule(`name = var.nam`) + `variable "name" { default = "x" }`, "4:8", `Did you mean "name"?`},
		{inCapsule(`name = var.n`) + "variable \"n\" {\ndefault = \"x\"\nsensitive = true\n}", "4:8", `nonsensitive()`},
		{inCapsule(`name = var.n`) + `variable "n" {}`, "6:1", `CAPSULE_VAR_n`},
		{inCapsule(`name = uper("a")`), "4:8", `Did you mean "upper"?`},
		{inCapsule(`data = { value = env("NOT_SET") }`), "4:18", `NOT_SET is not set`},
		{inCapsule("for_each = [\"ann\", \"bob\"]\nname = each.key\nmemory = 0"), "6:10", `In the capsule ann and 1 more.`},
		{inCapsule("for_each = [\"ann\"]\nname = each.key\ndata = { value = env(\"CARD_${upper(each.key)}\") }"), "6:18", `CARD_ANN is not set`},
		{inCapsule(`data = { value = file("gone.pem") }`), "4:18", `gone.pem cannot be read`},
		{inCapsule(`data = { value = file(".") }`), "4:18", `not a regular file`},
		{inCapsule("data = {\nvaleu = 1\n}"), "5:1", `Did you mean "value"?`},
		{inCapsule(`data = { value = 0123 }`), "4:18", `leading zero`},
		{inCapsule(`data = { value = 4111-1111-1111-1111 }`), "4:18", `subtraction`},
		{inCapsule(`data = { value = 1e999999999 }`), "4:18", `too long`},
		{inCapsule(`data = { value = 1 / 3 }`), "4:1", `Inexact`},
		{inCapsule(`data = { label = 12.30 }`), "4:10", `in quotes`},
		{inCapsule(`data = { value = 1, value = 2 }`), "4:21", `Repeated key`},
		{inCapsule(`data = "x"`), "4:1", `is an object`},
		{inCapsule("data = " + strings.Repeat("[", 100000)), "4:507", `too deep`},
		{inCapsule("crowd {\nkey = \"short\"\nminimum = 2\n}"), "4:1", `at least 16 bytes`},
		{strings.Replace(inCapsule("crowd {\nkey = \"0123456789abcdef\"\nminimum = 2\n}"), "test", "echo", 1), "4:1", `does not merge`},
		{inCapsule("time_source {\nurl = \"http://a\"\nca = file(\"gateway-ca.pem\")\n}"), "5:7", `https://HOST`},
		{inCapsule("time_source {\nurl = \"https://a\"\nca = \"ca.pem\"\n}"), "6:6", `PEM`},
		{strings.Replace(inCapsule(`allow "X" { to = [] }`), "test", "nope", 1), "2:11", `no image "nope"`},
		{strings.Replace(inCapsule(""), `"alice"`, "null", 1), "3:11", `cannot be null`},
		{strings.Replace(inCapsule(`data = { entry = "LP >", exit = "LP > 1", quantity = 1, window = 2 }`), "test", "trading", 1), "4:1", `entry`},
		{strings.Replace(inCapsule(`data = { exit = "LP > 1", quantity = 1, window = 2 }`), "test", "trading", 1), "4:1", `needs the field entry`},
		{inCapsule("") + inCapsule(""), "6:1", `main.hcl:1`},
		{"locals {\na = local.b\nb = local.a\n}", "3:5", `local.a -> local.b -> local.a`},
		{"locals { a = 1 }\nlocals { a = 1 }", "2:10", `Duplicate local`},
		{"variable \"v\" {\ntype = number\ndefault = \"x\"\n}", "1:1", `type number`},
		{"variable \"v\" {\ndefault = 1\nvalidation {\ncondition = var.v > 1\nerror_message = \"Too few.\"\n}\n}", "4:13", `Too few.`},
		{`principal "p" { key = "x" }`, "1:23", `Invalid key`},
		{`principal "west" { key = file("ops.pub") }`, "1:1", `One name for two keys`},
		{`host "h" { address = "h" }`, "1:22", `HOST:PORT`},

		{inCapsule(`allow "do" { to = ["shop"] }`), "4:7", `Did you mean "Do"?`},
		{inCapsule(`allow "Do" { to = ["shop", "borker"] }`), "4:28", `Did you mean "broker"?`},
		{inCapsule(`allow "Do" { to = ["shop). alice says CanHost($m"] }`), "4:20", `Unknown principal`},
		{inCapsule(`allow "Mine" { to = ["shop"] }`), "4:7", `owner alone`},
		{inCapsule(`allow "Noisy" { to = ["shop"] }`), "4:1", `needs a budget`},
		{budgeted("Do", "limit = 1\nspend = \"amount\""), "8:9", `without quotes`},
		{budgeted("Do", "limit = 1\nspend = path"), "8:9", `numeric parameter`},
		{budgeted("Do", "limit = 1\nspend = -1"), "8:9", `positive`},
		{budgeted("Do", "limit = -1\nspend = 1"), "7:9", `negative`},
		{budgeted("Do", "limit = 0.0000001\nspend = 1"), "7:9", `6 after`},
		{budgeted("Do", "limit = 1\nspend = 1\nper = \"months\""), "9:7", `Did you mean "month"?`},
		{budgeted("Do", "limit = 1\nspend = 1\n}\n}\nallow \"Run\" {\nto = []\nbudget \"b\" {\nlimit = 2\nspend = 1"), "13:1", `same limit`},
		{allowing(`amuont < 1`), "6:8", `Did you mean "amount"?`},
		{allowing(`true || amuont < 1`), "6:16", `Unknown parameter`},
		{allowing(`amount * 2 < 1`), "6:8", `Cannot be translated`},
		{allowing(`urgent ? true : false`), "6:8", `Cannot be translated`},
		{allowing(`endswith(path, "a")`), "6:8", `Cannot be translated`},
		{allowing(`path == "${path}x"`), "6:16", `Cannot be translated`},
		{allowing(`amount < "100"`), "6:8", `number with a string`},
		{allowing(`urgent == "true"`), "6:8", `boolean with a string`},
		{allowing(`path < "a"`), "6:8", `Only numbers`},
		{allowing(`amount`), "6:8", `not a boolean`},
		{allowing(`"amount < 1"`), "6:8", `without quotes`},
		{allowing(`null`), "6:8", `true or false`},
		{allowing(`items[0] == 1`), "6:8", `cannot look into`},
		{allowing(`contains(items, 1)`), "6:17", `cannot look into`},
		{allowing(`contains(["a", 1], path)`), "6:23", `string with a number`},
		{allowing(`startswith(amount, "1")`), "6:19", `string is needed`},
		{allowing(`between(now, "2030-01-02", "2030-01-01")`), "6:8", `end after`},
		{allowing(`between(now, path, "2030-01-01")`), "6:21", `Invalid date`},
		{allowing(`between(amount, 1, 2)`), "6:8", `between(now`},
		{allowing(`now < 1`), "6:8", `between(now`},

		{inPolicy(`shop says Known(shop).`), "8:5", `Only the owner`},
		{inPolicy(`alice says CanInvoke(Doo, shop).`), "8:26", `Did you mean "Do"?`},
		{inPolicy(`alice says CanInvoke(Do, shpo).`), "8:30", `Did you mean "shop"?`},
		{inPolicy(`alice says CanInvoke(Do, twin).`), "8:30", `One name for two keys`},
		{inPolicy(`alice says CanInvoke(Run, shop, $x).`), "8:26", `CanInvoke(Run, caller)`},
		{inPolicy(`alice says CanInvoke(Do, shop, $a, $b, $c, $d, 1).`), "8:26", `cannot look into`},
		{inPolicy(`alice says shop can say CanInvoke(Mine, $x).`), "8:39", `owner alone`},
		{inPolicy(`alice says CanInvoke($any, shop).`), "8:5", `needs a budget`},
		{inPolicy(`alice says CanInvok(Do, shop).`), "8:5", `Did you mean "CanInvoke"?`},
		{inPolicy(`alice says Known("é") fi.`), "8:27", `unexpected "fi"`},
		{inPolicy(`alice says Known(shop)`), "8:26", `end of text`},
		{inPolicy(`alice says CanInvoke(Do, shop) state b = 1 spend 1 state b = 2 spend 1.`), "8:56", `declared differently`},
		{inCapsule(`policy = "\n\nalice says nothing."`), "4:33", `Invalid policy`},
		{inCapsule(`policy = file("east.pub")`), "4:10", `of the policy text`},
	}
	workIn(t, nil)
	for _, c := range cases {
		write(t, "main.hcl", c.source)
		_, err := compileAt(".", Options{})
		if err == nil || !strings.HasPrefix(err.Error(), "main.hcl:"+c.place+": ") || !strings.Contains(strings.ToLower(err.Error()), strings.ToLower(c.want)) {
			t.Errorf("%.300s\ngot %v\nwant one problem at %s with %s", c.source, err, c.place, c.want)
		}
	}
}

func TestProblemsOfBothStepsComeTogether(t *testing.T) {
	_, err := compileText(t, inCapsule("memory = 0\ndata = { valeu = env(\"UNSET\") }\nhost = \"\\u001b[2J\"\nallow \"X\" { to = [\"nobody\"] } # \x1b"))
	encoded, _ := json.Marshal(diagnosticsOf(t, err))
	var decoded []struct {
		File, Summary, Snippet string
		Line                   int
	}
	if json.Unmarshal(encoded, &decoded) != nil || len(decoded) != 6 || decoded[0].Line != 4 || decoded[0].Snippet != "memory = 0" || strings.Contains(err.Error(), "\x1b") {
		t.Errorf("got %s", encoded)
	}
}

func TestMissingDeclarations(t *testing.T) {
	workIn(t, map[string]string{"sub/empty.hcl": ""})
	for _, path := range []string{".", "gone.hcl", "sub"} {
		_, err := Load(path, Options{})
		diagnosticsOf(t, err)
	}
}
