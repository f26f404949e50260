package policies_test

import (
	"bytes"
	"crypto/ed25519"
	"strings"
	"testing"
	"time"

	. "capsule.example/capsule/policies"
)

var alice = NameValue("alice")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func number(text string) Number { return must(ParseNumber(text)) }

func at(text string) time.Time {
	if len(text) == len(time.DateOnly) {
		text += "T12:00:00Z"
	}
	return must(time.Parse(time.RFC3339Nano, text))
}

func parse(t testing.TB, text string) []Statement {
	t.Helper()
	statements, err := Parse("test.policy", []byte(text))
	if err != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	return statements
}

// compile returns alice's policy, with names left as they are.
func compile(t testing.TB, text string) *Policy {
	t.Helper()
	return must(Compile(alice, parse(t, text)))
}

func query(text string) Request {
	speaker, fact, err := ParseQuery(text)
	if err != nil {
		panic(err)
	}
	return Request{Speaker: speaker, Fact: fact, Now: at("2010-01-15")}
}

func call(method, caller string, args ...Value) Request {
	args = append([]Value{NameValue(method), NameValue(caller)}, args...)
	return Request{Fact: Fact{Name: "CanInvoke", Args: args}, Now: at("2010-01-15")}
}

// outcome is "allowed" and the charges, or the reason for the denial.
func outcome(d Decision) string {
	if !d.Allowed {
		return d.Reason
	}
	parts := []string{"allowed"}
	for _, c := range d.Charges {
		parts = append(parts, c.Budget+"="+c.Amount.String())
	}
	return strings.Join(parts, " ")
}

const noRule = "no rule allows this request"

// play asks alice's policy each fact in turn, spending what is allowed.
func play(t *testing.T, policy *Policy, factsAndOutcomes ...string) {
	t.Helper()
	var ledger Ledger
	for i := 0; i < len(factsAndOutcomes); i += 2 {
		request := query("alice says " + factsAndOutcomes[i])
		request.Ledger = &ledger
		d := must(policy.Decide(request))
		if got, want := outcome(d), factsAndOutcomes[i+1]; got != want {
			t.Errorf("step %d, %s: got %q, want %q", i/2+1, factsAndOutcomes[i], got, want)
		}
		ledger.Spend(d.Charges, request.Now)
	}
}

func privateKey(name string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte(name), ed25519.SeedSize)[:ed25519.SeedSize])
}

func anyName(name string) (Key, bool) { return KeyOf(privateKey(name)), true }

func principal(name string) Value { return KeyValue(KeyOf(privateKey(name))) }
