// Package membership changes who writes: it starts epochs, and takes members in, back and out.
// Its callers hold no lock.
package membership

import (
	"errors"
	"math"
	"sync"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/replay"
)

// Parts are what a Manager works with, beside the committer's own.
type Parts struct {
	Checkpointer *commit.Checkpointer
	Upkeep       *commit.Upkeep
	Reconciler   *mender.Reconciler
	Loader       *replay.Loader
	// InUse reports, under the index lock, whether anything has been read of the tree.
	InUse func() bool
}

// A Manager makes one change of members at a time.
type Manager struct {
	commit.Parts
	parts   Parts
	commits *commit.Committer

	changing sync.Mutex
	spent    bool // shards were given up for a start, or found to have been
}

// New returns the manager of an open pool.
func New(parts Parts) *Manager {
	return &Manager{Parts: parts.Checkpointer.Committer.Parts, parts: parts, commits: parts.Checkpointer.Committer}
}

// locked runs fn under the index lock.
func (m *Manager) locked(fn func()) {
	m.Lock.L.Lock()
	defer m.Lock.L.Unlock()
	fn()
}

// exclusively keeps checkpoints and commits from being made until the returned function is called.
func (m *Manager) exclusively() (release func()) {
	m.parts.Checkpointer.Lock()
	m.Copies.Lock()
	return func() {
		m.Copies.Unlock()
		m.parts.Checkpointer.Prune()
		m.parts.Checkpointer.Unlock()
	}
}

// Start opens a new epoch, unless the pool already takes writes.
func (m *Manager) Start(force bool) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	release := m.exclusively()
	mandate, needed, err := m.prepareStart(force)
	if needed {
		err = m.newEpoch(mandate)
	}
	if release(); needed && err != nil && m.spendShards() {
		err = m.startAgain(force)
	}
	if !needed || err != nil {
		return err
	}
	m.reinstateAll()
	// A pool that is only ever started and closed must not use up its last inodes.
	var urgent bool
	if m.locked(func() { urgent = m.Gate.CheckpointUrgent() }); urgent {
		if err := m.parts.Checkpointer.Write(); err != nil {
			m.Members.Log.Warn("a checkpoint failed", "error", err)
		}
	}
	return nil
}

func (m *Manager) prepareStart(force bool) (mandate journal.Mandate, needed bool, err error) {
	m.Lock.L.Lock()
	defer m.Lock.L.Unlock()
	j := m.Journal
	switch lost := j.QuorumLost(); {
	case m.Gate.Shut() != nil:
		return mandate, false, m.Gate.Shut()
	case lost == nil || !force && j.Started():
		return mandate, false, lost
	case j.Barred() != nil && (!force || m.parts.InUse()):
		return mandate, false, j.Barred()
	}
	if mandate, err = j.MayStart(force); err != nil {
		return mandate, false, err
	}
	if j.Barred() != nil {
		m.Members.Log.Warn("going back to the newest commit that these disks hold", "absent", j.Absent())
		if err := m.parts.Loader.Rebuild(nil); err != nil {
			return mandate, false, err
		}
		m.Index.Take()
		if err := m.Ledger.Load(); err != nil {
			return mandate, false, err
		}
		j.Bar(nil)
	}
	return mandate, true, nil
}

// startAgain opens another epoch, whether or not the last one was begun. The caller is changing.
func (m *Manager) startAgain(force bool) (err error) {
	defer m.exclusively()()
	var mandate journal.Mandate
	if m.locked(func() { mandate, err = m.Journal.MayStart(force) }); err != nil {
		return err
	}
	return m.newEpoch(mandate)
}

// newEpoch has all attached members take writes under an epoch higher than any of them knows.
// The epoch's marker reaches a majority before any commit bears it, so that no other start can
// pick the number too; or else half, if the receipt rules out another start. The caller is exclusive.
func (m *Manager) newEpoch(mandate journal.Mandate) error {
	j, conns := m.Journal, m.Members.Attached()
	epoch := format.Epoch{Number: max(j.Current().Epoch.Number, j.Epoch().Number, m.Copies.HighestEpoch()) + 1, Nonce: m.Members.Run.Random() | 1}
	if epoch.Number > math.MaxInt32 {
		return errors.New("the pool has used up its epochs")
	}
	// Only the host of the last epoch may call the new one its own before the members have agreed.
	if mandate.Vouched {
		mandate.Vouched = m.Copies.NoteStart(epoch, j.Current(), conns) == nil
	}
	m.Members.Each(conns, func(c *member.Conn) error {
		var err error
		if mandate.Blind {
			err = m.Copies.SetAside(c)
		}
		if err == nil {
			err = m.catchUp(c)
		}
		if err == nil {
			err = m.Copies.Mark(c, epoch)
		}
		return err
	})
	var err error
	m.locked(func() { err = j.StillMayStart(mandate) })
	if err != nil {
		return err
	}
	if !mandate.Vouched {
		// An older receipt that stays does no harm: the markers show that it is outdated.
		_ = m.Copies.NoteStart(epoch, j.Current(), m.Members.Writers())
	}
	m.locked(func() {
		j.OpenEpoch(epoch, j.NeedsForce(mandate, member.IDs(m.Members.Writers())))
		for _, c := range m.Members.Attached() {
			j.Roster().Moved(c.ID(), c.Place())
		}
	})
	return m.commits.CommitHeader()
}

// catchUp gives a member the whole journal and lets it take writes, from a new segment on. The caller is exclusive.
func (m *Manager) catchUp(c *member.Conn) error {
	var lesson journal.Lesson
	m.locked(func() { lesson = m.Journal.Lesson() })
	if err := m.Copies.Teach(c, lesson); err != nil {
		return err
	}
	c.Measure()
	m.locked(func() {
		m.Journal.Amend()
		m.parts.Reconciler.Joiners.Add(c.ID())
		c.SetWritable(true)
	})
	return nil
}
