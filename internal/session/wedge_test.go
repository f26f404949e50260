package session_test

import (
	"strings"
	"testing"
	"time"

	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

func TestACallThatEndsEachGuestSaysWhereToLook(t *testing.T) {
	guest, hub := box(t)
	guest.Fate = func(int, fake.Request) fake.Fate { return fake.HangUp }
	config := configFor(hub)
	config.RetryFor = 300 * time.Millisecond
	_, err := connect(t, config).Call(t.Context(), call("Write", "a"))
	if wantCode(t, err, wire.Unknown); !strings.Contains(err.Error(), "if Write hangs or crashes the capsule, `capsule logs` says so") {
		t.Error(err)
	}
}
