package policies_test

import (
	"runtime"
	"strings"
	"testing"

	. "capsule.example/capsule/policies"
)

func BenchmarkDecide(b *testing.B) {
	policy := compile(b, paper()+`amazon says CanInvoke(Charge, partner). amazon says OwnsMachine(amazon, m). ca says HasTPM(m).`)
	for _, c := range [][2]string{
		{"plain", "CanInvoke(Charge, amazon, 5)"},
		{"budget", "CanInvoke(Charge, doubleclick, 5)"},
		{"delegated", "CanInvoke(Charge, partner, 5)"},
		{"hosting", "CanHost(m)"},
	} {
		request := query("alice says " + c[1])
		request.Ledger = &Ledger{}
		b.Run(c[0], func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if !must(policy.Decide(request)).Allowed {
					b.Fatal("denied")
				}
			}
		})
	}
}

// BenchmarkLargestPolicy reports the heap that a policy at the limits keeps.
func BenchmarkLargestPolicy(b *testing.B) {
	text := repeat(MaxStatements, "alice says P%d(x%d) if Q(x), Q(x), 1 < 2.")
	text += strings.Repeat(" ", MaxSourceBytes-len(text))
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc) / (1 << 20)
	}
	var policy *Policy
	before := heap()
	b.ReportAllocs()
	for b.Loop() {
		policy = compile(b, text)
	}
	b.ReportMetric(heap()-before, "MiB-kept")
	runtime.KeepAlive(policy)
	runtime.KeepAlive(text)
}
