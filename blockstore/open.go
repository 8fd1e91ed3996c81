package blockstore

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"crfs/internal/disk"
)

// An UnavailableError reports a pool whose disks are too few to open it, or have forked.
type UnavailableError struct {
	Disks []Disk
	cause error
}

func (e *UnavailableError) Error() string { return e.cause.Error() }
func (e *UnavailableError) Unwrap() error { return e.cause }

// Open finds the pool's members among opts.Paths and brings the index up to
// their newest commit. It writes nothing to them; see StartWriting.
func Open(opts Options) (*Store, error) {
	s := &Store{
		opts:    opts.withDefaults(),
		trash:   map[StripeID]*litter{},
		claimed: map[StripeID]bool{},
		health:  map[MemberID]*health{},
		changed: make(chan struct{}, 1),
	}
	s.log, s.wake, s.cache = s.opts.Log, sync.NewCond(&s.mu), newCache(s.opts.CacheBytes)
	s.lanes.memory = map[StripeID]*openStripe{}
	s.links.Store(&map[MemberID]*link{})

	found, err := s.awaitMembers()
	if err == nil {
		err = s.loadIndex()
	}
	if err == nil {
		s.startWorkers()
		return s, nil
	}
	if errors.Is(err, ErrTooFew) || errors.Is(err, ErrUnreadable) || errors.Is(err, errForked) {
		err = &UnavailableError{s.describe(found), err}
	}
	s.opts.closeLinks(linksOf(found)...)
	return nil, err
}

// Identify returns the pool that Open would open, without touching the index.
func Identify(opts Options) (PoolID, error) {
	opts = opts.withDefaults()
	found := opts.survey(opts.Paths, opts.Pool)
	defer opts.closeLinks(linksOf(found)...)
	return choosePool(found, opts.Pool)
}

// awaitMembers surveys until all members are there or the wait is over.
func (s *Store) awaitMembers() ([]*finding, error) {
	for deadline := time.Now().Add(s.opts.Wait); ; time.Sleep(250 * time.Millisecond) {
		found := s.opts.survey(s.opts.Paths, s.opts.Pool)
		members, head, err := s.pickMembers(found)
		late := errors.Is(err, ErrTooFew) || err == nil && len(members) < len(head.roster.voters())
		if late && time.Now().Before(deadline) {
			s.opts.closeLinks(linksOf(found)...)
			continue
		}
		if err != nil {
			return found, err
		}
		s.pool, s.shardPages, s.journal = head.pool, head.shardPages, resumeJournal(head)
		for _, f := range found {
			if f.state == Returned {
				f.countRot(head)
				s.attach(f.link)
				continue
			}
			f.cut(errLetGo)
			if f.state != Absent && f.state != Blank {
				s.log.Warn("a directory is left alone", "path", f.path, "state", f.state, "reason", f.err)
			}
		}
		return found, nil
	}
}

// pickMembers settles the pool, its history and the state of each finding.
func (s *Store) pickMembers(found []*finding) (members []*finding, head *segment, err error) {
	pool, err := choosePool(found, s.opts.Pool)
	if err != nil {
		return nil, nil, err
	}
	for _, f := range found {
		if f.state == Returned && f.label.pool != pool {
			f.state, f.err = Foreign, fmt.Errorf("it belongs to pool %s", f.label.pool)
		} else if f.state == Returned {
			members = append(members, f)
		}
	}
	if head, err = chooseHistory(members); err != nil {
		return nil, nil, err
	}
	for _, f := range members {
		f.state, f.err = f.judge(head, &head.roster)
	}
	for _, f := range members {
		better := func(g *finding) bool {
			return g != f && g.state == Returned && g.label == f.label && !f.outranks(g, head)
		}
		if i := slices.IndexFunc(members, better); i >= 0 && f.state == Returned {
			f.state, f.err = Duplicate, fmt.Errorf("it is a copy of %q", members[i].path)
		}
	}
	return slices.DeleteFunc(members, func(f *finding) bool { return f.state != Returned }), head, nil
}

// outranks picks between two copies of a member: the newer, else the one at the member's path.
func (f *finding) outranks(g *finding, head *segment) bool {
	if f.head == nil || g.head == nil {
		return g.head == nil
	}
	if order := f.head.head().compare(g.head.head()); order != 0 {
		return order > 0
	}
	if f.sound != g.sound {
		return f.sound
	}
	return f.path == head.roster.seat(f.label.member).path
}

// choosePool returns want, or else the pool with the most directories. It
// fails if one of that pool's is in use, or in a format that this build does not know.
func choosePool(found []*finding, want PoolID) (PoolID, error) {
	votes, held := map[PoolID]int{}, map[label]bool{}
	for _, f := range found {
		if errors.Is(f.err, errUnsupported) {
			return want, fmt.Errorf("%q: %w", f.path, f.err)
		}
		if f.state == Returned || f.state == Duplicate {
			votes[f.label.pool]++
			held[f.label] = held[f.label] || f.state == Returned
		}
	}
	best, tie := want, false
	for pool, count := range votes {
		if count > votes[best] {
			best, tie = pool, false
		} else if count == votes[best] && pool != best {
			tie = true
		}
	}
	if votes[best] == 0 {
		return want, fmt.Errorf("%w: none of the pool's is there: %s", ErrTooFew, explain(found))
	}
	if tie {
		return want, errors.New("the disks belong to several pools; give those of one")
	}
	for _, f := range found {
		if errors.Is(f.err, disk.ErrLocked) && f.label.pool == best && !held[f.label] {
			return want, fmt.Errorf("the pool is already mounted or open: %q is %w", f.path, disk.ErrLocked)
		}
	}
	return best, nil
}

func explain(found []*finding) (text string) {
	for i, f := range found {
		if i > 0 {
			text += "; "
		}
		if f.state == Blank && f.space().Mount != f.path {
			text += fmt.Sprintf("%q is an empty directory, with no disk mounted on it", f.path)
			continue
		}
		text += fmt.Sprintf("%q is %s", f.path, f.state)
		if f.err != nil && !errors.Is(f.err, fs.ErrNotExist) {
			text += fmt.Sprintf(" (%v)", f.err)
		}
	}
	return text
}

// describe lists the findings of a pool that did not open.
func (s *Store) describe(found []*finding) (disks []Disk) {
	for _, f := range found {
		d := s.findingDisk(f)
		if d.State == Returned {
			d.State = Online
		}
		disks = append(disks, d)
	}
	return disks
}
