package session_test

import (
	"testing"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/internal/session"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

// A host that the capsule has left has the key of its guest.
func TestAClientNeverGoesBackToAGuestThatWasLeft(t *testing.T) {
	former := fake.NewGuest("alice", boxID)
	present := former.Migrated()
	for name, c := range map[string]struct {
		guest *fake.Guest
		want  wire.Code
	}{
		"the former guest": {former, wire.Untrusted},
		"a fork":           {former.Migrated(), wire.Untrusted},
		"a longer fork":    {former.Migrated().Migrated(), wire.Untrusted},
		"the next guest":   {present.Migrated(), ""},
	} {
		t.Run(name, func(t *testing.T) {
			hub, store := fake.NewHub(t, present), records.Open(home.Home(t.TempDir()))
			record := hub.Record(boxID)
			wantCode(t, store.Put(record), "")
			conn := connect(t, session.ForRecord(store, record, fake.Private("alice")))
			s, err := conn.Session(t.Context())
			wantCode(t, err, "")
			s.Close()
			// A command that read the record earlier stores it again.
			wantCode(t, store.Put(record), "")
			hub.Lead(c.guest)
			for _, conn := range []*session.Conn{conn, connect(t, session.ForRecord(store, record, fake.Private("alice")))} {
				_, err = conn.Call(t.Context(), call("Write", "a"))
				if wantCode(t, err, c.want); c.want != "" && len(c.guest.Requests()) > 0 {
					t.Fatal("it was sent a request")
				}
			}
		})
	}
}
