package repaird

import (
	"bytes"
	"encoding/json"
	"time"

	"crfs/blockstore"
)

const noteName = "repaird"

// notes are the little that must outlast a restart and does not follow from the stripe records.
type notes struct {
	Joining     joining                        `json:"joining,omitzero"`
	Dropping    string                         `json:"dropping,omitempty"` // a path to unlist once its member is gone
	Spared      []blockstore.MemberID          `json:"spared,omitempty"`   // away for so long that their shards move
	Rebalancing bool                           `json:"rebalancing,omitempty"`
	Scrub       scrubState                     `json:"scrub,omitzero"`
	LastScrub   ScrubReport                    `json:"last_scrub,omitzero"`
	ScrubFrom   time.Time                      `json:"scrub_from,omitzero"` // the schedule counts from here
	Told        map[blockstore.MemberID]record `json:"told,omitempty"`
}

func (d *Daemon) loadNotes() {
	d.saved = d.store.Note(noteName)
	if d.saved != nil {
		if err := json.Unmarshal(d.saved, &d.notes); err != nil {
			d.log.Warn("the saved state of repair is unreadable; scrubs start afresh", "error", err)
			d.notes = notes{}
		}
	}
	if d.notes.Told == nil {
		d.notes.Told = map[blockstore.MemberID]record{}
	}
}

// saveNotes hands changed notes to the store, for its next commit. The caller has the turn.
func (d *Daemon) saveNotes() error {
	d.mu.Lock()
	text, err := json.Marshal(&d.notes)
	d.mu.Unlock()
	if err != nil || d.opts.ReadOnly || bytes.Equal(text, d.saved) {
		return err
	}
	if err = d.store.SetNote(noteName, text); err == nil {
		d.saved = text
	}
	return err
}

// commitNotes changes the notes and makes them, and all work so far, durable.
func (d *Daemon) commitNotes(change func(*notes)) error {
	d.locked(func() { change(&d.notes) })
	if err := d.saveNotes(); err != nil {
		return err
	}
	return d.store.Commit()
}
