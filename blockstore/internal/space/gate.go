package space

import (
	"errors"
	"fmt"

	"crfs/blockstore/internal/errs"
)

const (
	// maxPending bounds the changes that wait in memory for a commit.
	maxPending = 16 << 20
	// maxSegments bounds the header, which lists them all. Each also takes an inode, and each start adds one.
	maxSegments   = 64
	tightSegments = 4
)

var errSuspended = fmt.Errorf("%w: it is mounted so", errs.ErrReadOnly)

// A Gate admits changes, makes them wait for background work, or refuses them. It is guarded by the index lock.
type Gate struct {
	*Planner
	// AwaitUpkeep lets go of the lock until background work may have made room.
	AwaitUpkeep func() error
	// Nudge starts background work now.
	Nudge func()
	// Buffered returns the data that is in memory, and so not yet on the members.
	Buffered func() int64

	closed    bool
	suspended bool
	indexErr  error // why the host's copy of the index takes no writes
	// checkpointFailed keeps changes from waiting for a checkpoint that does not come.
	checkpointFailed bool
	commitErr        error // likewise for a commit
}

// Close refuses all later changes, and reports whether it was the first to.
func (g *Gate) Close() bool {
	first := !g.closed
	g.closed = true
	return first
}

// Closed reports whether Close was called.
func (g *Gate) Closed() bool { return g.closed }

// Suspend refuses changes, or admits them again.
func (g *Gate) Suspend(on bool) {
	g.suspended = on
	g.members.Notify()
}

// SetIndexErr refuses changes because the index cannot be saved, or with nil admits them again.
func (g *Gate) SetIndexErr(err error) {
	if g.indexErr = nil; err != nil {
		g.indexErr = fmt.Errorf("%w: %w", errs.ErrReadOnly, err)
		g.members.Notify()
	}
}

// IndexErr returns why the index could not be saved, or nil.
func (g *Gate) IndexErr() error { return g.indexErr }

// CheckpointEnded notes how the last checkpoint went.
func (g *Gate) CheckpointEnded(err error) { g.checkpointFailed = err != nil }

// CheckpointFailed reports whether the last one did.
func (g *Gate) CheckpointFailed() bool { return g.checkpointFailed }

// CommitEnded notes how the last try to cut a commit went.
func (g *Gate) CommitEnded(err error) { g.commitErr = err }

// Shut says why the pool takes no changes, whatever its members do; or returns nil.
func (g *Gate) Shut() error {
	switch {
	case g.closed:
		return errs.ErrClosed
	case g.suspended:
		return errSuspended
	}
	return nil
}

// Refusal says why the pool takes no changes, or returns nil.
func (g *Gate) Refusal() error {
	for _, err := range [...]error{g.Shut(), g.index.Err(), g.now().quorum} {
		if err != nil {
			return err
		}
	}
	return g.indexErr
}

// CommitDue reports that so much has changed that a commit should start now.
func (g *Gate) CommitDue() bool {
	pending := int64(g.index.Pending())
	return pending > maxPending/2 || pending > g.shard()/2 && g.Tight()
}

// CheckpointDue reports that the journal should give way to a checkpoint. An
// idle pool does not wait for the least size, so that it settles small.
func (g *Gate) CheckpointDue(idle bool) bool {
	limit, size := g.JournalLimit(), g.index.Size()
	if idle {
		limit = max(g.shard()/8, size/4)
	}
	grown, outdated := g.journal.Outgrown(limit, maxSegments+int(size/g.shard())), len(g.journal.Checkpoint().Stripes) > 0
	return (grown || outdated || g.copies.Incomplete() || g.CheckpointUrgent()) && g.Refusal() == nil
}

// CheckpointUrgent reports that the journal is about to outgrow a member.
func (g *Gate) CheckpointUrgent() bool {
	return g.Tight() && g.journal.Outgrown(g.shard(), tightSegments)
}

// mustWait reports that changes must wait for a commit, a flush or a checkpoint. Waiting
// for those is what keeps the journal within the reserve, however fast changes come.
func (g *Gate) mustWait() bool {
	if g.index.Full() || g.index.Pending() > maxPending {
		return true
	}
	return g.commitErr == nil && (g.Tight() && g.CommitDue() || !g.checkpointFailed && g.CheckpointUrgent())
}

// Admit waits until the pool can take a change with so much data, or says why it cannot.
func (g *Gate) Admit(n Need, bytes int) error {
	for {
		if err := g.Refusal(); err != nil {
			return err
		}
		if !g.mustWait() {
			break
		}
		if err := g.AwaitUpkeep(); err != nil && !errors.Is(err, errs.ErrNoSpace) {
			return err
		}
		if errors.Is(g.commitErr, errs.ErrNoSpace) && g.mustWait() {
			return g.commitErr
		}
	}
	if g.index.Filling() {
		g.Nudge()
	}
	if n == Deletion {
		return nil
	}
	if m := g.now(); g.Buffered()+int64(bytes) >= m.room[n] || n < Late && m.indexFull {
		return errs.ErrNoSpace
	}
	return nil
}
