// Package commit makes changes durable, in this order: shards, then the commit that names
// them, then the host's copy of the index. It also writes checkpoints, and does the upkeep
// that follows a commit. Its callers hold no lock.
package commit

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/replica"
	"crfs/blockstore/internal/space"
	"crfs/blockstore/internal/writer"
	"crfs/internal/index"
)

// A Kind says what a commit does besides making changes durable.
type Kind int

// The kinds of commit, which combine.
const (
	Plain        Kind = 0
	SealAll      Kind = 1 << iota // leave no tail in the journal
	freezeIndex                   // set the index aside for flushing, as of this commit
	closeSegment                  // the next commit begins a segment
)

// A Committer cuts commits, flushes the index and writes checkpoints. Its locks are taken in the order of its fields.
type Committer struct {
	core   *core.Core
	writer *writer.Writer
	health map[format.MemberID]member.Health // as the index has it; guarded by the index lock

	replacing atomic.Bool // the members hold a new checkpoint, or part of it, beside what it replaces

	checkpointing sync.Mutex // a member joins under it too, so that it misses no checkpoint
	flushing      sync.Mutex // guards unflushed
	unflushed     *pendingFlush
	committing    sync.Mutex // the commit lock: whoever holds it may cut a commit, and change the journal's files
}

// A pendingFlush is the index as of one commit. It may reach the host's copy only once that commit is durable.
type pendingFlush struct {
	*index.Flush
	at format.Position
}

// New returns the committer of a pool whose index is loaded, and gives the members their error counts from it.
func New(pool *core.Core, w *writer.Writer) *Committer {
	c := &Committer{core: pool, writer: w, health: map[format.MemberID]member.Health{}}
	pool.Do(func(s *core.State) {
		for _, m := range s.Journal.Roster().Members {
			value, _ := s.Index.Get(format.HealthKey(m.ID))
			c.health[m.ID] = member.ParseHealth(value)
			pool.Members.Health(m.ID).Add(c.health[m.ID])
		}
	})
	return c
}

// saveHealth records new errors, and only with latency set a mere change of that.
func (c *Committer) saveHealth(s *core.State, latency bool) {
	for _, m := range s.Journal.Roster().Members {
		now, saved := c.core.Members.Health(m.ID).Load(), c.health[m.ID]
		if !latency || c.core.Members.Run.Serial() {
			now.Latency = saved.Latency
		}
		if now != saved {
			c.health[m.ID] = now
			s.Index.Put(format.HealthKey(m.ID), member.EncodeHealth(now))
		}
	}
}

// Commit returns once all changes made before it are durable. Concurrent calls share a commit.
func (c *Committer) Commit() error {
	want := core.Get(c.core, func(s *core.State) uint64 {
		if !c.unsaved(s) {
			return 0
		}
		return s.Journal.Head().Seq + 1
	})
	if want == 0 {
		return nil
	}
	return c.Hold(func(h Held) error {
		if core.Get(c.core, func(s *core.State) bool { return s.Journal.Durable() >= want }) {
			return nil
		}
		_, err := h.commit(Plain)
		return err
	})
}

// unsaved reports whether a commit has anything to do.
func (c *Committer) unsaved(s *core.State) bool {
	return s.Journal.Started() && (s.Index.Pending() > 0 || s.Journal.Unsaved() || s.Ledger.Unsaved() || c.writer.Unsaved() || s.Index.Err() != nil)
}

// CommitAs makes a commit of its own.
func (c *Committer) CommitAs(kind Kind) error {
	_, err := c.commit(kind)
	return err
}

func (c *Committer) commit(kind Kind) (*pendingFlush, error) {
	c.committing.Lock()
	defer c.committing.Unlock()
	return Held{c: c}.commit(kind)
}

// CommitWith runs last in the very instant in which a commit is cut, for a change that gives up a copy and must not wait
// between its checks and its commit. It is not run if no commit can be cut. If it fails, the commit is made without it.
func (c *Committer) CommitWith(last func(*core.State) error) error {
	c.core.Members.Probe()
	var refusal error
	err := c.Hold(func(h Held) error {
		h.last = func(s *core.State) { refusal = last(s) }
		_, err := h.commit(Plain)
		return err
	})
	return cmp.Or(err, refusal)
}

// Hold runs fn under the commit lock.
func (c *Committer) Hold(fn func(Held) error) error {
	c.committing.Lock()
	defer c.committing.Unlock()
	return fn(Held{c: c})
}

// Held is what the holder of the commit lock may do.
type Held struct {
	c    *Committer
	last func(*core.State) // see CommitWith
}

// Commit makes one.
func (h Held) Commit() error {
	_, err := h.commit(Plain)
	return err
}

// CommitHeader commits an amended header, and if the voters changed, the commit that confirms it.
func (h Held) CommitHeader() error {
	err := h.Commit()
	if err == nil && core.Get(h.c.core, func(s *core.State) bool { return len(s.Journal.Current().Prior) > 0 }) {
		err = h.Commit()
	}
	return err
}

// CloseSegment ends the open segment on all members.
func (h Held) CloseSegment() {
	h.c.core.Do(func(s *core.State) { s.Journal.Roll() })
	h.c.core.Members.Each(h.c.core.Members.Writers(), replica.CloseSegment)
}

// commit leaves one that misses its quorum in memory, to be acknowledged with a later one.
func (h Held) commit(kind Kind) (flush *pendingFlush, err error) {
	c := h.c
	var cut *journal.Cut
	var keepers []*member.Conn
	c.core.Do(func(s *core.State) {
		cut, err = c.cut(s, kind&SealAll != 0, h.last)
		s.Gate.CommitErr, keepers = err, s.Quorum.Keepers()
		if cut != nil {
			s.Gate.InFlight = int64(buffers.Len(cut.Frames))
		}
		if head := s.Journal.Head(); err == nil && kind&freezeIndex != 0 {
			flush = &pendingFlush{s.Index.Freeze(s.Journal.Stamp(head.Seq).Encode()), head}
		}
		if kind&closeSegment != 0 {
			s.Journal.Roll()
		}
		s.Wake()
	})
	if cut == nil {
		return flush, err
	}
	took := c.core.Copies.Write(cut, keepers)
	if err := c.acknowledge(cut, member.IDs(took)); err != nil {
		return flush, err
	}
	c.core.Copies.Prune(cut, took)
	return flush, nil
}

// cut takes all changes so far into a commit, if there are any.
func (c *Committer) cut(s *core.State, sealAll bool, last func(*core.State)) (*journal.Cut, error) {
	c.saveHealth(s, sealAll)
	if last == nil && !c.unsaved(s) && (!sealAll || len(c.writer.Memory()) == 0) {
		return nil, nil
	}
	if err := s.Quorum.Lost(); err != nil {
		return nil, err
	}
	if err := c.writer.Settle(s, sealAll); err != nil {
		return nil, err
	}
	if last != nil && s.Quorum.Lost() == nil {
		last(s)
		c.writer.SaveTails(s) // it may have moved data out of them
	}
	s.Ledger.Save()
	s.Gate.SaveSizes()
	followCheckpointStripes(s)
	if err := errors.Join(s.Index.Err(), s.Quorum.Lost()); err != nil {
		return nil, err
	}
	changes := s.Index.Take()
	s.Gate.Spell.Commits += int64(len(changes))
	cut := s.Journal.Cut(changes, c.core.Members.Run.Random16, c.core.Members.Key)
	s.Ledger.Cut(s.Journal.Head().Seq)
	return cut, nil
}

// CheckpointStripes returns the records of the stripes that hold a checkpoint of format 1.
func CheckpointStripes(s *core.State) []*format.Stripe {
	stripes := slices.Clone(s.Journal.Checkpoint().Stripes)
	for i, st := range stripes {
		if record, err := s.Ledger.Stripe(st.ID); err == nil { // an index that has failed stops every commit
			stripes[i] = record
		}
	}
	return stripes
}

// followCheckpointStripes keeps the header true to those records, as the stripes are read without the index.
func followCheckpointStripes(s *core.State) {
	next, records := s.Journal.Checkpoint(), CheckpointStripes(s)
	same := func(a, b *format.Stripe) bool { return a.Damaged == b.Damaged && slices.Equal(a.Members, b.Members) }
	if !slices.EqualFunc(next.Stripes, records, same) {
		next.Stripes = records
		s.Journal.SetCheckpoint(next)
	}
}

// acknowledge counts the head as durable if the members that took it are enough, and the host has noted who they are.
func (c *Committer) acknowledge(cut *journal.Cut, writers []format.MemberID) (err error) {
	var needsReceipt, resting bool
	c.core.Do(func(s *core.State) {
		err = s.Quorum.Acknowledges(writers)
		needsReceipt, resting = s.Quorum.NeedsReceipt(writers), s.Journal.Resting()
	})
	if err == nil {
		// A receipt that names too many is harmless while no half of the members can be without the commit.
		if failure := c.core.Receipt.NoteWriters(cut.Segment, writers); needsReceipt {
			err = failure
		}
		if err != nil && resting { // the hard disks need no receipt
			err = fmt.Errorf("%w: %w: %w", errs.ErrReadOnly, errs.ErrUnled, err)
		}
	}
	c.core.Do(func(s *core.State) {
		s.Gate.InFlight = 0
		c.core.Members.Touch()
		if err != nil {
			s.Journal.Roll() // only the last commit of a segment may be unacknowledged
			return
		}
		s.Journal.Acknowledge()
		if s.Journal.Settled() {
			s.Gate.Spell = space.Spell{}
		}
		s.Ledger.Acknowledged(s.Journal.Durable())
		c.core.Nudge()
	})
	return err
}

// Flush commits, and brings the host's copy of the index up to that commit.
func (c *Committer) Flush() error {
	_, _, err := c.flush(Plain, false)
	return err
}

// flush, with keep, also returns an image of what it wrote.
func (c *Committer) flush(kind Kind, keep bool) (image *index.Image, at format.Position, err error) {
	c.flushing.Lock()
	defer c.flushing.Unlock()
	if c.unflushed != nil {
		if _, err := c.commit(Plain); err != nil {
			return nil, at, err
		}
		if _, err := c.writeFlush(false); err != nil {
			return nil, at, err
		}
	}
	c.unflushed, err = c.commit(kind | freezeIndex)
	if err != nil {
		return nil, at, err
	}
	at = c.unflushed.at
	image, err = c.writeFlush(keep)
	return image, at, err
}

func (c *Committer) writeFlush(keep bool) (image *index.Image, err error) {
	flush := c.unflushed
	err = flush.Write()
	if err == nil && keep {
		image = flush.Image()
	}
	c.core.Do(func(s *core.State) {
		defer s.Wake()
		// Badger can fail on its own damage; then a fresh copy holds all that this flush did.
		if err != nil && (errors.Is(err, index.ErrDiskFull) || !s.Index.Heal(err)) {
			s.Gate.IndexErr = err
			c.core.Members.Notify()
			return
		}
		s.Index.Finish(flush.Flush)
		c.unflushed, s.Gate.IndexErr = nil, nil
	})
	return image, err
}
