package server

import (
	"context"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

const (
	// proxyStall is how long a proxy method may go without using a connection.
	proxyStall = 30 * time.Second
	stallPoll  = 100 * time.Millisecond
)

// methodRuns knows which calls are inside the layer's code, so that the host can
// replace a guest in which one never returns.
type methodRuns struct {
	// starting has, for each method, the call that holds its starting turn.
	starting map[string]*asker

	mu   sync.Mutex
	runs map[*methodRun]struct{}
}

// asker is where a call's answer goes.
type asker struct {
	session *session
	seq     uint64
}

type methodRun struct {
	asker
	method string
	// network is nil unless it is a proxy method.
	network *networkUse
}

// trackRuns returns p with methods that report to the methodRuns.
func trackRuns(p *program.Program) (*program.Program, *methodRuns) {
	all := &methodRuns{starting: map[string]*asker{}, runs: map[*methodRun]struct{}{}}
	for _, method := range p.Manifest.Methods {
		all.starting[method.Name] = &asker{}
	}
	tracked := *p
	tracked.Load = func(data []byte) (*program.Loaded, error) {
		loaded, err := p.Load(data)
		if err != nil {
			return nil, err
		}
		for name, bind := range loaded.Bind {
			loaded.Bind[name] = func(args map[string]string) (*program.Bound, error) {
				from := *all.starting[name]
				defer all.begin(&methodRun{asker: from, method: name})()
				bound, err := bind(args)
				if err == nil {
					all.track(bound, &methodRun{asker: from, method: name})
				}
				return bound, err
			}
		}
		return loaded, nil
	}
	return &tracked, all
}

// expect is called with the method's starting turn, which is held until it is bound.
func (all *methodRuns) expect(method string, from asker) {
	if starting := all.starting[method]; starting != nil {
		*starting = from
	}
}

func (all *methodRuns) track(bound *program.Bound, r *methodRun) {
	run := bound.Run
	bound.Run = func(env *program.Env) ([]byte, error) {
		if env.Dial != nil {
			r.network = watchNetwork(env)
		}
		defer all.begin(r)()
		return run(env)
	}
}

func (all *methodRuns) begin(r *methodRun) (end func()) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.runs[r] = struct{}{}
	return func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		delete(all.runs, r)
	}
}

func (all *methodRuns) current() []*methodRun {
	all.mu.Lock()
	defer all.mu.Unlock()
	return slices.Collect(maps.Keys(all.runs))
}

func (r *methodRun) stalled() bool { return r.network != nil && r.network.idleFor() > proxyStall }

// lockable is the guest, whose lock covers the layer's code outside methods.
type lockable interface {
	AwaitLock()
	AsksTime() bool
}

// ping waits for the work that is under way, and for none that comes later. Were
// it to queue for the exclusive lock, it would hold up calls and they it.
func (all *methodRuns) ping(guest lockable) {
	earlier, locked := all.current(), make(chan struct{})
	go func() {
		guest.AwaitLock()
		close(locked)
	}()
	for waiting := true; waiting && !guest.AsksTime(); {
		select {
		case <-locked:
			waiting = false
		case <-time.After(stallPoll):
		}
	}
	holdsUp := func(r *methodRun) bool { return r.stalled() || r.network == nil && slices.Contains(earlier, r) }
	for slices.ContainsFunc(all.current(), holdsUp) {
		time.Sleep(stallPoll)
	}
}

// handle adds the hub's operations.
func (all *methodRuns) handle(handlers wire.Handlers, guest lockable) {
	wire.OpPing.Handle(handlers, func(context.Context, wire.None) (wire.None, error) {
		all.ping(guest)
		return wire.None{}, nil
	})
	wire.OpAbandon.Handle(handlers, func(context.Context, wire.None) (wire.None, error) {
		all.abandon()
		return wire.None{}, nil
	})
}

// abandon says Unknown, as the hub may lie and the method may yet return.
func (all *methodRuns) abandon() {
	var sending sync.WaitGroup
	for _, r := range all.current() {
		if r.network == nil || r.stalled() {
			sending.Go(func() {
				r.session.answer(r.seq, nil, wire.Errorf(wire.Unknown,
					"the method %s does not return, so the host is restarting the capsule; tell its owner", r.method))
				r.session.flush()
			})
		}
	}
	sending.Wait()
}

// networkUse is when a proxy method waits for its connections.
type networkUse struct {
	waits atomic.Int64
	last  atomic.Pointer[time.Time]
}

func watchNetwork(env *program.Env) *networkUse {
	use, dial := &networkUse{}, env.Dial
	use.last.Store(new(time.Now()))
	env.Dial = func(address string) (net.Conn, error) {
		use.begin()
		defer use.end()
		conn, err := dial(address)
		if err != nil {
			return nil, err
		}
		return &watchedConn{Conn: conn, use: use}, nil
	}
	return use
}

func (u *networkUse) begin() { u.waits.Add(1) }

func (u *networkUse) end() {
	u.last.Store(new(time.Now()))
	u.waits.Add(-1)
}

func (u *networkUse) idleFor() time.Duration {
	if u.waits.Load() > 0 {
		return 0
	}
	return time.Since(*u.last.Load())
}

type watchedConn struct {
	net.Conn
	use    *networkUse
	failed atomic.Bool
}

func (c *watchedConn) Read(p []byte) (int, error)  { return c.wait(c.Conn.Read, p) }
func (c *watchedConn) Write(p []byte) (int, error) { return c.wait(c.Conn.Write, p) }

// wait leaves out a connection that has failed: a method that tries it again and
// again waits for nothing.
func (c *watchedConn) wait(transfer func([]byte) (int, error), p []byte) (int, error) {
	if c.failed.Load() {
		return transfer(p)
	}
	c.use.begin()
	defer c.use.end()
	n, err := transfer(p)
	c.failed.Store(err != nil)
	return n, err
}
