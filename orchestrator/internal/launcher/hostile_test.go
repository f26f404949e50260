//go:build linux

package launcher

import (
	"net"
	"path/filepath"

	"capsule.example/capsule/internal/guesttest"
	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// testHubCannotSwapImages has a hub pair one instance with an image of its own,
// in every request that leaves the instance standing.
func testHubCannotSwapImages(h *host) {
	victim := h.boot()
	theirs, key := h.info(victim).Measurement, h.ask(victim, "key")
	own := must(h.PutImage(h.ctx, append(guesttest.Build(h.t, testGuest), 0)))
	quoted := func(id wire.ID) wire.Digest {
		evidence := must(wire.Decode[attest.Evidence]([]byte(h.ask(id, "quote"))))
		must(attest.Verify(evidence, wire.Digest{}))
		return evidence.Measurement
	}

	var made wire.ID
	for _, op := range []control.Op{control.Dial, control.Stop, control.Create, control.Resize, control.Start} {
		conn := must(net.Dial("unix", filepath.Join(h.runtimeDir, "launcher")))
		h.ok(wire.WriteFrame(conn, control.Request{
			Version: control.Version, Op: op, Instance: victim, Measurement: own, MemoryMiB: testMemory, Port: wire.PortTPM,
		}))
		reply := must(wire.ReadFrame[control.Reply](conn, control.MaxReplySize))
		conn.Close()
		if refused := reply.Error != nil; refused != (op == control.Dial) {
			h.t.Fatalf("%s: %v", op, reply.Error)
		}
		if op == control.Create {
			made = reply.Instance
		}
	}
	if quoted(victim) != theirs || h.ask(victim, "key") != key {
		h.t.Error("the instance runs another image")
	}
	h.ok(h.Start(h.ctx, made))
	if quoted(made) != own || h.ask(made, "key") == key {
		h.t.Error("the hub's image got another's measurement or key")
	}
}
