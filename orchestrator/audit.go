package orchestrator

import (
	"context"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// Event is one change of a capsule's state.
type Event struct {
	Time    time.Time         `json:"time"`
	Who     string            `json:"who"`
	Key     wire.Key          `json:"key"`
	What    string            `json:"what"`
	Args    map[string]string `json:"args,omitempty"`
	ID      string            `json:"id,omitempty"`
	Outcome string            `json:"outcome"`
}

// Audit returns a capsule's whole log, once it is verified. A proxy call and its
// outcome are one event.
func (o *Orchestrator) Audit(ctx context.Context, name string, actor Actor) ([]Event, error) {
	record, err := o.Records.Find(name)
	if err != nil {
		return nil, err
	}
	conn, err := o.connect(ctx, record, o.orOwner(actor, record))
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	var entries [][]byte
	var page wire.JournalPage
	for page.Head == nil {
		if page, err = wire.OpAudit.Do(ctx, conn, page.Next); err != nil {
			return nil, err
		}
		entries = append(entries, page.Entries...)
	}
	if err := hosting.VerifyJournal(wire.Audit, record.Owner, record.ID, entries, page); err != nil {
		return nil, err
	}
	return eventsOf(entries, o.namer())
}

func eventsOf(entries [][]byte, nameOf func(wire.Key) string) ([]Event, error) {
	events, reserved := []Event{}, map[uint64]int{}
	for i, encoded := range entries {
		entry, err := wire.Decode[wire.AuditEntry](encoded)
		if err != nil {
			return nil, err
		}
		if event, found := reserved[entry.Settles]; found {
			events[event].Outcome = entry.Outcome
			continue
		}
		if entry.Outcome == wire.OutcomeReserved {
			reserved[uint64(i)+1], entry.Outcome = len(events), wire.OutcomeUnknown
		}
		events = append(events, Event{time.UnixMilli(entry.Time).UTC(), nameOf(entry.Who), entry.Who, entry.What, entry.Args, entry.ID, entry.Outcome})
	}
	return events, nil
}
