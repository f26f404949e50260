package hub

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// A wake is wasted if the guest sleeps again without having allowed a call.
// These are the wakes that an address or a key may waste, on one capsule and on
// all. A key gets far fewer, so that one denied service cannot use up what the
// keys at its address have together.
const (
	wastedPerCapsule, capsuleRefill       = 8, 5 * time.Minute
	wastedPerSource, sourceRefill         = 64, 30 * time.Second
	wastedPerKeyCapsule, keyCapsuleRefill = 2, 30 * time.Minute
	wastedPerKey, keyRefill               = 8, 5 * time.Minute

	// maxWakeEntries bounds each map of a wakeLimiter.
	maxWakeEntries = 1 << 14
)

// waker is whom a wake counts against. It is zero where there is no limit: for
// the hub's own work, a capsule's manager and the operators.
type waker struct {
	// source is zero for an installer's key, since nobody can make more of those.
	source netip.Prefix
	// key is set if the caller has proved one.
	key *wire.Key
}

func (w waker) limited() bool { return w != waker{} }

// identifyWaker takes a request that is forged, stale or for another capsule as none.
func (h *Hub) identifyWaker(ctx context.Context, source netip.Prefix, record instance, signed *wire.Signed[hubapi.WakeRequest]) (waker, error) {
	anonymous := waker{source: source}
	if signed == nil {
		return anonymous, nil
	}
	request, err := signed.Unverified()
	fresh := err == nil && request.Capsule == record.Ref && h.wakes.challenged(record.ID, request.Challenge)
	if !fresh {
		return anonymous, nil
	}
	if _, forged := signed.Open(request.Key); forged != nil {
		return anonymous, nil //nolint:nilerr // the address's limit answers it
	}
	if request.Key == record.manager() {
		return waker{}, nil
	}
	switch standing, err := h.config.Standing(ctx, request.Key); {
	case err != nil:
		return anonymous, errGaveUp
	case standing.Operator:
		return waker{}, nil
	case standing.Installer:
		return waker{key: &request.Key}, nil
	}
	return waker{source: source, key: &request.Key}, nil
}

// wakeLimiter limits wasted wakes.
type wakeLimiter struct {
	mu      sync.Mutex
	buckets map[wakeScope]*rate.Limiter
	// challenges is by instance. Each ends with the next boot, so an overheard
	// request can cause no wake but the one that its signer asked for.
	challenges map[wire.ID]wire.ID
}

// wakeScope names a bucket: that of a source or of a key, for one instance or,
// with a zero one, for all.
type wakeScope struct {
	source netip.Prefix
	// signed sets a source's wakes with a key apart from those without.
	signed   bool
	key      wire.Key
	instance wire.ID
}

type wakeLimit struct {
	wakeScope
	burst  int
	refill time.Duration
}

func (w waker) sourceLimits(instance wire.ID) []wakeLimit {
	if !w.source.IsValid() {
		return nil
	}
	return []wakeLimit{
		{wakeScope{source: w.source, signed: w.key != nil, instance: instance}, wastedPerCapsule, capsuleRefill},
		{wakeScope{source: w.source, signed: w.key != nil}, wastedPerSource, sourceRefill},
	}
}

func (w waker) keyLimits(instance wire.ID) []wakeLimit {
	if w.key == nil {
		return nil
	}
	return []wakeLimit{
		{wakeScope{key: *w.key, instance: instance}, wastedPerKeyCapsule, keyCapsuleRefill},
		{wakeScope{key: *w.key}, wastedPerKey, keyRefill},
	}
}

func newWakeLimiter() *wakeLimiter {
	return &wakeLimiter{buckets: map[wakeScope]*rate.Limiter{}, challenges: map[wire.ID]wire.ID{}}
}

// admit is asked just before a boot.
func (l *wakeLimiter) admit(by waker, instance wire.ID) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	var culprit string
	switch {
	case l.exhausted(by.keyLimits(instance)):
		culprit = "with your key"
	case l.exhausted(by.sourceLimits(instance)):
		culprit = "from your address"
	default:
		delete(l.challenges, instance)
		return nil
	}
	if _, found := l.challenges[instance]; !found {
		makeRoom(l.challenges)
		l.challenges[instance] = wire.NewID()
	}
	return &hubapi.WakeLimitError{
		Challenge: l.challenges[instance],
		Refusal: wire.Errorf(wire.Limit, "too many connections %s woke a capsule and made no allowed call", culprit).
			WithHint("wait a few minutes, or have its owner run `capsule start`"),
	}
}

func (l *wakeLimiter) challenged(instance, challenge wire.ID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	current, found := l.challenges[instance]
	return found && current == challenge
}

func (l *wakeLimiter) wasted(by waker, instance wire.ID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	limits := by.keyLimits(instance)
	// A key that woke many capsules at once must not put its neighbours in debt.
	if !l.exhausted(limits) {
		limits = append(limits, by.sourceLimits(instance)...)
	}
	for _, limit := range limits {
		if l.buckets[limit.wakeScope] == nil {
			makeRoom(l.buckets)
			l.buckets[limit.wakeScope] = rate.NewLimiter(rate.Every(limit.refill), limit.burst)
		}
		l.buckets[limit.wakeScope].Reserve()
	}
}

func (l *wakeLimiter) exhausted(limits []wakeLimit) bool {
	return slices.ContainsFunc(limits, func(limit wakeLimit) bool {
		bucket := l.buckets[limit.wakeScope]
		return bucket != nil && bucket.Tokens() < 1
	})
}

func makeRoom[K comparable, V any](entries map[K]V) {
	for key := range entries {
		if len(entries) < maxWakeEntries {
			return
		}
		delete(entries, key) // any one: map order is random
	}
}
