package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/survey"
)

// Look examines a path at which no member is attached. The caller must close or attach the result's connection.
func (m *Manager) Look(path string) *survey.Result {
	r := survey.Look(m.Members.Dialer, []string{path}, m.Journal.Pool())[0]
	if r.State != survey.Returned {
		return r
	}
	var head *format.Segment
	m.locked(func() {
		r.Judge(m.Journal.Current(), m.Journal.Roster())
		head = &format.Segment{Header: m.Journal.Current().Header}
		if r.Journal.Damaged(m.Journal.Current()) {
			r.Health.ChecksumErrors.Add(1)
		}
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
	m.locked(func() {
		found := m.Journal.Roster().Find(func(o format.Member) bool { return o.Path == path && !o.Leaving && !m.Members.Get(o.ID).Live() })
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
		if found = m.Look(path); found.State != survey.Returned {
			m.Members.Release(found.Conn)
			return errors.Join(fmt.Errorf("%q is %s", path, found.State), found.Err)
		}
		c = found.Conn
	}
	if c.Writable() {
		return nil
	}
	m.changing.Lock()
	defer m.changing.Unlock()
	epoch, err := m.attach(c, found)
	if err != nil || epoch.Number == 0 || c.Writable() {
		return err
	}
	if m.Copies.Latest(c).Number > epoch.Number {
		// It has reserved a later epoch for another start. That may be running, so its vote counts only within a new majority.
		return m.startAgain(false)
	}
	defer m.reinstateAll()
	moved := func(r *format.Roster) { r.Moved(c.ID(), c.Place()) }
	if err = m.admit(c, moved); member.OutOfSpace(err) && m.makeRoom(c) == nil {
		err = m.admit(c, moved)
	}
	return err
}

func (m *Manager) isLive(id format.MemberID) bool { return m.Members.Get(id).Live() }

// attach makes a connection that a look has found the way to its member, unless the pool has moved on meanwhile.
func (m *Manager) attach(c *member.Conn, found *survey.Result) (epoch format.Epoch, err error) {
	m.Lock.L.Lock()
	defer m.Lock.L.Unlock()
	old := m.Members.Get(c.ID())
	if m.Gate.Closed() || m.Journal.Roster().Member(c.ID()) == nil || old != c && (old.Live() || found == nil) {
		c.Close(member.ErrReleased)
		return epoch, fmt.Errorf("%q is no longer wanted", c.Path)
	}
	if old != c {
		m.Copies.Attach(c, found.Journal, m.Journal.Current())
	}
	return m.Journal.Epoch(), nil
}

// makeRoom deletes the shards that a member kept while it was away, when it has no space to take the journal in.
func (m *Manager) makeRoom(c *member.Conn) error {
	if err := m.parts.Reconciler.CompareNow(context.Background(), c); err != nil {
		return err
	}
	return m.parts.Upkeep.Empty(context.Background())
}

// admit brings an attached member up to date and commits a change to the roster with it. The caller is changing.
func (m *Manager) admit(c *member.Conn, change func(*format.Roster)) error {
	m.parts.Checkpointer.Lock()
	defer m.parts.Checkpointer.Unlock()
	defer m.parts.Checkpointer.Prune()
	// Most of the copying is done before commits are held up.
	var early journal.Lesson
	m.locked(func() { early = m.Journal.EarlyLesson() })
	err := m.Copies.Teach(c, early)
	m.Copies.Lock()
	defer m.Copies.Unlock()
	if err == nil || member.OutOfSpace(err) {
		err = m.catchUp(c)
	}
	if err != nil {
		c.WriteFailed(err)
		return fmt.Errorf("write to %q: %w", c.Path, err)
	}
	var lost error
	m.locked(func() {
		m.Journal.ChangeRoster(change)
		lost = m.Journal.QuorumLost()
	})
	if lost != nil {
		return nil //nolint:nilerr // it has joined; the pool waits for more
	}
	return m.commits.CommitHeader()
}

// Reinstate gives each member that was replaced, and whose replacement is absent now, its vote again.
func (m *Manager) Reinstate() {
	if slices.ContainsFunc(m.Members.Writers(), m.reinstatable) {
		m.changing.Lock()
		defer m.changing.Unlock()
		m.reinstateAll()
	}
}

func (m *Manager) reinstatable(c *member.Conn) (due bool) {
	m.locked(func() {
		trial := m.Journal.Roster().Clone()
		due = trial.Reinstate(c.ID(), c.Path, m.isLive) && m.Gate.Refusal() == nil
	})
	return due
}

// reinstateAll is Reinstate for a caller that is changing.
func (m *Manager) reinstateAll() {
	for _, c := range m.Members.Writers() {
		if !m.reinstatable(c) {
			continue
		}
		reinstate := func(r *format.Roster) { r.Reinstate(c.ID(), c.Path, m.isLive) }
		err := m.plan(0, func(r *format.Roster) error { reinstate(r); return nil })
		if err == nil {
			// It is admitted anew, as a leaving member gets no commits.
			err = m.admit(c, reinstate)
		}
		if err != nil {
			m.Members.Log.Warn("a disk could not be taken back", "path", c.Path, "error", err)
		}
	}
}
