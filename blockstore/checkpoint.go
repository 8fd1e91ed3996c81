package blockstore

import (
	"errors"
	"io"
	"slices"

	"crfs/internal/index"
)

// maxSegments bounds the header, which lists them all.
const maxSegments = 64

type indexSnapshot struct {
	*index.Snapshot
	at position
}

func (c checkpoint) bytes() (sum int64) {
	for _, st := range c.stripes {
		sum += int64(st.Length)
	}
	return sum
}

// CheckpointStripes returns the records of the stripes that the whole pool depends on.
func (s *Store) CheckpointStripes() (list []*Stripe) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, st := range s.journal.checkpoint.stripes {
		list = append(list, st.clone())
	}
	return list
}

// checkpointDue reports whether the journal has outgrown the index. An idle
// pool does not wait for the least size, so that it settles small.
func (s *Store) checkpointDue(idle bool) bool {
	j, limit := &s.journal, s.journalLimit()
	if idle {
		limit = max(int64(s.shardBytes()/8), s.index.Size()/4)
	}
	outdated := slices.ContainsFunc(j.checkpoint.stripes, func(st *Stripe) bool { return st.Code != j.roster.code })
	crowded := len(j.current.earlier) > maxSegments+int(s.index.Size())/s.shardBytes()
	// The header and a commit are there right after a checkpoint too.
	grown := j.bytes() > limit && j.head().seq > j.checkpoint.at.seq+1
	return (grown || outdated || crowded || j.incomplete) && s.refusal() == nil
}

// Checkpoint writes the whole index to stripes, after which the journal starts afresh. The pool stays in use.
func (s *Store) Checkpoint() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	err := s.writeCheckpoint()
	if errors.Is(err, index.ErrDamaged) {
		s.mu.Lock()
		healed := s.index.Heal(err)
		s.mu.Unlock()
		if healed {
			err = s.writeCheckpoint()
		}
	}
	s.sweep()
	return err
}

func (s *Store) writeCheckpoint() error {
	s.mu.Lock()
	err := s.quorumLost()
	s.mu.Unlock()
	if err != nil {
		return err
	}
	snapshot, err := s.flush(closeSegment, true)
	if err != nil {
		return err
	}
	w := &checkpointWriter{store: s}
	err = snapshot.Export(w)
	snapshot.Close()
	if err == nil {
		err = w.seal()
	}
	s.adoptCheckpoint(checkpoint{snapshot.at, w.stripes}, err == nil)
	if err != nil {
		return err
	}
	return s.Commit()
}

// adoptCheckpoint has the next commit switch to c, or if it is not whole, throws its stripes away.
func (s *Store) adoptCheckpoint(c checkpoint, whole bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	j := &s.journal
	for _, st := range c.stripes {
		if s.pins.add(st.ID, -1); whole {
			s.setStripe(st.ID, nil, st)
		} else {
			s.discardShards(st.ID, st, nil)
		}
	}
	if !whole {
		return
	}
	for _, st := range j.checkpoint.stripes {
		s.dropStripe(st)
	}
	j.checkpoint, j.incomplete = c, false
	j.amend()
	s.notify()
}

// A checkpointWriter cuts a stream into stripes, which stay pinned until they have records.
type checkpointWriter struct {
	store   *Store
	open    *openStripe
	stripes []*Stripe
}

func (w *checkpointWriter) Write(data []byte) (written int, err error) {
	for written < len(data) && err == nil {
		if w.open == nil {
			w.store.mu.Lock()
			w.open, err = w.store.newOpenStripe()
			w.store.mu.Unlock()
			continue
		}
		o := w.open
		n := min(len(data)-written, o.full.capacity()-o.Length)
		copyIn(o.data, o.Length, data[written:written+n])
		if o.Length, written = o.Length+n, written+n; o.Length == o.full.capacity() {
			err = w.seal()
		}
	}
	return written, err
}

func (w *checkpointWriter) seal() error {
	o := w.open
	if w.open = nil; o == nil {
		return nil
	}
	defer w.store.lanes.slabs.put(o.data)
	st := o.clone()
	st.Live, st.Checkpoint = st.Length, true
	w.store.pins.add(st.ID, 1)
	w.stripes = append(w.stripes, st)
	return w.store.writeStripe(st, o.data, o.full)
}

// A checkpointReader reads the stream back, without the index.
type checkpointReader struct {
	store   *Store
	stripes []*Stripe
	buf     []byte
	rest    []byte
}

func (r *checkpointReader) Read(dst []byte) (int, error) {
	for len(r.rest) == 0 {
		if len(r.stripes) == 0 {
			return 0, io.EOF
		}
		st := r.stripes[0]
		if st.tail() || st.Length > fullShape(st.Code, r.store.shardPages).capacity() {
			return 0, errCorrupt
		}
		r.buf = slices.Grow(r.buf[:0], st.Length)[:st.Length]
		if err := r.store.readDirect(st, split(st, 0, r.buf)); err != nil {
			return 0, err
		}
		r.stripes, r.rest = r.stripes[1:], r.buf
	}
	n := copy(dst, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}
