package blockstore

import (
	"errors"
	"math"

	"crfs/internal/disk"
)

// Data is appended to one of a few open stripes, so that files written at the
// same time do not interleave and old data does not mix with new.
const (
	sharedLane  = 0
	reclaimLane = 3 // those between are for streams
	laneCount   = 4

	streamAfter = 1 << 20   // a file counts as a stream from this offset on
	streamIdle  = 32 << 20  // a stream loses its lane once so much was written past it
	slabBudget  = 100 << 20 // of data in open and sealing stripes
	maxSealing  = 3
)

// An openStripe is one whose data is in memory.
type openStripe struct {
	Stripe
	full   shape
	data   []byte  // pages
	claims []Claim // not yet in the index
	count  int     // of all its claims
	saved  *Stripe // its record as a tail, or nil
}

type lane struct {
	open  *openStripe
	inode uint64 // that wrote to it last
	used  int64  // lanes.appended at that time
}

// lanes is guarded by the store's mu.
type lanes struct {
	lane       [laneCount]lane
	memory     map[StripeID]*openStripe // open, sealing or stuck
	stuck      []*openStripe            // sealing failed for want of members
	strays     []StripeID               // tails that an earlier epoch left
	sealing    int
	draining   bool // a commit waits for the seals, so no more may start
	read       bool // a Tx has run
	buffered   int64
	appended   int64
	placements uint64
	slabs      slabs
}

func (ls *lanes) unsaved() bool {
	for _, o := range ls.memory {
		if o.saved == nil || o.saved.Length != o.Length || o.saved.Live != o.Live {
			return true
		}
	}
	return false
}

// slabLimit returns how many stripes may be in memory.
func (s *Store) slabLimit() int { return min(max(slabBudget/s.fullShape().capacity(), 2), 5) }

// pickLane keeps a file in the lane that it wrote to last. A stream that another file has pushed out gets one to itself.
func (s *Store) pickLane(need need, owner Owner) *lane {
	ls := &s.lanes
	if need == needReserve {
		return &ls.lane[reclaimLane]
	}
	for i := range reclaimLane {
		if ls.lane[i].inode == owner.Inode {
			return &ls.lane[i]
		}
	}
	for i := sharedLane + 1; i < min(reclaimLane, s.slabLimit()-1) && owner.Offset >= streamAfter; i++ {
		if l := &ls.lane[i]; l.inode == 0 || ls.appended-l.used > streamIdle {
			return l
		}
	}
	return &ls.lane[sharedLane]
}

// openFor waits until there is an open stripe with room for a write.
func (s *Store) openFor(need need, owner Owner, size int) (*openStripe, error) {
	ls := &s.lanes
	for {
		if err := s.admitChange(need, size); err != nil {
			return nil, err
		}
		l, least := s.pickLane(need, owner), size
		if need == needReserve {
			least = 1
		}
		switch o := l.open; {
		case ls.draining || o == nil && ls.sealing >= maxSealing:
			s.wake.Wait()
		case o != nil && o.Length+least <= o.full.capacity() && o.count < maxClaims && o.Code == s.journal.roster.code:
			l.inode, l.used = owner.Inode, ls.appended
			return o, nil
		case o != nil:
			s.sealLane(l)
		case len(ls.memory) < s.slabLimit():
			if err := s.openLane(l); err != nil {
				return nil, err
			}
		default:
			if err := s.freeSlab(); err != nil {
				return nil, err
			}
		}
	}
}

// freeSlab waits for a stripe to leave memory, or starts one on its way.
func (s *Store) freeSlab() error {
	ls := &s.lanes
	if ls.sealing > 0 {
		s.wake.Wait()
		return nil
	}
	if len(ls.stuck) > 0 {
		return s.awaitTidy()
	}
	var oldest *lane
	for i := range ls.lane {
		if l := &ls.lane[i]; l.open != nil && (oldest == nil || l.used < oldest.used) {
			oldest = l
		}
	}
	s.sealLane(oldest)
	return nil
}

// newOpenStripe returns an empty stripe of the present code.
func (s *Store) newOpenStripe() (*openStripe, error) {
	j := &s.journal
	if j.lastStripe == math.MaxUint32 {
		return nil, errors.New("this mount has used up its stripe numbers; mount again")
	}
	j.lastStripe++
	o := &openStripe{Stripe: Stripe{ID: StripeID(j.epoch)<<32 | StripeID(j.lastStripe), Code: j.roster.code}, full: s.fullShape()}
	o.data = s.lanes.slabs.get(o.Code.Sources() * o.full.pages * disk.PageSize)
	return o, nil
}

func (s *Store) openLane(l *lane) (err error) {
	if l.open, err = s.newOpenStripe(); err == nil {
		s.lanes.memory[l.open.ID] = l.open
	}
	return err
}

// add appends as much of data as fits.
func (ls *lanes) add(o *openStripe, owner Owner, data []byte) Span {
	span := Span{o.ID, o.Length, min(len(data), o.full.capacity()-o.Length)}
	copyIn(o.data, o.Length, data[:span.Length])
	o.Length += span.Length
	o.Live += span.Length
	ls.buffered += int64(span.Length)
	ls.appended += int64(span.Length)
	if n := len(o.claims); n > 0 {
		if last := &o.claims[n-1]; last.Inode == owner.Inode && last.Owner.Offset+int64(last.Length) == owner.Offset {
			last.Length += span.Length
			return span
		}
	}
	o.claims = append(o.claims, Claim{owner, span})
	o.count++
	return span
}

// forget takes a stripe out of memory.
func (ls *lanes) forget(o *openStripe) {
	delete(ls.memory, o.ID)
	ls.buffered -= int64(o.Length)
	ls.slabs.put(o.data)
}

// settleLanes gets every stripe in memory ready for a commit: sealed if it is
// large, or else saved as a tail. It lets go of the lock while it waits.
func (s *Store) settleLanes(all bool) error {
	ls := &s.lanes
	ls.draining = true
	defer func() { ls.draining = false }()
	stuck := ls.stuck
	ls.stuck = nil
	for _, o := range stuck {
		s.startSeal(o)
	}
	for i := range ls.lane {
		l := &ls.lane[i]
		if o := l.open; o != nil && (all || o.Live == 0 || o.Length >= max(s.shardBytes()/4, o.full.granule()) || o.Code != s.journal.roster.code) {
			s.sealLane(l)
		}
	}
	for ls.sealing > 0 {
		s.wake.Wait()
	}
	if len(ls.stuck) > 0 {
		return errors.Join(errUnplaced, s.quorumLost())
	}
	for _, l := range ls.lane {
		if l.open != nil {
			s.saveTail(l.open)
		}
	}
	return nil
}
