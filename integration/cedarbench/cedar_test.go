// Package cedarbench times policy decisions beside cedar-go. It is a module of
// its own so that Cedar is no dependency of capsule.
package cedarbench

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cedar-policy/cedar-go"

	"capsule.example/capsule/policies"
)

var sizes = []int{3, 1000}

// A decider answers one prepared request: may this caller charge this amount?
type decider func() bool

// callers has amazon last, where a search in order finds it latest.
func callers(rules int) []string {
	var names []string
	for i := range rules - 1 {
		names = append(names, fmt.Sprint("service", i))
	}
	return append(names, "amazon")
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func keyOf(name string) policies.Value { return policies.KeyValue(sha256.Sum256([]byte(name))) }

func capsuleDecider(rules int, caller string, amount int64) decider {
	var text strings.Builder
	for _, name := range callers(rules) {
		fmt.Fprintf(&text, "%s says CanInvoke(Charge, %s, $a) if $a < 100.\n", keyOf("alice"), keyOf(name))
	}
	policy := must(policies.Compile(keyOf("alice"), must(policies.Parse("bench", []byte(text.String())))))
	args := []policies.Value{policies.NameValue("Charge"), keyOf(caller), policies.NumberValue(must(policies.Int(amount)))}
	request := policies.Request{Fact: policies.Fact{Name: "CanInvoke", Args: args}, Now: time.Now()}
	return func() bool { return must(policy.Decide(request)).Allowed }
}

func cedarDecider(rules int, caller string, amount int64) decider {
	var text strings.Builder
	for _, name := range callers(rules) {
		fmt.Fprintf(&text, `permit (principal == Service::%q, action == Action::"Charge", resource) when { context.amount < 100 };`, name)
	}
	set := must(cedar.NewPolicySetFromBytes("bench", []byte(text.String())))
	entities := cedar.EntityMap{}
	request := cedar.Request{
		Principal: cedar.NewEntityUID("Service", cedar.String(caller)),
		Action:    cedar.NewEntityUID("Action", "Charge"),
		Resource:  cedar.NewEntityUID("Capsule", "card"),
		Context:   cedar.NewRecord(cedar.RecordMap{"amount": cedar.Long(amount)}),
	}
	return func() bool {
		decision, _ := cedar.Authorize(set, entities, request)
		return decision == cedar.Allow
	}
}

func TestEnginesAgree(t *testing.T) {
	for _, rules := range sizes {
		for _, caller := range []string{"amazon", "stranger"} {
			for _, amount := range []int64{99, 100} {
				want := caller == "amazon" && amount < 100
				if capsuleDecider(rules, caller, amount)() != want || cedarDecider(rules, caller, amount)() != want {
					t.Errorf("%d rules, %s charging %d: want %v from both", rules, caller, amount, want)
				}
			}
		}
	}
}

func median(times []time.Duration) float64 {
	slices.Sort(times)
	return float64(times[len(times)/2])
}

// BenchmarkDecide alternates the engines and reports medians of short batches,
// so that other load on the machine favours neither.
func BenchmarkDecide(b *testing.B) {
	const batch = 10
	for _, rules := range sizes {
		for _, amount := range []int64{50, 500} {
			want := amount < 100
			b.Run(fmt.Sprintf("rules=%d/allowed=%v", rules, want), func(b *testing.B) {
				engines := [...]decider{capsuleDecider(rules, "amazon", amount), cedarDecider(rules, "amazon", amount)}
				var batches [len(engines)][]time.Duration
				for b.Loop() {
					for i, decide := range engines {
						start := time.Now()
						for range batch {
							if decide() != want {
								b.Fatal("wrong decision")
							}
						}
						batches[i] = append(batches[i], time.Since(start))
					}
				}
				b.ReportMetric(0, "ns/op")
				ours, theirs := median(batches[0])/batch, median(batches[1])/batch
				b.ReportMetric(ours, "capsule-ns")
				b.ReportMetric(theirs, "cedar-ns")
				b.ReportMetric(theirs/ours, "times-faster")
				b.ReportMetric(testing.AllocsPerRun(batch, func() { engines[0]() }), "capsule-allocs")
			})
		}
	}
}
