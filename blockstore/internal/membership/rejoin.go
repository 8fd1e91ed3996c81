package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/survey"
)

// Look examines a path at which no member is attached. The caller must close or attach the result's connection.
func (m *Manager) Look(path string) *survey.Result {
	m.Members.Drain() // or a disk that is back at once would be refused for a call that is just failing
	r := survey.Look(m.Members.Dialer, []string{path}, m.Pool)[0]
	if r.State != survey.Returned {
		return r
	}
	head := core.Get(m.Core, func(s *core.State) *format.Segment {
		r.Judge(s.Journal.Current(), s.Journal.Roster())
		if r.Journal.Damaged(s.Journal.Current()) {
			r.Health.ChecksumErrors.Add(1)
		}
		return &format.Segment{Header: s.Journal.Current().Header}
	})
	switch old := m.Members.Get(r.ID()); {
	case r.State != survey.Returned:
	case old.Live():
		r.State, r.Err = survey.Duplicate, fmt.Errorf("it is a copy of %q", old.Path)
	case old != nil && old.Busy():
		r.State, r.Err = survey.Absent, errors.New("it has not answered earlier calls yet")
	case r.Journal.Contradicts(head, m.Members.Attached()):
		r.Disown()
	}
	return r
}

// Awaited returns the absent member that was last seen at path, if any.
func (m *Manager) Awaited(path string) (awaited format.Member) {
	m.Do(func(s *core.State) {
		found := s.Journal.Roster().Find(func(o format.Member) bool { return o.Path == path && !o.Leaving && !m.Members.Live(o.ID) })
		if found != nil {
			awaited = *found
		}
	})
	return awaited
}

// Rejoin takes back the member at path, one that has returned or one that is faulted.
func (m *Manager) Rejoin(path string) error {
	c := m.Members.At(path)
	var found *survey.Result
	if c == nil {
		found = m.Look(path)
		c = found.Conn
		if found.State != survey.Returned {
			m.Members.Release(c)
			return errors.Join(fmt.Errorf("%q is %s", path, found.State), found.Err)
		}
	}
	if c.Writable() {
		return nil
	}
	m.changing.Lock()
	defer m.changing.Unlock()
	var epoch format.Epoch
	err := m.Try(func(s *core.State) error {
		epoch = s.Journal.Epoch()
		return m.attach(s, c, found)
	})
	if err != nil || epoch.Number == 0 || c.Writable() {
		return err
	}
	m.Members.Probe() // whether it may give up its tree is judged by the members that are there now
	if m.Copies.Latest(c).Number > epoch.Number {
		// It has reserved a later epoch for another start. That may be running, so its vote counts only within a new majority.
		return m.startAgain(false)
	}
	defer m.reinstateAll()
	moved := func(r *format.Roster) { r.Moved(c.ID(), c.Place()) }
	err = m.admit(c, moved)
	if member.OutOfSpace(err) && m.makeRoom(c) == nil {
		err = m.admit(c, moved)
	}
	return err
}

// attach makes a connection that a look has found the way to its member, unless the pool has moved on meanwhile.
func (m *Manager) attach(s *core.State, c *member.Conn, found *survey.Result) error {
	old := m.Members.Get(c.ID())
	if s.Gate.Closed || s.Journal.Roster().Member(c.ID()) == nil || old != c && (old.Live() || found == nil) {
		c.Close(member.ErrReleased)
		return fmt.Errorf("%q is no longer wanted", c.Path)
	}
	if old != c {
		m.Copies.Attach(c, found.Journal, s.Journal.Current())
	}
	return nil
}

// makeRoom deletes the shards that a member kept while it was away, when it has no space to take the journal in.
func (m *Manager) makeRoom(c *member.Conn) error {
	if err := m.Reconciler.CompareNow(context.Background(), c); err != nil {
		return err
	}
	return m.Upkeep.Empty(context.Background())
}

// admit brings an attached member up to date and commits a change to the roster with it.
func (m *Manager) admit(c *member.Conn, change func(*format.Roster)) error {
	return m.Upkeep.BetweenCheckpoints(func() error {
		var err error
		if !m.sleeps(c) {
			err = m.copyTo(c, (*journal.Journal).Closed) // most of the copying is done before commits are held up
		}
		return m.Upkeep.Hold(func(held commit.Held) error {
			if err == nil || member.OutOfSpace(err) {
				err = m.catchUp(c)
			}
			if err != nil {
				c.WriteFailed(err)
				return fmt.Errorf("write to %q: %w", c.Path, err)
			}
			canCommit := core.Get(m.Core, func(s *core.State) bool {
				m.changeRoster(s, change)
				return s.Quorum.Lost() == nil
			})
			if !canCommit {
				return nil // it has joined; the pool waits for more
			}
			return held.CommitHeader()
		})
	})
}

func (m *Manager) changeRoster(s *core.State, change func(*format.Roster)) {
	s.Journal.ChangeRoster(change)
	m.Members.Notify()
}

// Reinstate gives each member that was replaced, and whose replacement is absent now, its vote again.
func (m *Manager) Reinstate() {
	if slices.ContainsFunc(m.Members.Writers(), m.reinstatable) {
		m.changing.Lock()
		defer m.changing.Unlock()
		m.reinstateAll()
	}
}

func (m *Manager) reinstatable(c *member.Conn) bool {
	return core.Get(m.Core, func(s *core.State) bool {
		trial := s.Journal.Roster().Clone()
		return trial.Reinstate(c.ID(), c.Path, m.Members.Live) && s.Gate.Refusal() == nil
	})
}

func (m *Manager) reinstateAll() {
	for _, c := range m.Members.Writers() {
		if !m.reinstatable(c) {
			continue
		}
		if err := m.readmit(c, func(r *format.Roster) { r.Reinstate(c.ID(), c.Path, m.Members.Live) }); err != nil {
			m.Members.Log.Warn("a disk could not be taken back", "path", c.Path, "error", err)
		}
	}
}

// readmit makes a change by which a leaving member stays. That has missed commits, so it is admitted anew.
func (m *Manager) readmit(c *member.Conn, change func(*format.Roster)) error {
	err := m.plan(0, func(_ *core.State, r *format.Roster) error {
		change(r)
		return nil
	})
	if err != nil {
		return err
	}
	return m.admit(c, change)
}
