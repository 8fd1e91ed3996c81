package membership

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/quorum"
	"crfs/blockstore/internal/replica"
	"crfs/blockstore/internal/space"
	"crfs/internal/placement"
)

var (
	errMounted = errors.New("the pool was mounted")
	errWanted  = errors.New("the hard disks are needed")
)

// Rest has the fast members alone take commits and new data from now on. The hard disks are told first, and keep the pool as it is then.
func (m *Manager) Rest(now time.Time) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	return m.exclusively(func(held commit.Held) error {
		err := m.Try(func(s *core.State) error {
			if err := m.mayRest(s); err != nil {
				return err
			}
			s.Journal.Hand(now.Unix())
			return nil
		})
		if err == nil {
			err = held.Commit()
		}
		if err != nil {
			return err
		}
		held.CloseSegment()
		// If a member has failed meanwhile, the next commit says that the pool is awake.
		return cmp.Or(m.Try(m.lead), held.Commit())
	})
}

// MayRest says why Rest would refuse, or returns nil.
func (m *Manager) MayRest() error { return m.Try(m.mayRest) }

func (m *Manager) mayRest(s *core.State) error {
	switch {
	case len(s.Journal.Roster().Leaders()) == 0:
		return errors.New("the pool has no fast disk")
	case !s.Journal.Settled() || s.Journal.Rest().Phase != format.Awake || s.Ledger.UnsettledBytes() > 0:
		return errors.New("some data is still on the fast disks alone")
	}
	if err := cmp.Or(s.Gate.Refusal(), s.Gate.Restless()); err != nil {
		return err
	}
	unconfirmed := len(s.Journal.Votes().Prior) > 0 || s.Quorum.Forced
	if unconfirmed || m.Copies.Incomplete() || len(s.Journal.Checkpoint().Stripes) > 0 || s.Ledger.Listing(member.IDs(m.Members.Writers())) {
		return errors.New("the disks are still being brought up to date")
	}
	return nil
}

func (m *Manager) lead(s *core.State) error {
	if err := m.mayRest(s); err != nil {
		return err
	}
	for _, c := range s.Quorum.Bearers() {
		m.Copies.NoteWhole(c, s.Journal.Current().Refs())
	}
	s.Journal.Lead()
	s.Gate.Spell = space.Spell{Began: time.Now()}
	s.Gate.NoteChange()
	s.Ledger.NoteRest(s.Journal.LastStripeID())
	m.Members.Notify()
	return nil
}

// Wake brings the hard disks' journals up to date, and has them take commits again. If stripes are left on the
// fast members, the hard disks keep their older tree aside. It refuses, unless forced, while some of those are on one that is absent.
func (m *Manager) Wake(force bool) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	return m.wake(force)
}

func (m *Manager) wake(force bool) error {
	var resting bool
	err := m.Try(func(s *core.State) error {
		if resting = s.Journal.Resting(); !resting {
			return nil
		}
		s.Gate.Rouse(errWanted)
		return m.mayWake(s, force)
	})
	if !resting || err != nil {
		return err
	}
	return m.Upkeep.BetweenCheckpoints(func() error {
		// Most of the copying, and any spinning up, is done before commits are held up. A new segment leaves little for later.
		m.Do(func(s *core.State) { s.Journal.Amend() })
		_ = m.Upkeep.Commit() // the fast members may be why the pool wakes
		m.stage((*journal.Journal).Closed)
		var staged journal.Contents
		err := m.Upkeep.Hold(func(held commit.Held) (err error) {
			staged, err = m.handBack(held, force)
			return err
		})
		m.unstage(staged)
		return cmp.Or(err, m.Upkeep.Commit())
	})
}

func (m *Manager) mayWake(s *core.State, force bool) error {
	if err := s.Quorum.Lost(); err != nil && !quorum.Unled(err) {
		return err
	}
	if err := s.Index.Err(); err != nil || force || s.Ledger.UnsettledBytes() == 0 || !s.Gate.Layout().AwaitsFast() {
		return err
	}
	return fmt.Errorf("%w: %w", errs.ErrReadOnly, s.Quorum.AwaitsFast())
}

func (m *Manager) sleepers(s *core.State) []*member.Conn {
	voters := s.Journal.Roster().Voters()
	return slices.DeleteFunc(m.Members.Writers(), func(c *member.Conn) bool { return !slices.Contains(voters, c.ID()) })
}

// stage gives the sleepers a part of the journal. One that is full goes on taking writes, as a checkpoint may need less room.
func (m *Manager) stage(part func(*journal.Journal) journal.Contents) (want journal.Contents) {
	var sleepers []*member.Conn
	m.Do(func(s *core.State) { want, sleepers = part(s.Journal), m.sleepers(s) })
	m.Members.Each(sleepers, func(c *member.Conn) error {
		err := m.Copies.Stage(c, want)
		if member.OutOfSpace(err) || errors.Is(err, errs.ErrUnreadable) && m.Copies.Doubt(c) == nil {
			return nil
		}
		return err
	})
	return want
}

func (m *Manager) unstage(staged journal.Contents) {
	m.Members.Each(core.Get(m.Core, m.sleepers), func(c *member.Conn) error { return m.Copies.Unstage(c, staged) })
}

// handBack makes the commit that takes the hard disks from their older tree to the newest. Where the journal cannot
// be copied to them, as from a fast member that has died, they get a checkpoint of the index instead. The caller runs exclusively.
func (m *Manager) handBack(held commit.Held, force bool) (staged journal.Contents, err error) {
	m.Members.Probe()
	if err := m.Try(func(s *core.State) error { return m.mayWake(s, force) }); err != nil {
		return staged, err
	}
	m.keepOlder()
	staged = m.stage((*journal.Journal).Whole)
	var sleepers, leaders []*member.Conn
	var losses int
	var ahead bool
	var rule placement.Rule
	m.Do(func(s *core.State) {
		sleepers, leaders, losses, ahead = m.sleepers(s), s.Quorum.Leaders(), s.Gate.MostLosses(), s.Quorum.Ahead
		rule = s.Journal.Roster().Rule
	})
	lacks := func(c *member.Conn) bool { return !m.Copies.Staged(c, staged.Segments) }
	outlasts := func(c format.Checkpoint) bool { return m.Copies.Outlasts(c, sleepers, losses, rule) == nil }
	if ahead || slices.ContainsFunc(sleepers, lacks) || slices.ContainsFunc(staged.Checkpoints, func(c format.Checkpoint) bool { return !outlasts(c) }) {
		staged = journal.Contents{}
		m.Members.Each(sleepers, m.Copies.DropStaged)
		if err := held.Checkpoint(sleepers, leaders); err != nil {
			return staged, fmt.Errorf("bring the hard disks up to date: %w", err)
		}
	}
	m.Do(func(s *core.State) {
		s.Journal.Hand(s.Journal.Rest().Since)
		s.Quorum.Ahead = false
		for _, c := range m.Members.Writers() {
			s.Journal.Roster().Moved(c.ID(), c.Place())
		}
		m.Members.Notify()
	})
	return staged, held.Commit()
}

// keepOlder has the sleepers keep their trees if the newest is not wholly on them, and so each that had missed more than the others.
func (m *Manager) keepOlder() {
	var conns []*member.Conn
	m.Do(func(s *core.State) {
		var newest format.Position
		for _, c := range m.sleepers(s) {
			if head := m.Copies.Head(c.ID()); head.Compare(newest) > 0 {
				newest = head
			}
		}
		conns = slices.DeleteFunc(m.sleepers(s), func(c *member.Conn) bool {
			head := m.Copies.Head(c.ID())
			return head == format.Position{} || !s.Quorum.Ahead && (head == s.Journal.Head() || head == newest && s.Ledger.UnsettledBytes() == 0)
		})
	})
	m.Members.Each(conns, m.Copies.KeepOlder)
}

func (m *Manager) sleeps(c *member.Conn) bool {
	return core.Get(m.Core, func(s *core.State) bool { return s.Journal.Resting() && s.Quorum.Sleeps(c.ID()) })
}

// attachSleeper lets a member take shards while the pool rests. It gets the journal when the pool wakes. The caller runs exclusively.
func (m *Manager) attachSleeper(c *member.Conn) error {
	_ = replica.CloseSegment(c) // it is written anew if it is needed
	damaged, err := c.RestoreLayout(core.Get(m.Core, func(s *core.State) []string { return s.Journal.Features() }))
	c.Health.ChecksumErrors.Add(int64(damaged))
	if err != nil {
		return err
	}
	m.takeWrites(c)
	return nil
}

// resume follows the start of an epoch in a pool that was not awake. It settles, since its disks have just been read. The caller runs exclusively.
func (m *Manager) resume(held commit.Held, forced bool) error {
	unled := core.Get(m.Core, func(s *core.State) bool {
		s.Gate.Rouse(errMounted)
		if s.Gate.Spell.Changed.IsZero() {
			s.Gate.Spell.Changed = time.Unix(s.Journal.Rest().Since, 0)
		}
		return quorum.Unled(s.Quorum.Lost())
	})
	if !unled {
		if err := held.CommitHeader(); !quorum.Unled(err) {
			return err
		}
	}
	m.stage((*journal.Journal).Closed)
	staged, err := m.handBack(held, forced)
	m.unstage(staged)
	return cmp.Or(err, held.CommitHeader())
}
