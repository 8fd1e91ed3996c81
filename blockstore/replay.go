package blockstore

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"

	"crfs/internal/index"
	"crfs/internal/wire"
)

var errOffChain = errors.New("it does not lie on the journal")

// A stamp says which commit the host's copy of the index is at.
type stamp struct {
	pool   PoolID
	at     position
	branch uint64 // the token of the last, or 0
	acked  bool   // false if it was only found on a member, and may yet be outranked
}

func (t stamp) encode() []byte {
	var w wire.Writer
	w.Raw(t.pool[:])
	t.at.appendTo(&w)
	w.Fixed(t.branch)
	w.Bool(t.acked)
	return w
}

func parseStamp(data []byte) (t stamp, err error) {
	r := wire.NewReader(data)
	copy(t.pool[:], r.Raw(len(t.pool)))
	t.at, t.branch, t.acked = takePosition(r), r.Fixed(), r.Bool()
	return t, r.Done()
}

func (s *Store) stamp(acked bool) stamp {
	t := stamp{pool: s.pool, at: s.journal.head(), acked: acked}
	if branches := s.journal.current.branches; len(branches) > 0 {
		t.branch = branches[len(branches)-1].token
	}
	return t
}

// loadIndex opens the host's copy of the index and replays or rebuilds it as needed.
func (s *Store) loadIndex() (err error) {
	var damage error
	x := index.InMemory()
	if s.opts.IndexDir != "" {
		if x, damage, err = index.Open(s.opts.IndexDir); err != nil {
			return err
		}
	}
	s.index = x
	if err = s.updateIndex(damage); err == nil {
		err = s.loadSummaries()
	}
	if err != nil {
		return errors.Join(err, x.Close())
	}
	return nil
}

func (s *Store) loadSummaries() error {
	s.index.Refill = func(empty *index.Index, cause error) error {
		if s.barred != nil {
			return s.barred
		}
		s.log.Warn("rebuilding the index from the disks", "reason", cause)
		return s.refill(empty)
	}
	s.loadHealth()
	s.findStrays()
	return s.loadTable()
}

func (s *Store) updateIndex(cause error) error {
	have, err := parseStamp(s.index.Stamp())
	want := s.stamp(false)
	switch {
	case err != nil:
	case have.pool != want.pool:
		cause = errors.New("it is another pool's")
	case have.at == want.at:
		return nil
	case have.acked && have.branch == want.branch && have.at.compare(want.at) > 0 && s.absentNames() != "":
		s.barred = fmt.Errorf("%w: its newest commits are only on absent disks (%s); bring those back and mount again, "+
			"or mount with --force to go back to what these disks hold", ErrReadOnly, s.absentNames())
		return nil
	default:
		if cause = s.replay(s.index, have.at); cause == nil {
			return s.index.FlushNow(want.encode())
		}
		if errors.Is(cause, index.ErrDiskFull) {
			return cause
		}
	}
	if cause != nil {
		s.log.Warn("rebuilding the index from the disks", "reason", cause)
	}
	return s.rebuildIndex()
}

func (s *Store) rebuildIndex() error {
	if len(s.index.Stamp()) > 0 || s.index.Size() > 0 {
		if err := s.index.Reset(); err != nil {
			return err
		}
	}
	err := s.refill(s.index)
	if errors.Is(err, ErrUnreadable) && s.absentNames() != "" {
		return fmt.Errorf("%w to rebuild the index; absent: %s: %w", ErrTooFew, s.absentNames(), err)
	}
	if err != nil {
		return fmt.Errorf("rebuild the index: %w", err)
	}
	return s.index.FlushNow(s.stamp(false).encode())
}

// refill loads an empty index from the checkpoint and the journal.
func (s *Store) refill(x *index.Index) error {
	from := s.journal.current.checkpoint
	if err := x.Apply(bufio.NewReader(&checkpointReader{store: s, stripes: from.stripes})); err != nil {
		return fmt.Errorf("read the checkpoint: %w", err)
	}
	return s.replay(x, from.at)
}

// replay applies all commits after from.
func (s *Store) replay(x *index.Index, from position) error {
	current := s.journal.current
	for _, ref := range current.refs() {
		if ref.last.seq <= from.seq {
			continue
		}
		g, err := s.loadSegment(current, ref)
		if err != nil {
			return err
		}
		if from.seq < g.after.seq || g.position(int(from.seq-g.after.seq)) != from {
			return errOffChain
		}
		for _, changes := range g.changes[from.seq-g.after.seq:] {
			if err := x.Apply(bytes.NewReader(changes)); err != nil {
				return err
			}
		}
		from = g.head()
	}
	if from != current.head() {
		return errOffChain
	}
	return nil
}

// loadSegment returns a segment of the journal that ends in current, from the first member with a sound copy.
func (s *Store) loadSegment(current *segment, ref segmentRef) (*segment, error) {
	if ref == current.ref() {
		return current, nil
	}
	var quick, slow []*link
	for _, l := range s.attached() {
		if l.slow() {
			slow = append(slow, l)
		} else {
			quick = append(quick, l)
		}
	}
	for _, l := range append(quick, slow...) {
		if g, err := l.readSegment(ref); err == nil {
			return g, nil
		}
	}
	return nil, fmt.Errorf("%w: no disk has a sound copy of %s", ErrUnreadable, ref.name())
}
