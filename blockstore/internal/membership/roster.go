package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/replica"
	"crfs/blockstore/internal/survey"
	"crfs/coding"
	"crfs/internal/placement"
)

// Fits checks that a pool of so many members, and so many fast ones beside them, can use code.
func Fits(code coding.Spec, members, fast int) error {
	if err := code.Validate(); err != nil {
		return err
	}
	if members+fast > format.MaxMembers {
		return fmt.Errorf("a pool has at most %d disks, not %d", format.MaxMembers, members+fast)
	}
	if members < code.N {
		return fmt.Errorf("%w: %s needs %d, and the pool would have %d", errs.ErrTooFew, code, code.N, members)
	}
	return nil
}

// An amendment changes a roster, or says why it cannot.
type amendment func(*core.State, *format.Roster) error

// plan commits what is pending, and checks that the roster would be workable after change. joining is how many new voters will take writes.
// A pool that rests is woken, as the voters must agree.
func (m *Manager) plan(joining int, change amendment) error {
	if err := m.wake(false); err != nil {
		return err
	}
	if err := m.Upkeep.CommitAs(commit.Plain); err != nil {
		return err
	}
	return m.Try(func(s *core.State) error {
		next, err := s.Journal.Roster().Clone(), s.Gate.Refusal()
		if err == nil {
			next.Change(func(r *format.Roster) { err = change(s, r) })
		}
		if err := cmp.Or(err, Fits(next.Code, len(next.Takers()), len(next.Leaders()))); err != nil {
			return err
		}
		// A pool whose disks were moved into too few domains may still be changed, or it could not be put right.
		if now := s.Journal.Roster(); now.Unplaceable(now.Seats()) == nil {
			if err := next.Unplaceable(next.Seats()); err != nil {
				return fmt.Errorf("%w: %w", errs.ErrTooFew, err)
			}
		}
		voters, writers := next.Voters(), member.IDs(m.Members.Writers())
		if have := history.Among(voters, writers) + joining; have == 0 || 2*have < len(voters) && !s.Quorum.Forced {
			return fmt.Errorf("%w: only %d of %d would take writes; missing: %s", errs.ErrTooFew, have, len(voters), s.Quorum.Missing(writers))
		}
		return nil
	})
}

// amend checks and commits a change that brings in no member.
func (m *Manager) amend(change amendment) error {
	if err := m.plan(0, change); err != nil {
		return err
	}
	return m.Upkeep.Hold(func(held commit.Held) (err error) {
		m.Do(func(s *core.State) { m.changeRoster(s, func(r *format.Roster) { err = change(s, r) }) })
		return errors.Join(err, held.CommitHeader())
	})
}

func (m *Manager) has(id format.MemberID) bool {
	return core.Get(m.Core, func(s *core.State) bool { return s.Journal.Roster().Member(id) != nil })
}

// Add labels the blank directory at path as a new member, and retires the one that it replaces, if any. If that is fast, so is the new one.
func (m *Manager) Add(path string, replaces format.MemberID) (format.MemberID, error) {
	return m.add(path, replaces, core.Get(m.Core, func(s *core.State) bool { return s.Journal.Roster().IsFast(replaces) }))
}

// AddFast is Add for a fast member that replaces none. The labels must name the feature.
func (m *Manager) AddFast(path string) (format.MemberID, error) { return m.add(path, 0, true) }

// MayAddFast says why AddFast would refuse, as far as that is known beforehand.
func (m *Manager) MayAddFast(path string) error {
	if m.Members.At(path) != nil {
		return fmt.Errorf("%q is a member already", path)
	}
	if err := notFast(path); err != nil {
		return err
	}
	r := m.Look(path)
	defer m.Members.Release(r.Conn)
	if err := r.Claim(); err != nil {
		return err
	}
	return m.Try(func(s *core.State) error {
		roster := s.Journal.Roster()
		return Fits(roster.Code, len(roster.Takers()), len(roster.Leaders())+1)
	})
}

func (m *Manager) add(path string, replaces format.MemberID, fast bool) (format.MemberID, error) {
	if m.Members.At(path) != nil {
		return 0, fmt.Errorf("%q is a member already", path)
	}
	if err := notFast(path); err != nil && fast {
		return 0, err
	}
	r := m.lookOrMake(path)
	m.changing.Lock()
	defer m.changing.Unlock()
	entry := format.Member{Token: m.Members.Run.Random(), Place: r.Place(), Replaces: replaces, Fast: fast}
	var features []string
	m.Do(func(s *core.State) {
		entry.ID, features = s.Journal.Roster().LastID+1, s.Journal.Features()
		s.Journal.Roster().Inherit(&entry)
	})
	lost := !m.Members.Live(replaces)
	join := func(_ *core.State, roster *format.Roster) error {
		roster.LastID, roster.Members = entry.ID, append(roster.Members, entry)
		if replaces == 0 {
			return nil
		}
		return roster.Retire(replaces, lost)
	}
	voters := 1
	if fast {
		voters = 0
	}
	err := m.plan(voters, join)
	if err == nil {
		err = r.Claim()
	}
	if err == nil {
		r.Label = format.Label{Pool: m.Pool, Member: entry.ID, Token: entry.Token}
		_, err = r.RestoreLayout(features)
	}
	if err != nil {
		m.Members.Release(r.Conn)
		return 0, err
	}
	m.Copies.Attach(r.Conn, nil, nil)
	err = m.admit(r.Conn, func(roster *format.Roster) { _ = join(nil, roster) }) // it has just succeeded on a copy
	if !m.has(entry.ID) {
		m.Members.Forget(entry.ID)
		m.Members.Release(r.Conn)
		return 0, err
	}
	return entry.ID, err
}

// lookOrMake is Look, but makes the member's folder on a new disk that stands where one with such a folder was.
func (m *Manager) lookOrMake(path string) *survey.Result {
	r := m.Look(path)
	above := survey.NewDiskAbove(m.Members.Dialer, r, m.Awaited(path).Place, m.Members.Attached())
	if above == nil {
		return r
	}
	err := above.Disk().Mkdir(path[len(above.Path)+1:])
	m.Members.Release(above.Conn)
	if err != nil {
		r.Err = err
		return r
	}
	return m.Look(path)
}

// Retire starts a member's leaving. If it had been replacing one that is still there, that one stays instead.
func (m *Manager) Retire(id format.MemberID) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	stays := core.Get(m.Core, func(s *core.State) *member.Conn {
		if old := s.Journal.Roster().Predecessor(id); old != nil {
			return m.Members.Get(old.ID)
		}
		return nil
	})
	if stays.Writable() {
		return m.readmit(stays, func(r *format.Roster) { r.Swap(stays.ID(), id) })
	}
	return m.amend(func(_ *core.State, r *format.Roster) error { return r.Retire(id, false) })
}

// AwaitDrafts returns once no move has a draft with a shard on a leaving member. No commit waits for those, and until
// they are published or given up it is not known what that member holds. Later drafts leave it out.
func (m *Manager) AwaitDrafts(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { m.Do((*core.State).Wake) })()
	used := func(entry format.Member) bool { return entry.Leaving && m.Writer.DraftUses(entry.ID) }
	return m.Try(func(s *core.State) error {
		for slices.ContainsFunc(s.Journal.Roster().Members, used) {
			if err := ctx.Err(); err != nil {
				return err
			}
			s.Wait()
		}
		return nil
	})
}

// Remove forgets a retired member that holds no shard, and empties its directory if that is there.
func (m *Manager) Remove(id format.MemberID) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	c := m.Members.Get(id)
	// One that has returned may hold a shard that a stripe has lost since.
	if c.Live() && !core.Get(m.Core, func(s *core.State) bool { return s.Ledger.Whole(m.Upkeep.Sight(s)) }) {
		if err := m.Reconciler.CompareNow(context.Background(), c); err != nil {
			return err
		}
	}
	err := m.amend(func(s *core.State, r *format.Roster) error {
		entry := r.Member(id)
		if entry == nil || !entry.Leaving || s.Ledger.Held(id) > 0 || m.Writer.Uses(id) {
			return fmt.Errorf("member %d is not retired and drained", id)
		}
		if c.Live() && s.Ledger.StandsIn(id, m.Upkeep.Sight(s)) {
			return fmt.Errorf("%q stays until the pool is whole, as it has shards whose new copies are not there now", c.Path)
		}
		r.Removed = append(r.Removed, entry.Token)
		r.Members = slices.DeleteFunc(r.Members, func(o format.Member) bool { return o.ID == id })
		return nil
	})
	if m.has(id) {
		return err
	}
	wipe := core.Get(m.Core, func(s *core.State) bool {
		defer s.Ledger.Left(id)
		s.Index.Delete(format.HealthKey(id))
		s.Index.Delete(format.SizeKey(id))
		return s.Ledger.MayWipe(m.Upkeep.Sight(s)) && !s.Ledger.StandsIn(id, m.Upkeep.Sight(s))
	})
	if !c.Live() {
		return err
	}
	defer m.Members.Release(c)
	if err != nil {
		return err // the removal is not durable yet, so the files stay
	}
	err = m.Upkeep.Hold(func(commit.Held) error {
		c.SetWritable(false)
		return replica.CloseSegment(c)
	})
	if !wipe {
		m.Members.Log.Warn("a removed disk was not emptied, because some files cannot be read", "path", c.Path)
	} else if err := errors.Join(err, c.Wipe()); err != nil {
		m.Members.Log.Warn("a removed disk could not be emptied", "path", c.Path, "error", err)
	}
	return nil
}

// SetRule changes the codes of new stripes.
func (m *Manager) SetRule(rule placement.Rule) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	if _, err := coding.New(rule.Code); err != nil {
		return err
	}
	return m.amend(func(_ *core.State, r *format.Roster) error {
		r.Rule = rule
		return nil
	})
}

// SetEnclosure names a member's enclosure. The labels must name the feature.
func (m *Manager) SetEnclosure(id format.MemberID, name string) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	return m.amend(func(_ *core.State, r *format.Roster) error {
		entry := r.Member(id)
		if entry == nil {
			return fmt.Errorf("the pool has no member %d", id)
		}
		entry.Enclosure = name
		return nil
	})
}
