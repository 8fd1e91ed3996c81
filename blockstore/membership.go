package blockstore

import (
	"errors"
	"fmt"
	"slices"

	"crfs/coding"
)

// admit brings an attached member up to date and commits a change to the roster with it.
func (s *Store) admit(l *link, change func(*roster)) error {
	// Most of the copying is done before commits are held up.
	s.mu.Lock()
	earlier := s.journal.current.earlier
	s.mu.Unlock()
	restored, err := l.restoreLayout()
	if l.health.checksumErrors.Add(int64(restored)); err == nil {
		_, err = s.copyJournal(l, &segment{header: &header{}}, earlier)
	}
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if err == nil {
		err = s.catchUp(l)
	}
	if err != nil {
		l.writeFailed(err)
		return fmt.Errorf("write to %q: %w", l.path, err)
	}
	s.mu.Lock()
	s.changeRoster(change)
	lost := s.quorumLost()
	s.mu.Unlock()
	if lost != nil {
		return nil //nolint:nilerr // it has joined; the pool waits for more
	}
	return s.commitHeader()
}

// changeRoster applies change. If the voters differ, commits need half of the old ones too until one is acknowledged.
func (s *Store) changeRoster(change func(*roster)) {
	j := &s.journal
	before := j.roster.voters()
	change(&j.roster)
	if !slices.Equal(before, j.roster.voters()) {
		j.prior = before
	}
	j.amend()
	s.notify()
}

// planChange commits what is pending, and checks that the roster would be workable after change.
// The caller holds joinMu. joining is how many new voters will take writes.
func (s *Store) planChange(joining int, change func(*roster) error) error {
	if _, err := s.commit(plainCommit); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.refusal(); err != nil {
		return err
	}
	next := s.journal.roster.clone()
	if err := change(&next); err != nil {
		return err
	}
	voters := next.voters()
	if err := fits(next.code, len(voters)); err != nil {
		return err
	}
	if have := s.among(voters, (*link).writable) + joining; have < next.code.K || 2*have < len(voters) && !s.journal.forced {
		return fmt.Errorf("%w: only %d of %d would take writes; missing: %s", ErrTooFew, have, len(voters), s.namesFailing((*link).writable))
	}
	return nil
}

// amendRoster checks and commits a change that brings in no member.
func (s *Store) amendRoster(change func(*roster) error) error {
	if err := s.planChange(0, change); err != nil {
		return err
	}
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.mu.Lock()
	var err error
	s.changeRoster(func(r *roster) { err = change(r) })
	s.mu.Unlock()
	return errors.Join(err, s.commitHeader())
}

func (r *roster) retire(id MemberID) error {
	st := r.seat(id)
	if st == nil {
		return fmt.Errorf("the pool has no member %d", id)
	}
	st.leaving = true
	return nil
}

// Add labels the blank directory at path as a new member. If it replaces
// another, present or not, that one is retired in the same commit, and Mend
// prefers the new one for its shards.
func (s *Store) Add(path string, replaces MemberID) (MemberID, error) {
	if l := s.linkAt(path); l != nil {
		return 0, fmt.Errorf("%q is a member already", path)
	}
	f := s.look(path)
	s.joinMu.Lock()
	defer s.joinMu.Unlock()
	s.mu.Lock()
	joiner := label{s.pool, s.journal.roster.lastID + 1, s.opts.random()}
	s.mu.Unlock()
	seat := f.seat(replaces)
	seat.id, seat.token = joiner.member, joiner.token
	join := func(r *roster) error {
		r.lastID, r.seats = seat.id, append(r.seats, seat)
		if replaces == 0 {
			return nil
		}
		return r.retire(replaces)
	}
	err := s.planChange(1, join)
	if err == nil {
		err = f.claimBlank()
	}
	if err == nil {
		f.label, f.settled = joiner, nil
		_, err = f.restoreLayout()
	}
	if err != nil {
		s.opts.closeLinks(f.link)
		return 0, err
	}
	s.attach(f.link)
	err = s.admit(f.link, func(r *roster) { _ = join(r) }) // it has just succeeded on a copy
	s.mu.Lock()
	seated := s.journal.roster.seat(seat.id) != nil
	if !seated {
		delete(s.health, seat.id)
	}
	s.mu.Unlock()
	if !seated {
		s.opts.closeLinks(f.link)
		return 0, err
	}
	return seat.id, err
}

// Retire starts a member's leaving: it loses its vote and gets no new shards.
// Once Mend has moved its shards away, Remove ends it.
func (s *Store) Retire(id MemberID) error {
	s.joinMu.Lock()
	defer s.joinMu.Unlock()
	return s.amendRoster(func(r *roster) error { return r.retire(id) })
}

// Remove forgets a retired member that holds no shard, and empties its directory if that is there.
func (s *Store) Remove(id MemberID) error {
	s.joinMu.Lock()
	defer s.joinMu.Unlock()
	// A checkpoint under way may have placed shards on it.
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	err := s.amendRoster(func(r *roster) error {
		st := r.seat(id)
		if l := s.link(id); st == nil || !st.leaving || s.table.held[id] > 0 || l != nil && l.placing > 0 {
			return fmt.Errorf("member %d is not retired and drained", id)
		}
		r.removed = append(r.removed, st.token)
		r.seats = slices.DeleteFunc(r.seats, func(st seat) bool { return st.id == id })
		s.index.Delete(healthKey(id))
		return nil
	})
	s.mu.Lock()
	l, seated := s.link(id), s.journal.roster.seat(id) != nil
	s.mu.Unlock()
	if seated || !l.live() {
		return err
	}
	defer s.opts.closeLinks(l)
	if err != nil {
		return err // the removal is not durable yet, so the files stay
	}
	s.commitMu.Lock()
	l.writing.Store(false)
	err = l.closeSegment()
	s.commitMu.Unlock()
	if err = errors.Join(err, l.wipe()); err != nil {
		s.log.Warn("a removed disk could not be emptied", "path", l.path, "error", err)
	}
	return nil
}

// SetCode changes the code of new stripes and checkpoints. Older stripes keep theirs until they are compacted.
func (s *Store) SetCode(code coding.Spec) error {
	s.joinMu.Lock()
	defer s.joinMu.Unlock()
	if _, err := coding.New(code); err != nil {
		return err
	}
	if err := s.amendRoster(func(r *roster) error { r.code = code; return nil }); err != nil {
		return err
	}
	return s.Checkpoint()
}
