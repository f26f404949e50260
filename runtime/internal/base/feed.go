package base

import (
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

// feed cuts a capsule into pieces. Journals only grow, so their bulk can go
// before the state is frozen.
type feed struct {
	store    *store.Store
	journals []wire.Journal
	cursors  [2]wire.Cursor
	// count is the number of pieces since the freeze.
	count uint64

	frozen   bool
	lengths  [2]uint64
	settings *wire.Settings
	rows     []wire.Row
	floor    int64
}

// freeze fixes what is left to send. Nil settings mean the stored ones, if any.
func (f *feed) freeze(settings *wire.Settings, rows []wire.Row, now moment) error {
	if err := f.store.Sync(); err != nil {
		return err
	}
	if settings == nil && f.store.Get(tableGuest, rowSettings) != nil {
		stored, err := storedSettings(f.store)
		if err != nil {
			return err
		}
		settings = &stored
	}
	f.frozen, f.settings, f.rows, f.floor = true, settings, rows, now.floor()
	for _, journal := range f.journals {
		f.lengths[journal] = f.store.Length(journal)
	}
	return nil
}

// entries returns a piece of a journal, or false once nothing is left of them
// but, before the freeze, their last pages.
func (f *feed) entries() (wire.Piece, bool, error) {
	for _, journal := range f.journals {
		from := f.cursors[journal]
		if f.frozen && from.Index >= f.lengths[journal] {
			continue
		}
		page, err := f.store.Read(journal, from)
		if err != nil {
			return wire.Piece{}, false, err
		}
		if f.frozen {
			page.Entries = page.Entries[:min(uint64(len(page.Entries)), f.lengths[journal]-from.Index)]
		} else if page.Hash != nil {
			continue
		}
		f.cursors[journal] = page.Next
		return wire.Piece{Journal: journal, Entries: page.Entries}, true, nil
	}
	return wire.Piece{}, false, nil
}

// next returns the next piece of a frozen feed.
func (f *feed) next() (wire.Piece, error) {
	f.count++
	if f.settings != nil {
		piece := wire.Piece{Settings: f.settings}
		f.settings = nil
		return piece, nil
	}
	if piece, more, err := f.entries(); more || err != nil {
		return piece, err
	}
	count := store.Batch(f.rows, store.RowSize)
	piece := wire.Piece{Rows: f.rows[:count], Floor: f.floor, Last: count == len(f.rows)}
	f.rows = f.rows[count:]
	return piece, nil
}
