package ads

import (
	"math"
	"math/rand/v2"
	"testing"
)

// Pearson's test against the exact distribution, in bins of half the scale or
// of single values.
func TestDiscreteLaplaceDistribution(t *testing.T) {
	const samples, reach = 200_000, 8
	for _, scale := range [][2]int64{{1, 1}, {7, 3}, {2e12, 1e5}, {2e12, 1}} {
		random := rand.New(rand.NewPCG(1, uint64(scale[1])))
		rate, width := float64(scale[1])/float64(scale[0]), max(1, scale[0]/scale[1]/2)
		// atLeast is P(X ≥ x), for x ≥ 0.
		atLeast := func(x int64) float64 { return math.Exp(-rate*float64(x)) / (1 + math.Exp(-rate)) }
		var counts [2][reach + 1]float64
		for range samples {
			if x := discreteLaplace(random, scale[0], scale[1]); x >= 0 {
				counts[0][min(x/width, reach)]++
			} else {
				counts[1][min((-x-1)/width, reach)]++
			}
		}
		chiSquared := 0.0
		for start, side := range counts {
			for bin, count := range side {
				from := int64(start) + int64(bin)*width
				p := atLeast(from)
				if bin < reach {
					p -= atLeast(from + width)
				}
				excess := count - p*samples
				chiSquared += excess * excess / (p * samples)
			}
		}
		// With 17 degrees of freedom, 40.8 is passed one time in a thousand.
		if chiSquared > 40.8 {
			t.Errorf("scale %d/%d: χ² is %.1f", scale[0], scale[1], chiSquared)
		}
	}
}
