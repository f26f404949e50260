// Package proxy serves a home's capsules as JSON over HTTP, under one key, to
// services in any language.
package proxy

import (
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/internal/session"
)

const (
	headerTimeout = 10 * time.Second
	bodyTimeout   = time.Minute
	idleTimeout   = 2 * time.Minute
	// drainTimeout is how long calls under way may take once the proxy stops.
	drainTimeout = time.Minute
	maxHeader    = 128 << 10
	// maxRequests bounds the requests worked on at once. More wait their turn.
	maxRequests = 256
	// queueTimeout and requestTimeout bound the work done for a client that has
	// left, which looks the same as one that has half-closed.
	queueTimeout   = 30 * time.Second
	requestTimeout = 10 * time.Minute
)

// Config says whose capsules to serve, and as whom.
type Config struct {
	Records *records.Store
	Key     ed25519.PrivateKey
	// Statements are presented with every call.
	Statements [][]byte
	// Token is the bearer token that requests need. Only a unix socket can do
	// without one.
	Token string
	// Adjust, if set, may change how a capsule is reached, such as by a Locate
	// that starts its host.
	Adjust func(records.Record, *session.Config)
	// Logger, if set, gets a line for each request, with no argument or result.
	Logger *slog.Logger
}

type server struct {
	Config
	// life ends when Serve returns.
	life  context.Context
	tcp   bool
	turns chan struct{}

	mu    sync.Mutex
	conns map[hubapi.Ref]*session.Conn
}

// Serve answers on a listener from Listen, which it closes. When ctx ends it
// lets the calls under way finish, and returns nil.
func Serve(ctx context.Context, listener net.Listener, config Config) error {
	defer listener.Close()
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	s := &server{
		Config: config, life: life, tcp: listener.Addr().Network() != "unix",
		turns: make(chan struct{}, maxRequests), conns: map[hubapi.Ref]*session.Conn{},
	}
	if s.tcp || s.Token != "" {
		if err := CheckToken(s.Token); err != nil {
			return err
		}
	}
	if s.Logger == nil {
		s.Logger = slog.New(slog.DiscardHandler)
	}
	defer s.closeConns()
	web := &http.Server{
		Handler: s, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeader,
		DisableGeneralOptionsHandler: true, ErrorLog: slog.NewLogLogger(s.Logger.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- web.Serve(listener) }()
	select {
	case err := <-failed:
		return errors.Join(err, web.Close())
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	if web.Shutdown(drain) != nil {
		return web.Close()
	}
	return nil
}

// conn returns the one connection to a capsule. An idle one holds no socket for
// long, since the guest hangs up.
func (s *server) conn(record records.Record) *session.Conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	ref := hubapi.Ref{Owner: record.Owner, ID: record.ID}
	if s.conns[ref] == nil {
		config := session.ForRecord(s.Records, record, s.Key)
		config.Statements = s.Statements
		if s.Adjust != nil {
			s.Adjust(record, &config)
		}
		s.conns[ref] = session.New(config)
	}
	// A reference that was added meanwhile may rule out the host that the session is with.
	s.conns[ref].Require(record.Pins)
	return s.conns[ref]
}

func (s *server) closeConns() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, conn := range s.conns {
		conn.Close()
	}
}
