package blockstore

import (
	"errors"
	"fmt"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/writer"
	"crfs/internal/index"
	"crfs/internal/placement"
)

// View runs fn, which must change nothing, and then the reads that it asked for.
func (s *Store) View(fn func(*Tx) error) error {
	tx := &Tx{store: s}
	return tx.finish(s.core.Try(func(state *core.State) error { return tx.run(state, fn) }))
}

// Update runs fn, whose changes need no lasting space, so a full pool allows them.
func (s *Store) Update(fn func(*Tx) error) error {
	defer s.upkeep.Changed()
	return s.change(placement.Deletion, noted(fn))
}

// Grow runs fn, which adds to the index, or fails with ErrNoSpace.
func (s *Store) Grow(fn func(*Tx) error) error {
	defer s.upkeep.Changed()
	return s.change(placement.Names, noted(fn))
}

// noted marks a transaction as a user's. A note alone gives a resting pool no reason to wake.
func noted(fn func(*Tx) error) func(*Tx) error {
	return func(tx *Tx) error {
		defer tx.state.Gate.NoteChange()
		return fn(tx)
	}
}

// whenAdmitted is the upkeep's Change, also where the hard disks must first take over from the fast members.
func (s *Store) whenAdmitted(fn func(*core.State) error) error {
	return s.led(func() error { return s.upkeep.Change(fn) })
}

func (s *Store) change(u placement.Urgency, fn func(*Tx) error) error {
	tx := &Tx{store: s}
	return tx.finish(s.whenAdmitted(func(state *core.State) error {
		if err := s.writer.Admit(state, u, 0, 0); err != nil {
			return err
		}
		return tx.run(state, fn)
	}))
}

// Write copies data, at most Limits.MaxWrite bytes, into an open stripe and
// runs fn to record where it went. The span is live until it is released, or fn fails.
// Write waits while the members are behind, and fails with ErrNoSpace.
func (s *Store) Write(owner Owner, data []byte, fn func(*Tx, Span) error) error {
	return s.WriteAs(Class{}, false, owner, data, fn)
}

// WriteLate is Write for data that its writer was already told is written, such as a mapped page. It may use part of the reserve.
func (s *Store) WriteLate(owner Owner, data []byte, fn func(*Tx, Span) error) error {
	return s.WriteAs(Class{}, true, owner, data, fn)
}

// Move is Write that may use as much of the reserve as compaction does. It is no safer than
// any other write, so data that is stored already is better moved by Rewrite.
func (s *Store) Move(owner Owner, data []byte, fn func(*Tx, Span) error) error {
	return s.append(writer.Kind{Urgency: placement.Compaction}, owner, data, fn)
}

func (s *Store) append(kind writer.Kind, owner Owner, data []byte, fn func(*Tx, Span) error) error {
	if len(data) == 0 || len(data) > s.maxWrite() {
		return fmt.Errorf("a write of %d bytes is not within 1 to %d", len(data), s.maxWrite())
	}
	defer s.upkeep.Changed()
	tx := &Tx{store: s}
	return tx.finish(s.whenAdmitted(func(state *core.State) error {
		span, err := s.writer.Append(state, kind, owner, data)
		if err != nil {
			return err
		}
		return tx.run(state, noted(func(tx *Tx) error {
			err := fn(tx, span)
			if err != nil {
				tx.Release(span)
			}
			return err
		}))
	}))
}

// Frozen runs fn on the index as it is now, while the pool stays in use. fn must
// change nothing, and can read no data. It may take as long as it likes.
func (s *Store) Frozen(fn func(*Tx) error) error {
	began := false
	verified := func(tx *Tx) error {
		// A view cannot heal, and would show damage as missing entries.
		if err := tx.index.Verify(); err != nil {
			return err
		}
		began = true
		return fn(tx)
	}
	if err := s.Glance(verified); began || !errors.Is(err, errDamagedView) {
		return err
	}
	return s.Glance(verified)
}

var errDamagedView = fmt.Errorf("%w on the host", index.ErrDamaged)

// Glance is Frozen for work that reads little of the index, so it does not verify all of that first.
// If it meets damage it fails, what fn has seen is not to be trusted, and the index is healed for the next call.
func (s *Store) Glance(fn func(*Tx) error) error {
	tx := &Tx{store: s}
	var release func()
	s.core.Do(func(state *core.State) {
		tx.index, release = state.Index.View()
		tx.ledger, tx.open = state.Ledger.Frozen(tx.index), s.writer.Frozen()
		tx.frozen = &format.Header{Roster: state.Journal.Roster().Clone(), Checkpoint: state.Journal.Checkpoint()}
		state.InUse = true
	})
	err := tx.outcome(fn(tx))
	damage := tx.index.Err()
	release()
	if damage == nil {
		return err
	}
	s.core.Do(func(state *core.State) { state.Index.Heal(damage) })
	return errors.Join(errDamagedView, damage)
}

// Note returns the named note, or nil. Notes let long work resume after a restart.
func (s *Store) Note(name string) (value []byte) {
	s.core.Do(func(state *core.State) { value, _ = state.Index.Get(format.NoteKey(name)) })
	return value
}

// SetNote stores a note with the next commit; nil deletes it.
func (s *Store) SetNote(name string, value []byte) error {
	return s.change(placement.Deletion, func(tx *Tx) error {
		if value == nil {
			tx.Delete(format.NoteKey(name))
		} else {
			tx.Put(format.NoteKey(name), value)
		}
		return nil
	})
}
