// Package gatewaysim simulates Authorize.net's createTransactionRequest on
// loopback, for the demo and for tests. No money moves.
package gatewaysim

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"capsule.example/capsule/internal/localca"
)

const (
	endpoint   = "/xml/v1/request.api"
	maxRequest = 64 << 10
)

// Outcome is what the gateway does with a valid request from a known merchant.
type Outcome int

// The outcomes. All but Decline and Fail add a charge to the ledger.
const (
	Approve    Outcome = iota
	Decline            // response code 2, with the result code Ok
	Fail               // response code 3
	Hold               // response code 4, with the result code Ok
	DropReply          // approves, then closes the connection
	Stall              // approves, then says nothing until the client hangs up
	Crash              // approves, then answers 503
	VoidFailed         // response code 3, reason 120: the processor timed out
)

// Config sets up a Gateway.
type Config struct {
	// Port is a free one if 0.
	Port int
	// Merchants gives each login's transaction key.
	Merchants map[string]string
}

// Charge is an entry of the ledger. Amount is as it was sent.
type Charge struct {
	ID, Merchant, Amount, Currency, Invoice string
	Number, Expiry, Code                    string
	Held                                    bool
}

// Gateway is a running simulator.
type Gateway struct {
	// Address is localhost:PORT, for a declaration's egress.
	Address string
	// URL and CA (in PEM) are for the gateway entry of the owner's data.
	URL, CA string

	server    *http.Server
	served    chan struct{}
	merchants map[string]string

	mu       sync.Mutex
	script   []Outcome
	echo     bool
	requests int
	ledger   []Charge
	// charged tells when each purchase was last made.
	charged map[purchase]time.Time
}

// Start listens on 127.0.0.1 with a new CA.
func Start(config Config) (*Gateway, error) {
	identity, err := localca.New()
	if err != nil {
		return nil, err
	}
	tlsConfig, err := identity.ServerConfig()
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", strconv.Itoa(config.Port)))
	if err != nil {
		return nil, fmt.Errorf("starting the gateway simulator: %w", err)
	}
	address := fmt.Sprintf("localhost:%d", listener.Addr().(*net.TCPAddr).Port)
	g := &Gateway{
		Address:   address,
		URL:       "https://" + address + endpoint,
		CA:        identity.CA,
		served:    make(chan struct{}),
		merchants: maps.Clone(config.Merchants),
		charged:   map[purchase]time.Time{},
	}
	routes := http.NewServeMux()
	routes.HandleFunc("POST "+endpoint, g.serve)
	g.server = &http.Server{Handler: routes, ReadHeaderTimeout: time.Minute, ErrorLog: log.New(io.Discard, "", 0)}
	go func() {
		defer close(g.served)
		_ = g.server.Serve(tls.NewListener(listener, tlsConfig)) // It ends only by Close.
	}()
	return g, nil
}

// Close stops the gateway and ends its connections.
func (g *Gateway) Close() error {
	err := g.server.Close()
	<-g.served
	return err
}

// Script queues the outcomes of the next transactions. Later ones are approved.
func (g *Gateway) Script(outcomes ...Outcome) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.script = append(g.script, outcomes...)
}

// EchoNumber makes every reply quote the card's number in its texts and ids.
func (g *Gateway) EchoNumber(on bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.echo = on
}

// Ledger returns the charges made so far, in order.
func (g *Gateway) Ledger() []Charge {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.ledger)
}

// Requests counts the requests that reached the API, valid or not.
func (g *Gateway) Requests() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.requests
}

func (g *Gateway) serve(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest))
	if err != nil {
		http.Error(w, "unreadable request", http.StatusBadRequest)
		return
	}
	reply, outcome := g.transact(body)
	switch outcome {
	case Stall:
		<-r.Context().Done()
		panic(http.ErrAbortHandler)
	case DropReply:
		panic(http.ErrAbortHandler)
	case Crash:
		w.WriteHeader(http.StatusServiceUnavailable)
	default:
		w.Header().Set("Content-Type", "application/json; charset=utf-8")
		_, _ = w.Write(reply.encode()) // A client that left does not undo its charge.
	}
}
