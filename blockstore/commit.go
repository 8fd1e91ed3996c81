package blockstore

import (
	"errors"
	"fmt"

	"crfs/internal/index"
)

// A commitKind says what a commit does besides making changes durable.
type commitKind int

const (
	plainCommit  commitKind = 0
	sealAll      commitKind = 1 << iota // leave no tail in the journal
	freezeIndex                         // set the index aside for flushing, as of this commit
	closeSegment                        // the next commit begins a segment
)

// A pendingFlush is the index as of one commit. It may reach the host's copy
// only once that commit is durable.
type pendingFlush struct {
	*index.Flush
	at position
}

// Commit returns once all changes made before it are durable. Concurrent calls share a commit.
func (s *Store) Commit() error {
	s.mu.Lock()
	want, idle := s.journal.next(), !s.unsaved()
	s.mu.Unlock()
	if idle {
		return nil
	}
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if s.journal.durable >= want {
		return nil
	}
	_, err := s.commitLocked(plainCommit)
	return err
}

// unsaved reports whether a commit has anything to do.
func (s *Store) unsaved() bool {
	j := &s.journal
	return j.epoch != 0 && (s.index.Pending() > 0 || j.urged || j.durable < j.head().seq || s.lanes.unsaved() || s.index.Err() != nil)
}

func (s *Store) commit(kind commitKind) (*pendingFlush, error) {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	return s.commitLocked(kind)
}

// commitLocked makes shards durable, then the commit that names them. A commit
// that misses its quorum stays in memory, and is acknowledged with a later one.
func (s *Store) commitLocked(kind commitKind) (*pendingFlush, error) {
	s.mu.Lock()
	frames, fresh, err := s.cutCommit(kind)
	var flush *pendingFlush
	if err == nil && kind&freezeIndex != 0 {
		flush = &pendingFlush{s.index.Freeze(s.stamp(true).encode()), s.journal.head()}
	}
	s.journal.roll = s.journal.roll || kind&closeSegment != 0
	s.wake.Broadcast()
	s.mu.Unlock()
	if frames == nil {
		return flush, err
	}

	current := s.journal.current
	s.onWriters(func(l *link) error { return l.appendFrames(current.ref().name(), frames, fresh, s.shardBytes()/8) })
	if err := s.acknowledge(); err != nil {
		return flush, err
	}
	if fresh {
		s.onWriters(func(l *link) error { return l.pruneJournal(current.refs()) })
	}
	return flush, nil
}

// cutCommit takes all changes so far into a commit, if there are any.
func (s *Store) cutCommit(kind commitKind) (frames [][]byte, fresh bool, err error) {
	s.saveHealth(kind&sealAll != 0)
	if !s.unsaved() && (kind&sealAll == 0 || len(s.lanes.memory) == 0) {
		return nil, false, nil
	}
	if err := s.quorumLost(); err != nil {
		return nil, false, err
	}
	if err := s.settleLanes(kind&sealAll != 0); err != nil {
		return nil, false, err
	}
	s.saveUsage()
	if err := errors.Join(s.index.Err(), s.quorumLost()); err != nil {
		return nil, false, err
	}
	frames, fresh = s.journal.cut(s.index.Take(), s.shardBytes())
	return frames, fresh, nil
}

// acknowledge counts the head as durable if enough members took it. Those that did not no longer count as writing.
func (s *Store) acknowledge() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.quorumLost(); err != nil {
		return err
	}
	j := &s.journal
	j.durable = j.head().seq
	if j.prior != nil && len(j.current.prior) > 0 {
		j.prior, j.urged = nil, true
	}
	s.stale.Store(true)
	s.workers.nudge()
	return nil
}

// flush commits and brings the host's copy of the index up to that commit.
// With keep it also returns a snapshot of it.
func (s *Store) flush(kind commitKind, keep bool) (snapshot *indexSnapshot, err error) {
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	if s.unflushed != nil {
		if _, err = s.commit(plainCommit); err == nil {
			_, err = s.writeFlush(false)
		}
		if err != nil {
			return nil, err
		}
	}
	if s.unflushed, err = s.commit(kind | freezeIndex); err != nil {
		return nil, err
	}
	return s.writeFlush(keep)
}

func (s *Store) writeFlush(keep bool) (snapshot *indexSnapshot, err error) {
	flush := s.unflushed
	if err = flush.Write(); err == nil && keep {
		snapshot = &indexSnapshot{flush.Snapshot(), flush.at}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.wake.Broadcast()
	defer s.stale.Store(true)
	// Badger can fail on its own damage; then a fresh copy holds all that this flush did.
	if err != nil && !errors.Is(err, index.ErrDiskFull) && s.index.Heal(err) {
		s.unflushed, s.indexErr = nil, nil
		return nil, err
	}
	if err != nil {
		s.indexErr = fmt.Errorf("%w: %w", ErrReadOnly, err)
		signal(s.changed)
		return nil, err
	}
	s.index.Finish(flush.Flush)
	s.unflushed, s.indexErr = nil, nil
	return snapshot, nil
}
