package base

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const (
	// readingLife is how long the guest counts on from a time source's answer.
	readingLife = time.Minute
	// retryInterval keeps a time source that is down from holding up every call.
	retryInterval = time.Second
	// connectTimeout is the time for a connection and a handshake.
	connectTimeout = 10 * time.Second
	maxHeaderBytes = 16 << 10
	// httpDate is the IMF-fixdate of RFC 9110, section 5.6.7.
	httpDate = "Mon, 02 Jan 2006 15:04:05 GMT"
)

// moment is the time of an operation.
type moment struct {
	time.Time
	// distrust says why Time is only the hypervisor's guess. It then dates the
	// owner's own operations, and decides nothing.
	distrust error
	// known has certainly come. It is Time, unless that is distrusted.
	known time.Time
}

func trusted(now time.Time) moment { return moment{Time: now.UTC(), known: now.UTC()} }

// guessed is never before what is known.
func guessed(guess, known time.Time, distrust error) moment {
	return moment{later(guess, known).UTC(), distrust, known.UTC()}
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// floor is what m adds to the time that never runs backwards.
func (m moment) floor() int64 { return m.known.UnixMilli() }

// clock is time that never runs backwards.
type clock struct {
	hypervisor func() time.Time
	dial       func(ctx context.Context, address string) (net.Conn, error)

	// asking is set while the time source has yet to answer.
	asking atomic.Bool

	mu sync.Mutex
	// latest is the latest trusted time given out in this boot.
	latest time.Time
	// reading or failure is what source answered at the hypervisor's readAt.
	source  wire.TimeSource
	reading time.Time
	failure error
	readAt  time.Time
}

func (g *Guest) now(c *capsule) moment {
	return g.clock.now(c.declaration.TimeSource, time.UnixMilli(c.store.Floor()))
}

// AsksTime reports a wait for the time source, which holds up every call and has
// a time-out of its own.
func (g *Guest) AsksTime() bool { return g.clock.asking.Load() }

// nowUnder is the time by settings that are not yet in force. Their time source
// is not asked: it may be out of reach until the hub has heard of them.
func (g *Guest) nowUnder(d wire.Declaration, known time.Time) moment {
	if d.TimeSource == nil {
		return trusted(later(g.config.Clock(), known))
	}
	return guessed(g.config.Clock(), known, wire.Errorf(wire.Unavailable, "the capsule cannot tell the time yet"))
}

func (k *clock) now(source *wire.TimeSource, floor time.Time) moment {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.latest = later(k.latest, floor)
	now, err := k.read(source)
	if err != nil {
		return guessed(k.hypervisor(), k.latest, err)
	}
	k.latest = later(k.latest, now)
	return trusted(k.latest)
}

// read is what the source, or else the hypervisor, says. It needs mu.
func (k *clock) read(source *wire.TimeSource) (time.Time, error) {
	now := k.hypervisor()
	if source != nil {
		if age := now.Sub(k.readAt); *source != k.source || age < 0 || age > readingLife || k.failure != nil && age > retryInterval {
			k.reading, k.failure = k.ask(*source)
			now = k.hypervisor()
			k.source, k.readAt = *source, now
		}
		if k.failure != nil {
			return time.Time{}, wire.Errorf(wire.Unavailable, "the capsule cannot tell the time: its time source %v", k.failure).
				WithHint("the host must be able to reach %s; the owner can name another source", source.Address)
		}
		now = k.reading.Add(now.Sub(k.readAt))
	}
	// Milliseconds are what the floor stores.
	return time.UnixMilli(now.UnixMilli()), nil
}

// reset forgets all later times, if a fresh reading agrees with the owner's clock.
func (k *clock) reset(source *wire.TimeSource, owners time.Time) (moment, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	before := k.latest
	// The source's certificate may have expired by the time that is given up.
	k.latest, k.source = owners, wire.TimeSource{}
	now, err := k.read(source)
	if err == nil && now.Sub(owners).Abs() > wire.ClockTolerance {
		err = wire.Errorf(wire.Failed, "the capsule reads the time %s from its host or time source, and yours is %s",
			now.UTC().Format(time.RFC3339), owners.UTC().Format(time.RFC3339)).
			WithHint("correct the clock that is wrong; if it was the host's, run `capsule stop` so that the guest reads it again")
	}
	if k.latest = before; err != nil {
		return moment{}, err
	}
	k.latest = now
	return trusted(now), nil
}

// ask returns a time that has certainly come, and that is late by at most the
// source's bound on delay and the second that a Date header drops.
func (k *clock) ask(source wire.TimeSource) (time.Time, error) {
	k.asking.Store(true)
	defer k.asking.Store(false)
	host, _, err := net.SplitHostPort(source.Address)
	roots := x509.NewCertPool()
	if err != nil || !roots.AppendCertsFromPEM([]byte(source.CA)) {
		return time.Time{}, wire.Errorf(wire.Invalid, "has no valid address or CA")
	}
	maxDelay := time.Duration(source.MaxDelayMillis) * time.Millisecond
	ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
	defer cancel()
	plain, err := k.dial(ctx, source.Address)
	if err != nil {
		return time.Time{}, wire.Errorf(wire.Unavailable, "cannot be reached")
	}
	defer plain.Close()
	// The certificate can only be checked once the time is known, below.
	conn := tls.Client(plain, &tls.Config{ServerName: host, InsecureSkipVerify: true, MinVersion: tls.VersionTLS12})
	if conn.HandshakeContext(ctx) != nil {
		return time.Time{}, wire.Errorf(wire.Unavailable, "failed the TLS handshake")
	}
	asked := k.hypervisor()
	_ = plain.SetDeadline(time.Now().Add(maxDelay))
	// A failed write shows as a missing answer.
	_, _ = io.WriteString(conn, "HEAD / HTTP/1.1\r\nHost: "+source.Address+"\r\nCache-Control: no-cache\r\nConnection: close\r\n\r\n")
	date, err := readDate(conn)
	if k.hypervisor().Sub(asked) >= maxDelay {
		return time.Time{}, wire.Errorf(wire.Unavailable, "took longer than %v to answer", maxDelay)
	}
	if err != nil {
		return time.Time{}, err
	}
	chain := conn.ConnectionState().PeerCertificates
	options := x509.VerifyOptions{DNSName: host, Roots: roots, Intermediates: x509.NewCertPool(), CurrentTime: date}
	if k.latest.After(date) {
		options.CurrentTime = k.latest
	}
	for _, intermediate := range chain[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return time.Time{}, wire.Errorf(wire.Untrusted, "has a certificate that the owner's CA did not give it, or that has expired")
	}
	return date, nil
}

// readDate reads the head of an HTTP response.
func readDate(response io.Reader) (date time.Time, err error) {
	lines := bufio.NewScanner(io.LimitReader(response, maxHeaderBytes))
	for lines.Scan() {
		name, value, _ := strings.Cut(lines.Text(), ":")
		switch value = strings.TrimSpace(value); {
		case lines.Text() == "" && !date.IsZero():
			return date, nil
		case lines.Text() == "":
			return time.Time{}, wire.Errorf(wire.Failed, "sent no valid Date header")
		case strings.EqualFold(name, "Date"):
			date, _ = time.Parse(httpDate, value)
		case strings.EqualFold(name, "Age") && value != "0":
			return time.Time{}, wire.Errorf(wire.Failed, "answered from a cache")
		}
	}
	return time.Time{}, wire.Errorf(wire.Unavailable, "gave no whole answer")
}
