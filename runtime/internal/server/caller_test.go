package server_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/internal/server"
	"capsule.example/capsule/runtime/internal/vtpm/vtpmtest"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

// This file runs the callers' code against the base layer, through a hub that
// swallows answers and cuts connections.

type tally struct {
	Count int `json:"count"`
}

var tallies = layer.Table[int]("tally")

// tallyLayer's Advance works only from the count that its caller names, so any
// call out of order shows.
var tallyLayer = layer.New("tally",
	layer.Query("Count", func(c *layer.Call, _ *struct{}, _ struct{}) (tally, error) {
		count, _ := tallies.Get(c, "")
		return tally{count}, nil
	}),
	layer.Update("Add", func(c *layer.Call, _ *struct{}, _ struct{}) (tally, error) {
		count, _ := tallies.Get(c, "")
		tallies.Put(c, "", count+1)
		return tally{count + 1}, nil
	}, layer.Signed),
	layer.Update("Advance", func(c *layer.Call, _ *struct{}, from tally) (tally, error) {
		if count, _ := tallies.Get(c, ""); count != from.Count {
			return tally{}, layer.Invalid("out of turn")
		}
		tallies.Put(c, "", from.Count+1)
		return tally{from.Count + 1}, nil
	}),
)

// cuttingHub is a guest's transport and storage, and its callers' way in.
type cuttingHub struct {
	ctx   context.Context
	ports map[uint32]net.Listener
	// cutting makes each session lose its answers after some bytes.
	cutting  atomic.Bool
	sessions atomic.Uint64

	mu    sync.Mutex
	blobs map[wire.ID][]byte
}

func (h *cuttingHub) Listen(port uint32) (net.Listener, error) { return h.ports[port], nil }

func (h *cuttingHub) Dial(uint32) (net.Conn, error) {
	storage := wire.Handlers{}
	wire.OpKeep.Handle(storage, func(context.Context, []wire.ID) (wire.None, error) { return wire.None{}, nil })
	wire.OpRead.Handle(storage, func(_ context.Context, read wire.Read) ([]byte, error) {
		h.mu.Lock()
		defer h.mu.Unlock()
		rest := h.blobs[read.Blob][min(int(read.Offset), len(h.blobs[read.Blob])):]
		return slices.Clone(rest[:min(read.Size, len(rest))]), nil
	})
	wire.OpWrite.Handle(storage, func(_ context.Context, write wire.Write) (wire.Room, error) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.blobs[write.Blob] = append(h.blobs[write.Blob][:write.Offset], write.Data...)
		return wire.Room{}, nil
	})
	near, far := net.Pipe()
	go func() { _ = hosting.Serve(h.ctx, far, storage, wire.MaxRequest) }()
	return near, nil
}

func (h *cuttingHub) dialSession(context.Context, string, string) (net.Conn, error) {
	guest, err := net.Dial("tcp", h.ports[wire.PortSession].Addr().String())
	if err != nil {
		return nil, err
	}
	const handshakeBytes = 2500
	allowance := int64(1 << 40)
	if number := h.sessions.Add(1); h.cutting.Load() {
		allowance = handshakeBytes + rand.New(rand.NewPCG(1, number)).Int64N(2000)
	}
	near, far := net.Pipe()
	go func() {
		defer far.Close()
		_, _ = wire.ReadFrame[hubapi.Opening](far, hubapi.MaxOpening)
		_ = wire.WriteFrame(far, hubapi.Welcome{})
		go func() {
			defer guest.Close()
			_, _ = io.Copy(guest, far)
		}()
		_, _ = io.CopyN(far, guest, allowance)
	}()
	return near, nil
}

// installTally lets shop call anything, under the policy's state clause if any.
func installTally(t *testing.T, state string) (*cuttingHub, *session.Conn) {
	hub := &cuttingHub{ctx: t.Context(), ports: map[uint32]net.Listener{}, blobs: map[wire.ID][]byte{}}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, port := range []uint32{wire.PortHost, wire.PortSession} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		check(err)
		t.Cleanup(func() { listener.Close() })
		hub.ports[port] = listener
	}
	tpm := vtpmtest.New(sessiontest.Private("east"), nil, wire.Digest{1})
	go func() { _ = server.Run(hub, tpm, program.Handle(tallyLayer).Program(), 4<<20) }()

	stream, err := net.Dial("tcp", hub.ports[wire.PortHost].Addr().String())
	check(err)
	defer stream.Close()
	ref := hubapi.Ref{Owner: sessiontest.Public("alice"), ID: wire.NewID()}
	policy := fmt.Sprintf("%s says CanInvoke($method, %s) %s.", ref.Owner, sessiontest.Public("shop"), state)
	target := hosting.NewStream(stream)
	decision, err := hosting.Installer{
		Owner: sessiontest.Private("alice"), Capsule: ref.ID, Name: "tally", Measurement: tpm.Measurement(),
		Allow:  func(attest.Certificate) error { return nil },
		Pieces: []wire.Piece{{Settings: &wire.Settings{Declaration: wire.Declaration{Policy: policy}, Data: []byte("{}")}}},
	}.Prepare(t.Context(), target)
	check(err)
	_, err = wire.OpConclude.Do(t.Context(), target, decision)
	check(err)
	conn := session.New(session.Config{Capsule: ref, Address: "hub.invalid:1", Key: sessiontest.Private("shop"), Dial: hub.dialSession, RetryFor: 2 * time.Minute})
	t.Cleanup(func() { conn.Close() })
	return hub, conn
}

func TestCallersRetriesHappenOnce(t *testing.T) {
	hub, conn := installTally(t, "")
	hub.cutting.Store(true)
	const callers, each = 8, 30
	counts := make([]int, callers*each)
	var group sync.WaitGroup
	for caller := range callers {
		group.Go(func() {
			for i := range each {
				var got tally
				result, err := conn.Call(t.Context(), session.Call{Method: "Add"})
				if err != nil || json.Unmarshal(result, &got) != nil {
					t.Errorf("got %s, %v", result, err)
				}
				counts[caller*each+i] = got.Count
			}
		})
	}
	group.Wait()
	slices.Sort(counts)
	if counts[0] != 1 || counts[len(counts)-1] != len(counts) || len(slices.Compact(counts)) != callers*each || hub.sessions.Load() < 3 {
		t.Errorf("over %d sessions the counts were %v", hub.sessions.Load(), counts)
	}
}

func TestCallersOrderSurvivesLostAnswers(t *testing.T) {
	hub, conn := installTally(t, "")
	hub.cutting.Store(true)
	const rounds = 150
	steps := make(chan session.Step, 3*rounds)
	var want, got []string
	advance := func(from int) session.Step {
		return session.Step{Call: session.Call{Method: "Advance", Text: map[string]string{"count": fmt.Sprint(from)}}}
	}
	for i := range rounds {
		// The first would succeed, and the query see too much, if repeated behind the last.
		steps <- advance(i + 1)
		want = append(want, "out of turn")
		if i%5 == 0 {
			steps <- session.Step{Call: session.Call{Method: "Count"}}
			want = append(want, fmt.Sprintf(`{"count":%d}`, i))
		}
		steps <- advance(i)
		want = append(want, fmt.Sprintf(`{"count":%d}`, i+1))
	}
	close(steps)
	err := conn.Ordered(t.Context(), steps, func(result []byte, err error) error {
		if err != nil {
			result = []byte(err.Error())
		}
		got = append(got, string(result))
		return nil
	})
	if err != nil || !slices.Equal(got, want) || hub.sessions.Load() < 3 {
		t.Errorf("over %d sessions: %v\n got %v\nwant %v", hub.sessions.Load(), err, got, want)
	}
}

func TestCallersLearnWhetherAQueryCanSpend(t *testing.T) {
	for state, want := range map[string]wire.Code{"": wire.Unavailable, "state calls = 9 spend 1": wire.Unknown} {
		hub, conn := installTally(t, state)
		identity, err := conn.Session(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		var deaf atomic.Bool
		lossy := session.New(session.Config{
			Capsule: hubapi.Ref{Owner: identity.Identity().Owner, ID: identity.Identity().Capsule},
			Address: "hub.invalid:1", Key: sessiontest.Private("shop"), RetryFor: -1,
			Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
				conn, err := hub.dialSession(ctx, network, address)
				return deafConn{conn, &deaf}, err
			},
		})
		if _, err := lossy.Session(t.Context()); err != nil {
			t.Fatal(err)
		}
		deaf.Store(true)
		if _, err := lossy.Call(t.Context(), session.Call{Method: "Count"}); wire.CodeOf(err) != want {
			t.Errorf("with %q: got %s, %v", state, wire.CodeOf(err), err)
		}
		lossy.Close()
	}
}

// deafConn breaks in place of delivering what it has read.
type deafConn struct {
	net.Conn
	deaf *atomic.Bool
}

func (c deafConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.deaf.Load() {
		return 0, io.ErrUnexpectedEOF
	}
	return n, err
}
