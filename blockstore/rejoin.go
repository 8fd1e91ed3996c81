package blockstore

import (
	"errors"
	"fmt"
)

// Probe looks whether the attached members are still there, and at their free
// space. It wakes no disk, and does not wait for one that hangs.
func (s *Store) Probe() {
	links := s.attached()
	s.opts.parallel(len(links), func(i int) {
		if l := links[i]; !l.probing.Swap(true) {
			s.opts.briefly(func() {
				defer l.probing.Store(false)
				l.measure()
			})
		}
	})
	s.stale.Store(true)
}

func (s *Store) linkAt(path string) *link {
	for _, l := range s.attached() {
		if l.path == path {
			return l
		}
	}
	return nil
}

// look examines a path at which no member is attached. The caller must attach or cut the finding.
func (s *Store) look(path string) *finding {
	f := s.opts.survey([]string{path}, s.pool)[0]
	if f.state != Returned {
		return f
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	f.state, f.err = f.judge(s.journal.current, &s.journal.roster)
	f.countRot(s.journal.current)
	switch old := s.link(f.label.member); {
	case f.state != Returned || old == nil:
	case old.live():
		f.state, f.err = Duplicate, fmt.Errorf("it is a copy of %q", old.path)
	case old.busy():
		f.state, f.err = Absent, errors.New("it has not answered earlier calls yet")
	}
	return f
}

// Inspect says what is at path, writing nothing. It reads the disk unless a
// member is attached there, and may take as long as the timeout.
func (s *Store) Inspect(path string) Disk {
	if l := s.linkAt(path); l != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if st := s.journal.roster.seat(l.label.member); st != nil {
			return s.seatDisk(*st)
		}
		return Disk{Path: path, State: Removed}
	}
	f := s.look(path)
	defer s.opts.closeLinks(f.link)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.findingDisk(f)
}

// Rejoin takes back the member at path, one that has returned or one that is
// faulted. It gets the commits that it missed; its shards are left to Reconcile and Mend.
func (s *Store) Rejoin(path string) error {
	f, err := s.returning(path)
	if f == nil {
		return err
	}
	s.joinMu.Lock()
	defer s.joinMu.Unlock()
	s.mu.Lock()
	epoch, old := s.journal.epoch, s.link(f.label.member)
	gone := s.closed || s.journal.roster.seat(f.label.member) == nil
	s.mu.Unlock()
	if gone || old != f.link && old.live() {
		f.cut(errLetGo)
		return fmt.Errorf("%q is no longer wanted", path)
	}
	if old != f.link {
		s.attach(f.link)
	}
	if epoch == 0 || f.writable() {
		return nil
	}
	if f.lastEpoch > epoch {
		return s.outbid()
	}
	moved := func(r *roster) { r.moved(f.label.member, f.path, f.space().Mount) }
	if err = s.admit(f.link, moved); outOfSpace(err) && s.makeRoom(f.link) == nil {
		err = s.admit(f.link, moved)
	}
	return err
}

// outbid answers a member that has reserved a later epoch for another start.
// That start may be running, so the member's vote counts only within a new majority.
func (s *Store) outbid() error {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.mu.Lock()
	err := s.mayStart((*link).live, false)
	s.mu.Unlock()
	if err != nil {
		return err
	}
	return s.newEpoch(false)
}

// returning reads the member at path, or returns nil if there is none or it needs nothing.
func (s *Store) returning(path string) (*finding, error) {
	if l := s.linkAt(path); l.writable() {
		return nil, nil
	} else if l != nil {
		return &finding{link: l}, nil
	}
	f := s.look(path)
	if f.state != Returned {
		s.opts.closeLinks(f.link)
		return nil, errors.Join(fmt.Errorf("%q is %s", path, f.state), f.err)
	}
	return f, nil
}
