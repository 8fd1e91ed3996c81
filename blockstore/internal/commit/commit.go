// Package commit makes changes durable, in this order: shards, then the commit that names
// them, then the host's copy of the index. It also writes checkpoints, and does the upkeep
// that follows a commit. Its callers hold no lock, unless a method says otherwise.
package commit

import (
	"errors"
	"sync"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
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

// Parts are what a Committer works with.
type Parts struct {
	Lock    *sync.Cond // the index lock; it is signalled after each commit and flush
	Index   *index.Index
	Members *member.Set
	Journal *journal.Journal
	Copies  *journal.Copies // and with them the commit lock
	Ledger  *ledger.Ledger
	Gate    *space.Gate
	Writer  *writer.Writer
}

// A Committer cuts commits and flushes the index.
type Committer struct {
	Parts

	health map[format.MemberID]member.Health // as the index has it; guarded by the index lock

	flushing  sync.Mutex // guards unflushed
	unflushed *pendingFlush
}

// A pendingFlush is the index as of one commit. It may reach the host's copy only once that commit is durable.
type pendingFlush struct {
	*index.Flush
	at format.Position
}

// New returns the committer of a pool whose index is loaded, and gives the members their error counts from it.
func New(parts Parts) *Committer {
	c := &Committer{Parts: parts, health: map[format.MemberID]member.Health{}}
	for _, m := range c.Journal.Roster().Members {
		value, _ := c.Index.Get(format.HealthKey(m.ID))
		c.health[m.ID] = member.ParseHealth(value)
		c.Members.Health(m.ID).Add(c.health[m.ID])
	}
	return c
}

// saveHealth records new errors, and only with latency set a mere change of that. The caller holds the index lock.
func (c *Committer) saveHealth(latency bool) {
	for _, m := range c.Journal.Roster().Members {
		now, saved := c.Members.Health(m.ID).Load(), c.health[m.ID]
		if !latency || c.Members.Run.Serial() {
			now.Latency = saved.Latency
		}
		if now != saved {
			c.health[m.ID] = now
			c.Index.Put(format.HealthKey(m.ID), member.EncodeHealth(now))
		}
	}
}

// Commit returns once all changes made before it are durable. Concurrent calls share a commit.
func (c *Committer) Commit() error {
	c.Lock.L.Lock()
	want, idle := c.Journal.Head().Seq+1, !c.unsaved()
	c.Lock.L.Unlock()
	if idle {
		return nil
	}
	c.Copies.Lock()
	defer c.Copies.Unlock()
	if c.Journal.Durable() >= want {
		return nil
	}
	_, err := c.commitLocked(Plain)
	return err
}

// unsaved reports whether a commit has anything to do. The caller holds the index lock.
func (c *Committer) unsaved() bool {
	return c.Journal.Started() && (c.Index.Pending() > 0 || c.Journal.Unsaved() || c.Ledger.Unsaved() || c.Writer.Unsaved() || c.Index.Err() != nil)
}

// CommitAs makes a commit of its own.
func (c *Committer) CommitAs(kind Kind) error {
	_, err := c.commit(kind)
	return err
}

func (c *Committer) commit(kind Kind) (*pendingFlush, error) {
	c.Copies.Lock()
	defer c.Copies.Unlock()
	return c.commitLocked(kind)
}

// CommitHeader commits an amended header, and if the voters changed, the commit that confirms it. The caller holds the commit lock.
func (c *Committer) CommitHeader() error {
	_, err := c.commitLocked(Plain)
	if err == nil && len(c.Journal.Current().Prior) > 0 {
		_, err = c.commitLocked(Plain)
	}
	return err
}

// commitLocked leaves a commit that misses its quorum in memory, to be acknowledged with a later one.
func (c *Committer) commitLocked(kind Kind) (flush *pendingFlush, err error) {
	c.Lock.L.Lock()
	cut, err := c.cut(kind)
	c.Gate.CommitEnded(err)
	if head := c.Journal.Head(); err == nil && kind&freezeIndex != 0 {
		flush = &pendingFlush{c.Index.Freeze(c.Journal.Stamp(head.Seq).Encode()), head}
	}
	if kind&closeSegment != 0 {
		c.Journal.Roll()
	}
	c.Lock.Broadcast()
	c.Lock.L.Unlock()
	if cut == nil {
		return flush, err
	}
	if err := c.acknowledge(c.Copies.Write(cut)); err != nil {
		return flush, err
	}
	c.Copies.Prune(cut)
	return flush, nil
}

// cut takes all changes so far into a commit, if there are any.
func (c *Committer) cut(kind Kind) (*journal.Cut, error) {
	all := kind&SealAll != 0
	if c.saveHealth(all); !c.unsaved() && (!all || len(c.Writer.Memory()) == 0) {
		return nil, nil
	}
	if err := c.Journal.QuorumLost(); err != nil {
		return nil, err
	}
	if err := c.Writer.Settle(all); err != nil {
		return nil, err
	}
	c.Ledger.Save()
	if err := errors.Join(c.Index.Err(), c.Journal.QuorumLost()); err != nil {
		return nil, err
	}
	cut := c.Journal.Cut(c.Index.Take())
	c.Ledger.Cut(c.Journal.Head().Seq)
	return cut, nil
}

// acknowledge counts the head as durable if the members that took it are enough, and the host has noted who they are.
func (c *Committer) acknowledge(writers []format.MemberID) error {
	c.Lock.L.Lock()
	err := c.Journal.QuorumAmong(writers)
	// A receipt that names too many is harmless while no half of the members can be without the commit.
	needed := c.Journal.NeedsForce(journal.Mandate{}, writers)
	c.Lock.L.Unlock()
	if err == nil {
		if err = c.Copies.NoteWriters(c.Journal.Current(), writers); !needed {
			err = nil
		}
	}
	c.Lock.L.Lock()
	defer c.Lock.L.Unlock()
	if err != nil {
		c.Journal.Roll() // only the last commit of a segment may be unacknowledged
		return err
	}
	c.Journal.Acknowledge()
	c.Ledger.Acknowledged(c.Journal.Durable())
	c.Gate.Nudge()
	return nil
}

// Flush commits, and brings the host's copy of the index up to that commit.
func (c *Committer) Flush() error {
	_, _, err := c.flush(Plain, false)
	return err
}

// flush, with keep, also returns a snapshot of what it wrote.
func (c *Committer) flush(kind Kind, keep bool) (snapshot *index.Snapshot, at format.Position, err error) {
	c.flushing.Lock()
	defer c.flushing.Unlock()
	if c.unflushed != nil {
		if _, err = c.commit(Plain); err == nil {
			_, err = c.writeFlush(false)
		}
		if err != nil {
			return nil, at, err
		}
	}
	if c.unflushed, err = c.commit(kind | freezeIndex); err != nil {
		return nil, at, err
	}
	at = c.unflushed.at
	snapshot, err = c.writeFlush(keep)
	return snapshot, at, err
}

func (c *Committer) writeFlush(keep bool) (snapshot *index.Snapshot, err error) {
	flush := c.unflushed
	if err = flush.Write(); err == nil && keep {
		snapshot = flush.Snapshot()
	}
	c.Lock.L.Lock()
	defer c.Lock.L.Unlock()
	defer c.Lock.Broadcast()
	// Badger can fail on its own damage; then a fresh copy holds all that this flush did.
	if err != nil && (errors.Is(err, index.ErrDiskFull) || !c.Index.Heal(err)) {
		c.Gate.SetIndexErr(err)
		return nil, err
	}
	c.Index.Finish(flush.Flush)
	c.unflushed = nil
	c.Gate.SetIndexErr(nil)
	return snapshot, err
}
