package blockstore

import (
	"errors"
	"fmt"
)

// maxPending bounds the changes that wait in memory for a commit.
const maxPending = 16 << 20

var errClosed = errors.New("the pool is closed")

// A Span is a run of data in one stripe.
type Span struct {
	Stripe         StripeID
	Offset, Length int
}

// An Owner is the place in a file that data was written for.
type Owner struct {
	Inode  uint64
	Offset int64
}

// A Tx is sole use of the index, for the length of one call. No commit is cut
// during it, so its changes are atomic. It has no rollback: check first, then
// change. Keep it short, and call nothing else of the Store from inside.
//
// Keys that start with a lower-case letter are the caller's; see the index
// package for their limits. Should the index fail past healing, reads find
// nothing, the call returns that failure, and nothing is committed ever after.
type Tx struct {
	store      *Store
	reads      []spanRead
	prefetches []spanRead
	err        error
}

// View runs fn, which must change nothing, and then the reads that it asked for.
func (s *Store) View(fn func(*Tx) error) error {
	s.mu.Lock()
	return s.run(fn)
}

// Update runs fn, whose changes need no lasting space, so a full pool allows them.
func (s *Store) Update(fn func(*Tx) error) error { return s.change(needNothing, fn) }

// Grow runs fn, which adds to the index, or fails with ErrNoSpace.
func (s *Store) Grow(fn func(*Tx) error) error { return s.change(needIndex, fn) }

func (s *Store) change(need need, fn func(*Tx) error) error {
	s.mu.Lock()
	if err := s.admitChange(need, 0); err != nil {
		s.mu.Unlock()
		return err
	}
	return s.run(fn)
}

// Write copies data, at most Limits.MaxWrite bytes, into an open stripe and
// runs fn to record where it went. The span is live until it is released, or fn fails.
// Write waits while the members are behind, and fails with ErrNoSpace.
func (s *Store) Write(owner Owner, data []byte, fn func(*Tx, Span) error) error {
	return s.append(needData, owner, data, fn)
}

// Move is Write for compaction: it may use the reserve, keeps its data apart
// from new writes, and to fill a stripe may take only the first span.Length bytes.
func (s *Store) Move(owner Owner, data []byte, fn func(*Tx, Span) error) error {
	return s.append(needReserve, owner, data, fn)
}

func (s *Store) append(need need, owner Owner, data []byte, fn func(*Tx, Span) error) error {
	if len(data) == 0 || len(data) > s.maxWrite() {
		return fmt.Errorf("a write of %d bytes is not within 1 to %d", len(data), s.maxWrite())
	}
	s.mu.Lock()
	o, err := s.openFor(need, owner, len(data))
	if err != nil {
		s.mu.Unlock()
		return err
	}
	span := s.lanes.add(o, owner, data)
	return s.run(func(tx *Tx) error {
		err := fn(tx, span)
		if err != nil {
			tx.Release(span)
		}
		return err
	})
}

// run takes over the lock.
func (s *Store) run(fn func(*Tx) error) error {
	tx := &Tx{store: s}
	err := fn(tx)
	if failure := errors.Join(s.index.Err(), tx.err); failure != nil {
		err = failure
	}
	s.lanes.read = true
	s.mu.Unlock()
	return tx.finish(err)
}

// crowded reports that changes must wait for a commit, a flush or a sweep.
func (s *Store) crowded() bool {
	return s.index.Full() || s.index.Pending() > maxPending || len(s.trash) > maxTrash
}

// admitChange waits until the pool can take a change with so much data.
func (s *Store) admitChange(need need, bytes int) error {
	for {
		if err := s.refusal(); err != nil {
			return err
		}
		if !s.crowded() {
			break
		}
		if err := s.awaitTidy(); err != nil {
			return err
		}
	}
	if s.index.Filling() {
		s.workers.nudge()
	}
	return s.checkRoom(need, bytes)
}

// Get returns a copy of the value of key.
func (tx *Tx) Get(key []byte) ([]byte, bool) { return tx.store.index.Get(key) }

// Floor returns copies of the last entry whose key is at most key, whoever's it is.
func (tx *Tx) Floor(key []byte) (k, v []byte, ok bool) { return tx.store.index.Floor(key) }

// Ascend visits in order the entries from key from on that start with prefix,
// until visit returns false. It may read, but neither change the index nor keep its arguments.
func (tx *Tx) Ascend(prefix, from []byte, visit func(key, value []byte) bool) {
	tx.store.index.Ascend(prefix, from, visit)
}

// Put stores a copy of value.
func (tx *Tx) Put(key, value []byte) { tx.store.index.Put(key, value) }

// Delete removes key if it is there.
func (tx *Tx) Delete(key []byte) { tx.store.index.Delete(key) }

// Release says that span is no longer in use. A stripe with nothing left in use is deleted.
func (tx *Tx) Release(span Span) {
	s := tx.store
	if o := s.lanes.memory[span.Stripe]; o != nil {
		o.Live -= span.Length
		return
	}
	old, err := s.stripe(span.Stripe)
	switch {
	case err != nil:
		tx.err = err
	case span.Length > old.Live:
		tx.err = fmt.Errorf("stripe %x has %d live bytes, and %d were released", old.ID, old.Live, span.Length)
	case span.Length == old.Live:
		s.dropStripe(old)
	default:
		next := *old
		next.Live -= span.Length
		s.setStripe(old.ID, old, &next)
	}
}

// Note returns the named note, or nil. Notes let long work resume after a restart.
func (s *Store) Note(name string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	value, _ := s.index.Get(append([]byte{notePrefix}, name...))
	return value
}

// SetNote stores a note with the next commit; nil deletes it.
func (s *Store) SetNote(name string, value []byte) error {
	return s.Update(func(tx *Tx) error {
		if key := append([]byte{notePrefix}, name...); value == nil {
			tx.Delete(key)
		} else {
			tx.Put(key, value)
		}
		return nil
	})
}
