package policies_test

import (
	"os"
	"strings"
	"testing"

	. "capsule.example/capsule/policies"
)

// TestManual runs docs/policy.md. A "policy" block starts a policy with an empty
// ledger. In a "decisions" block each "? query" is followed by its outcome, and
// each "?? query" by its proof or by what is missing.
func TestManual(t *testing.T) {
	var policy *Policy
	var ledger *Ledger
	asked := 0
	for block := range strings.SplitSeq(string(must(os.ReadFile("../docs/policy.md"))), "```") {
		switch language, body, _ := strings.Cut(block, "\n"); language {
		case "policy":
			policy, ledger = must(Compile(alice, must(Parse("a.policy", []byte(body))))), &Ledger{}
		case "decisions":
			for _, example := range strings.Split("\n"+body, "\n?")[1:] {
				question, want, _ := strings.Cut(example, "\n")
				question, explain := strings.CutPrefix(question, "?")
				request := query(question)
				request.Ledger, request.Explain = ledger, explain
				d := must(policy.Decide(request))
				ledger.Spend(d.Charges, request.Now)
				got := outcome(d)
				if explain {
					got = d.Proof.String() + strings.Join(d.Missing, "\n")
				}
				if asked++; got != strings.TrimSpace(want) {
					t.Errorf("%s gave:\n%s", question, got)
				}
			}
		}
	}
	if asked < 10 {
		t.Errorf("found only %d examples", asked)
	}
}
