package ads

import (
	"bufio"
	cryptorand "crypto/rand"
	"encoding/binary"
	"io"
	"math/rand/v2"
)

// secureRandom draws every bit from crypto/rand. Its Int64N has no bias.
func secureRandom() *rand.Rand { return rand.New(source{bufio.NewReader(cryptorand.Reader)}) }

type source struct{ io.Reader }

func (s source) Uint64() uint64 {
	var bytes [8]byte
	if _, err := io.ReadFull(s, bytes[:]); err != nil {
		panic(err)
	}
	return binary.BigEndian.Uint64(bytes[:])
}

// discreteLaplace returns x with a probability proportional to exp(-|x|·s/t),
// in whole numbers alone. It is Algorithm 2 of Canonne, Kamath and Steinke, "The
// Discrete Gaussian for Differential Privacy" (2020). With t below 2^41, an
// overflow takes millions of successes in a row at odds of 1/e.
func discreteLaplace(random *rand.Rand, t, s int64) int64 {
	for {
		x := random.Int64N(t)
		if !bernoulliExp(random, x, t) {
			continue
		}
		for bernoulliExp(random, 1, 1) {
			x += t
		}
		switch magnitude, negative := x/s, random.Int64N(2) == 1; {
		case !negative:
			return magnitude
		case magnitude != 0: // Zero would otherwise come up twice as often.
			return -magnitude
		}
	}
}

// bernoulliExp is true with probability exp(-n/d), for n ≤ d (their Algorithm 1).
func bernoulliExp(random *rand.Rand, n, d int64) bool {
	k := int64(1)
	for random.Int64N(d*k) < n {
		k++
	}
	return k%2 == 1
}
