package space

import (
	"cmp"
	"fmt"

	"crfs/blockstore/internal/errs"
	"crfs/internal/placement"
)

const (
	// maxPending bounds the changes that wait in memory for a commit, and so with one more transaction a commit.
	maxPending = 16 << 20
	// maxSegments bounds the header, which lists them all. Each also takes an inode, and each start adds one.
	maxSegments   = 64
	tightSegments = 4
)

var errSuspended = fmt.Errorf("%w: it is mounted so", errs.ErrReadOnly)

// A Gate admits changes, tells them to wait for background work, or refuses them.
type Gate struct {
	*Planner

	Closed    bool
	Suspended bool
	IndexErr  error // why the host's copy of the index takes no writes
	// CheckpointErr and CommitErr say how the last tries went, so that no change waits for what does not come.
	CheckpointErr, CommitErr error
	Spell                    Spell
	Forgo                    bool // the owner gives up the hard disks' older trees, to make room for what is unsettled

	triedAt int64 // the size of the journal when the last checkpoint ended
}

// Shut says why the pool takes no changes, whatever its members do; or returns nil.
func (g *Gate) Shut() error {
	switch {
	case g.Closed:
		return errs.ErrClosed
	case g.Suspended:
		return errSuspended
	}
	return nil
}

// Refusal says why the pool takes no changes, or returns nil.
func (g *Gate) Refusal() error {
	if err := cmp.Or(g.Shut(), g.index.Err(), g.now().lost); err != nil || g.IndexErr == nil {
		return err
	}
	// The index may lie on a fast member that is failing, which is when that must be emptied. Memory holds the changes meanwhile.
	if g.pool.Ledger.UnsettledBytes() > 0 && !g.index.Full() {
		return nil
	}
	return fmt.Errorf("%w: %w", errs.ErrReadOnly, g.IndexErr)
}

// CommitDue reports that so much has changed that a commit should start now.
func (g *Gate) CommitDue() bool {
	pending := int64(g.index.Pending())
	return pending > maxPending/2 || pending > g.shard()/2 && g.Tight()
}

// CheckpointDue reports that the journal should give way to a checkpoint. An
// idle pool does not wait for the least size, so that it settles small.
func (g *Gate) CheckpointDue(idle bool) bool {
	j, size := g.pool.Journal, g.index.Size()
	limit := placement.JournalLimit(g.shard(), size)
	if idle {
		limit = max(g.shard()/8, size/4)
	}
	grown, outdated := j.Outgrown(limit, maxSegments+int(size/g.shard())), len(j.Checkpoint().Stripes) > 0
	return (grown || outdated || g.pool.Copies.Incomplete() || g.CheckpointUrgent()) && g.Refusal() == nil
}

// CheckpointUrgent reports that the journal is about to outgrow a member.
func (g *Gate) CheckpointUrgent() bool {
	return g.Tight() && g.pool.Journal.Outgrown(g.shard(), tightSegments)
}

// NoteCheckpoint says how one has ended.
func (g *Gate) NoteCheckpoint(err error) { g.CheckpointErr, g.triedAt = err, g.pool.Journal.Bytes() }

// CheckpointAwaited reports that changes wait for a checkpoint. One that fails lets some more of them pass, as
// deleting may be what makes room for it. It is then tried again, while the reserve can still take it.
func (g *Gate) CheckpointAwaited() bool {
	return g.CheckpointUrgent() && (g.CheckpointErr == nil || g.pool.Journal.Bytes() > g.triedAt+g.shard()/4)
}

// mustWait reports that changes must wait for a commit, a flush or a checkpoint. Waiting
// for those is what keeps the journal within the reserve, however fast changes come.
func (g *Gate) mustWait() bool {
	if g.index.Full() || g.index.Pending() > maxPending {
		return true
	}
	return g.CommitErr == nil && (g.Tight() && g.CommitDue() || g.CheckpointAwaited())
}

// Admit says why the pool cannot take a change, after which so much data would be in memory. ErrBusy means not yet.
func (g *Gate) Admit(u placement.Urgency, inMemory int64) error {
	return g.admit(u, func() bool { return inMemory >= g.Room(u) })
}

// AdmitLoad is Admit for a change of one tolerance, beside data of several.
func (g *Gate) AdmitLoad(u placement.Urgency, t placement.Tolerance, load Load) error {
	return g.admit(u, func() bool { return g.overfills(load, t, u) })
}

func (g *Gate) admit(u placement.Urgency, overfills func() bool) error {
	switch err := g.Refusal(); {
	case err != nil:
		return err
	case g.mustWait():
		return errs.ErrBusy
	case u != placement.Deletion && (overfills() || u < placement.Late && g.now().indexFull):
		return errs.ErrNoSpace
	}
	return nil
}
