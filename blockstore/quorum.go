package blockstore

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
)

// among counts the members in ids whose link passes test.
func (s *Store) among(ids []MemberID, test func(*link) bool) (count int) {
	for _, id := range ids {
		if test(s.link(id)) {
			count++
		}
	}
	return count
}

// namesFailing lists the paths of the voters whose link fails test.
func (s *Store) namesFailing(test func(*link) bool) string {
	var names []string
	for _, st := range s.journal.roster.seats {
		switch l := s.link(st.id); {
		case st.leaving || test(l):
		case l.live() && l.why() != nil:
			names = append(names, fmt.Sprintf("%q (%v)", st.path, l.why()))
		default:
			names = append(names, fmt.Sprintf("%q", st.path))
		}
	}
	return strings.Join(names, ", ")
}

func (s *Store) absentNames() string { return s.namesFailing((*link).live) }

// quorumLost says why commits cannot be acknowledged now. Half of the members
// are enough, as the other half cannot start without one of them.
func (s *Store) quorumLost() error {
	j := &s.journal
	if j.epoch == 0 {
		return s.notStarted()
	}
	voters := j.roster.voters()
	have := s.among(voters, (*link).writable)
	j.forced = j.forced && !s.hasMajority((*link).writable)
	need := max(j.roster.code.K, (len(voters)+1)/2)
	if j.forced {
		need = j.roster.code.K
	}
	if have < need || !j.forced && 2*s.among(j.prior, (*link).writable) < len(j.prior) {
		return fmt.Errorf("%w: %d of %d disks take writes, and it needs %d; missing: %s",
			ErrReadOnly, have, len(voters), max(need, have+1), s.namesFailing((*link).writable))
	}
	return nil
}

func (s *Store) notStarted() error {
	if s.barred != nil {
		return s.barred
	}
	if err := s.mayStart((*link).live, false); errors.Is(err, ErrReadOnly) {
		return err
	} else if err != nil {
		return fmt.Errorf("%w: %w", ErrReadOnly, err)
	}
	return ErrReadOnly
}

// hasMajority reports whether the members that pass test are sure to include one that took the last acknowledged commit.
func (s *Store) hasMajority(test func(*link) bool) bool {
	voters, prior := s.journal.roster.voters(), s.journal.prior
	return 2*s.among(voters, test) > len(voters) && 2*s.among(prior, test) >= len(prior)
}

// mayStart applies the rule for a read-write start to the members that pass test.
func (s *Store) mayStart(test func(*link) bool, force bool) error {
	code, voters := s.journal.roster.code, s.journal.roster.voters()
	have := s.among(voters, test)
	// A member whose shards have all been rebuilt elsewhere is not missed.
	needed := slices.DeleteFunc(slices.Clone(voters), func(id MemberID) bool { return s.table.held[id] == 0 })
	switch missed := len(needed) - s.among(needed, test); {
	case have < code.K || missed > code.Tolerance() && !force:
		return fmt.Errorf("%w: %d of %d are there, and %s survives the loss of %d; missing: %s",
			ErrTooFew, have, len(voters), code, code.Tolerance(), s.namesFailing(test))
	case !force && !s.hasMajority(test):
		return fmt.Errorf("%w: %d of %d disks are no majority, so the others may be in use elsewhere; missing: %s; "+
			"bring one back, or if they are gone for good, replace them and run crfs repair, or mount with --force",
			ErrReadOnly, have, len(voters), s.namesFailing(test))
	}
	return nil
}

// StartWriting opens a new epoch, unless the pool already takes writes.
//
// It fails with ErrTooFew if more members are absent than the code tolerates,
// and with ErrReadOnly if the present ones are no majority or are behind the
// index. force overrides all that while k members are left; only in this way
// can a pool fork. Going back behind the index changes the tree, so the first
// call that forces must come before anything is read.
func (s *Store) StartWriting(force bool) error {
	s.joinMu.Lock()
	defer s.joinMu.Unlock()
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if needed, err := s.prepareStart(force); !needed {
		return err
	}
	return s.newEpoch(force)
}

// newEpoch has all attached members take writes under an epoch higher than any
// of them knows. The caller holds joinMu and commitMu.
func (s *Store) newEpoch(force bool) error {
	links := s.attached()
	epoch := max(s.journal.current.epoch, s.journal.epoch)
	for _, l := range links {
		epoch = max(epoch, l.lastEpoch)
	}
	if epoch++; epoch > math.MaxInt32 {
		return errors.New("the pool has used up its epochs")
	}
	// The epoch's name reaches a majority before any commit bears it, so that no other start can pick it too.
	s.opts.parallel(len(links), func(i int) {
		l := links[i]
		l.lastEpoch = epoch
		err := s.catchUp(l)
		if err == nil {
			err = l.createFile(segmentName(epoch, 0), nil)
		}
		if err != nil {
			l.writeFailed(err)
		}
	})
	if err := s.openEpoch(epoch, force); err != nil {
		return err
	}
	return s.commitHeader()
}

func (s *Store) prepareStart(force bool) (needed bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch lost := s.quorumLost(); {
	case s.closed:
		return false, errClosed
	case lost == nil || !force && s.journal.epoch != 0:
		return false, lost
	case s.barred != nil && (!force || s.lanes.read):
		return false, s.barred
	}
	if err := s.mayStart((*link).live, force); err != nil {
		return false, err
	}
	if s.barred != nil {
		s.log.Warn("going back to the newest commit that these disks hold", "absent", s.absentNames())
		s.index.Take()
		if err := errors.Join(s.rebuildIndex(), s.loadTable()); err != nil {
			return false, err
		}
		s.findStrays()
		s.barred = nil
	}
	return true, nil
}

func (s *Store) openEpoch(epoch uint32, force bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.notify()
	if err := s.mayStart((*link).writable, force); err != nil {
		return err
	}
	j := &s.journal
	if j.forced = !s.hasMajority((*link).writable); j.forced {
		j.branches = append(slices.Clone(j.branches), branch{s.opts.random(), j.head()})
	}
	j.epoch, j.nonce, j.lastStripe = epoch, s.opts.random(), 0
	for _, l := range s.attached() {
		j.roster.moved(l.label.member, l.path, l.space().Mount)
	}
	j.amend()
	return nil
}

// commitHeader commits an amended header, and if the voters changed, the commit that confirms it.
func (s *Store) commitHeader() error {
	_, err := s.commitLocked(plainCommit)
	if err == nil && len(s.journal.current.prior) > 0 {
		_, err = s.commitLocked(plainCommit)
	}
	return err
}

// catchUp gives a member the whole journal and lets it take writes, from a new
// segment on. The caller holds commitMu.
func (s *Store) catchUp(l *link) error {
	_ = l.closeSegment() // that segment is written anew below
	restored, err := l.restoreLayout()
	if err != nil {
		return err
	}
	l.health.checksumErrors.Add(int64(restored))
	current := s.journal.current
	incomplete, err := s.copyJournal(l, current, current.refs())
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.journal.incomplete = s.journal.incomplete || incomplete
	s.journal.amend()
	l.reconciled.Store(false)
	l.writing.Store(true)
	s.notify()
	return nil
}
