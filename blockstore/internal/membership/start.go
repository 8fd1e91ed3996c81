// Package membership changes who writes: it starts epochs, and takes members in, back and out.
// Its callers hold no lock.
package membership

import (
	"errors"
	"fmt"
	"math"
	"sync"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/quorum"
	"crfs/blockstore/internal/replay"
	"crfs/blockstore/internal/writer"
)

// A Manager makes one change of members at a time. Its exported methods take the mutex for that, and the others need it held.
type Manager struct {
	*core.Core
	Writer     *writer.Writer
	Upkeep     *commit.Upkeep
	Reconciler *mender.Reconciler

	changing  sync.Mutex
	spent     bool // shards were given up for a start, or found to have been
	upgrading bool // the owner has been told of the upgrade
}

// exclusively runs fn while no checkpoint or commit is made but by it.
func (m *Manager) exclusively(fn func(commit.Held) error) error {
	return m.Upkeep.BetweenCheckpoints(func() error { return m.Upkeep.Hold(fn) })
}

// Start opens a new epoch, unless the pool already takes writes.
func (m *Manager) Start(force bool) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	tried := false
	err := m.exclusively(func(held commit.Held) error {
		var mandate *quorum.Mandate
		err := m.Try(func(s *core.State) (err error) {
			mandate, err = m.prepareStart(s, force)
			return err
		})
		if mandate == nil {
			return err
		}
		if err := m.claim(force); err != nil {
			return err
		}
		tried = true
		return m.newEpoch(held, *mandate)
	})
	if tried && err != nil && m.spendShards() {
		err = m.startAgain(force)
	}
	if !tried || err != nil {
		return err
	}
	m.reinstateAll()
	// A pool that is only ever started and closed must not use up its last inodes.
	if core.Get(m.Core, func(s *core.State) bool { return s.Gate.CheckpointUrgent() }) {
		if err := m.Upkeep.Checkpoint(); err != nil {
			m.Members.Log.Warn("a checkpoint failed", "error", err)
		}
	}
	return nil
}

// prepareStart returns no mandate if there is to be no start.
func (m *Manager) prepareStart(s *core.State, force bool) (*quorum.Mandate, error) {
	// A pool that was resting may show the very tree that it goes on with.
	keeps := s.Quorum.Salvages() || !s.Journal.Settled() && replay.AtHead(s)
	switch lost := s.Quorum.Lost(); {
	case s.Gate.Shut() != nil:
		return nil, s.Gate.Shut()
	case lost == nil || !force && s.Journal.Started():
		return nil, lost
	case s.Quorum.Barred != nil && (!force || s.InUse && !keeps):
		return nil, s.Quorum.Barred
	}
	mandate, err := s.Quorum.MayStart(force)
	if err == nil && s.Quorum.Barred != nil && !keeps {
		err = replay.GoBack(m.Core, s, m.Reconciler.Reader)
	}
	if err != nil {
		return nil, err
	}
	return &mandate, nil
}

// startAgain opens another epoch, whether or not the last one was begun.
func (m *Manager) startAgain(force bool) error {
	return m.exclusively(func(held commit.Held) (err error) {
		var mandate quorum.Mandate
		m.Do(func(s *core.State) { mandate, err = s.Quorum.MayStart(force) })
		if err != nil {
			return err
		}
		return m.newEpoch(held, mandate)
	})
}

// newEpoch has all attached members take writes under an epoch higher than any of them knows.
// The epoch's marker reaches a majority before any commit bears it, so that no other start can
// pick the number too; or else half, if the receipt rules out another start.
func (m *Manager) newEpoch(held commit.Held, mandate quorum.Mandate) error {
	conns := m.Members.Attached()
	var head *format.Segment
	var highest uint32
	m.Do(func(s *core.State) {
		head = s.Journal.Current()
		highest = max(head.Epoch.Number, s.Journal.Epoch().Number, m.Receipt.Epoch())
	})
	for _, c := range conns {
		highest = max(highest, m.Copies.Latest(c).Number)
	}
	if highest >= math.MaxInt32 {
		return errors.New("the pool has used up its epochs")
	}
	epoch := format.Epoch{Number: highest + 1, Nonce: m.Members.Run.Random() | 1}
	// Only the host of the last epoch may call the new one its own before the members have agreed.
	if mandate.Vouched {
		mandate.Vouched = m.Receipt.NoteStart(epoch, head, m.Copies.Markers(member.IDs(conns))) == nil
	}
	m.tellOfUpgrade(head.Version)
	m.Members.Each(conns, func(c *member.Conn) error {
		if mandate.OnlyForced {
			if err := m.Copies.SetAside(c); err != nil {
				return err
			}
		}
		if err := m.catchUp(c); err != nil {
			return err
		}
		return m.Copies.Mark(c, epoch)
	})
	writers := member.IDs(m.Members.Writers())
	if err := m.Try(func(s *core.State) error { return s.Quorum.StillMayStart(mandate, writers) }); err != nil {
		return err
	}
	if !mandate.Vouched {
		// An older receipt that stays does no harm: the markers show that it is outdated.
		_ = m.Receipt.NoteStart(epoch, head, m.Copies.Markers(writers))
	}
	var resting, forced bool
	m.Do(func(s *core.State) {
		resting = s.Journal.Resting()
		var branch uint64
		s.Quorum.Forced = s.Quorum.ForcedStart(mandate, writers) || s.Quorum.Barred != nil
		s.Quorum.Barred = nil
		forced = s.Quorum.Forced
		if forced {
			branch = m.Members.Run.Random() | 1
		}
		s.Journal.OpenEpoch(epoch, branch)
		s.Journal.Roster().Found(s.Quorum.Places())
		m.Members.Notify()
	})
	if resting {
		return m.resume(held, forced)
	}
	return held.CommitHeader()
}

// tellOfUpgrade comes before the first new label, as that shuts out an older crfs even if the start then fails.
func (m *Manager) tellOfUpgrade(from int) {
	if from < format.Version && !m.upgrading {
		m.upgrading = true
		m.Members.Log.Warn(fmt.Sprintf("upgrading the pool from disk format %d to %d; this cannot be undone, and a crfs that knows only format %d will refuse the pool",
			from, format.Version, from))
	}
}

// copyTo is the only way in which a member is given the pool's journal in place of its own.
func (m *Manager) copyTo(c *member.Conn, part func(*journal.Journal) journal.Contents) error {
	var want journal.Contents
	var keep bool
	err := m.Try(func(s *core.State) error {
		want, keep = part(s.Journal), s.Quorum.Behind(c.ID()) && s.Quorum.WorthKeeping() && !s.Journal.Roster().IsFast(c.ID())
		return s.Quorum.OlderTree(c)
	})
	if err == nil && keep {
		err = m.Copies.KeepOlder(c)
	}
	if err != nil {
		return err
	}
	return m.Copies.CatchUp(c, want)
}

// catchUp gives a member the whole journal and lets it take writes, from a new segment on. The caller runs exclusively.
func (m *Manager) catchUp(c *member.Conn) error {
	if m.sleeps(c) {
		return m.attachSleeper(c)
	}
	if err := m.copyTo(c, (*journal.Journal).Whole); err != nil {
		return err
	}
	m.takeWrites(c)
	return nil
}

func (m *Manager) takeWrites(c *member.Conn) {
	c.Measure()
	m.Do(func(s *core.State) {
		s.Journal.Amend()
		s.Ledger.Joined(c.ID())
		c.SetWritable(true)
	})
}
