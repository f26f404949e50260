package policies_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	. "capsule.example/capsule/policies"
)

var (
	thisCapsule, otherCapsule = [16]byte{1}, [16]byte{2}
	fixtureScope              = Scope{Expires: at("2030-01-01"), Capsules: [][16]byte{thisCapsule}}
)

const fixtureStatement = "amazon says CanInvoke(Charge, partner, $a) if $a < 10."

func resolved(t testing.TB, text string) []Statement { return must(Resolve(parse(t, text), anyName)) }

func signedFixture() []byte { return must(os.ReadFile("testdata/statement-v1.txt")) }

func TestSignedFixture(t *testing.T) {
	statement := resolved(t, fixtureStatement)[0]
	file := must(Sign(privateKey("amazon"), statement, fixtureScope))
	if !bytes.Equal(file, signedFixture()) {
		t.Fatalf("the format changed:\n%s", file)
	}
	mailed := "\ufeff\r\n" + strings.ReplaceAll(string(file), "\n", " \r\n\r\n  ")
	signed := must(Inspect([]byte(mailed)))
	if signed.Statement.String() != statement.String() || !reflect.DeepEqual(signed.Scope, fixtureScope) ||
		signed.ID != must(Verify(file, thisCapsule)).ID() {
		t.Errorf("got %+v", signed)
	}
	if must(Inspect(must(Sign(privateKey("amazon"), statement, Scope{AnyCapsule: true})))).ID == signed.ID {
		t.Error("the id does not cover the scope")
	}
}

func TestPresentedStatement(t *testing.T) {
	policy := must(Compile(principal("alice"), resolved(t, paper())))
	presented := []*Presented{must(Verify(signedFixture(), thisCapsule))}
	const expired = "a presented statement expired at 2030-01-01T12:00:00Z"
	for _, c := range []struct {
		caller, amount string
		now            time.Time
		want           string
	}{
		{"partner", "5", fixtureScope.Expires.Add(-1), "allowed partners=5"},
		{"partner", "5", fixtureScope.Expires, expired},
		{"partner", "5", time.Time{}, expired},
		{"partner", "10", at("2029-01-01"), "the condition $a < 10 does not hold"},
		{"thief", "5", at("2029-01-01"), noRule},
	} {
		fact := Fact{Name: "CanInvoke", Args: []Value{NameValue("Charge"), principal(c.caller), NumberValue(number(c.amount))}}
		d := must(policy.Decide(Request{Fact: fact, Now: c.now, Presented: presented}))
		if outcome(d) != c.want || d.UsedTime != (c.caller == "partner") {
			t.Errorf("%+v: got %+v", c, d)
		}
	}
	if _, err := Verify(signedFixture(), otherCapsule); !errors.Is(err, ErrScope) {
		t.Errorf("on another capsule: %v", err)
	}
}

func TestEveryByteIsSigned(t *testing.T) {
	block, _ := pem.Decode(signedFixture())
	for i := range block.Bytes {
		block.Bytes[i] ^= 1
		if _, err := Inspect(pem.EncodeToMemory(block)); err == nil {
			t.Errorf("byte %d can be changed", i)
		}
		block.Bytes[i] ^= 1
	}
	if _, err := Inspect(make([]byte, MaxSignedBytes+1)); !errors.Is(err, ErrLimit) {
		t.Errorf("an oversized file gave %v", err)
	}
}

// forge signs any body, as a speaker with a tool of her own could.
func forge(signer string, body map[int]any) []byte {
	content := append([]byte{1}, must(cbor.Marshal(body))...)
	signature := ed25519.Sign(privateKey(signer), append([]byte("capsule policy statement\x00"), content...))
	return pem.EncodeToMemory(&pem.Block{Type: "CAPSULE STATEMENT", Bytes: append(content, signature...)})
}

func TestRefusedStatements(t *testing.T) {
	bob, eve := principal("bob").String(), principal("eve").String()
	if _, err := Verify(forge("bob", map[int]any{1: bob + " says HasTPM(" + eve + ")."}), thisCapsule); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]string{
		eve + " says P(1).":                             "sign",
		bob + " says P(alice).":                         "unknown principal",
		bob + " says P(1) state a = 1 spend 1.":         "budgets belong",
		bob + " says CanInvoke(M, $c).":                 "which capsules",
		bob + " says " + eve + " can say CanInvoke(M).": "which capsules",
	} {
		_, signErr := Sign(privateKey("bob"), parse(t, text)[0], Scope{})
		_, verifyErr := Verify(forge("bob", map[int]any{1: text}), thisCapsule)
		for _, err := range []error{signErr, verifyErr} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v", text, err)
			}
		}
	}
	for name, body := range map[string]map[int]any{
		"a name as speaker": {1: "bob says P(1)."},
		"two statements":    {1: bob + " says P(1). " + eve + " says P(1)."},
		"no statement":      {1: ""},
		"a short id":        {1: bob + " says P(1).", 3: [][]byte{{1}}},
		"an unknown field":  {1: bob + " says P(1).", 9: true},
	} {
		if _, err := Verify(forge("bob", body), thisCapsule); err == nil {
			t.Errorf("accepted %s", name)
		}
	}
}

func FuzzInspect(f *testing.F) {
	original := must(Inspect(signedFixture()))
	block, _ := pem.Decode(signedFixture())
	f.Add(signedFixture())
	f.Add(block.Bytes)
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, file := range [][]byte{data, pem.EncodeToMemory(&pem.Block{Type: block.Type, Bytes: data})} {
			if signed, err := Inspect(file); err == nil && signed.ID != original.ID {
				t.Fatalf("forged: %+v", signed)
			}
		}
	})
}
