package blockstore

import (
	"errors"
	"fmt"
	"slices"

	"crfs/coding"
)

// A Move asks for one shard to be written anew.
type Move struct {
	Shard int
	// To is the member to hold it. With 0 that is its present member if that
	// takes new shards, else the member that replaced it, else the emptiest.
	To MemberID
}

// Mended says what Mend did.
type Mended struct {
	Cost
	Shards   int   // written
	Written  int64 // bytes
	Decoding int64 // what plain decoding would have read
}

// Mend writes shards of a stripe anew, all from one reading of it: by copying
// those that are readable and sound, and repairing the rest jointly. The new
// shards count, and the old ones go, with the next commit.
//
// It does the moves that it can. It fails with ErrNoSpace if one has no member
// to go to, and with ErrUnreadable if the stripe is past repair. A stripe that
// is gone needs nothing. Different stripes may be mended at once.
func (s *Store) Mend(id StripeID, moves []Move, method coding.Method) (done Mended, err error) {
	st, targets, err := s.beginMend(id, moves)
	if len(targets) == 0 {
		return done, err
	}
	written := make([]bool, len(targets))
	defer func() { s.endMend(st, targets, written) }()

	f := s.newFetch(st, wholeShards(st, targets))
	f.repair, f.method = true, method
	failure := f.run()
	s.recordDamage()
	if done.Cost = f.cost; failure != nil {
		return done, failure
	}
	errs := make([]error, len(targets))
	s.opts.parallel(len(targets), func(i int) {
		t := targets[i]
		pages := s.assemble(st, t.shard, i, f.columns)
		errs[i] = t.link.writeShard(st, t.shard, pages, true)
		for _, block := range pages {
			putBlock(block)
		}
		written[i] = errs[i] == nil
	})
	done.count(st, s.soundShards(st), targets, written)
	return done, errors.Join(err, errors.Join(errs...))
}

func (m *Mended) count(st *Stripe, sound coding.Set, targets []target, written []bool) {
	data, copies := int64(st.Code.Alpha()*st.shape().subBytes()), 0
	for i, t := range targets {
		if written[i] {
			m.Shards, m.Written = m.Shards+1, m.Written+st.ShardBytes()
		}
		if sound.Has(t.shard) {
			copies++
		}
	}
	if m.Decoding = int64(copies) * data; copies < len(targets) {
		m.Decoding = int64(max(copies, st.Code.K)) * data
	}
}

// wholeShards returns the columns that make up the targets' shards, which are in order.
func wholeShards(st *Stripe, targets []target) (columns []*column) {
	var want []coding.Sub
	for _, t := range targets {
		for i := range st.Code.Alpha() {
			want = append(want, coding.Sub{Shard: t.shard, Index: i})
		}
	}
	for page, g := 0, st.shape(); page < g.pages; page += blockPages {
		columns = append(columns, &column{page: page, pages: min(blockPages, g.pages-page), want: want})
	}
	return columns
}

// assemble signs the blocks of the nth wanted shard and returns them in file order.
func (s *Store) assemble(st *Stripe, shard, nth int, columns []*column) (pages [][]byte) {
	key, alpha := newPageKey(s.pool, st.ID, shard), st.Code.Alpha()
	for i := range alpha {
		for _, c := range columns {
			block := c.out[nth*alpha+i]
			key.sign(block, st.shape().filePage(i, c.page))
			pages = append(pages, block)
		}
	}
	return pages
}

// claim waits for sole use of a stripe's shard files, and returns its record; nil if it has no shards.
func (s *Store) claim(id StripeID) (*Stripe, error) {
	for s.claimed[id] {
		s.wake.Wait()
	}
	st, err := s.stripe(id)
	if errors.Is(err, errNoStripe) || err == nil && st.tail() {
		return nil, s.index.Err()
	}
	s.claimed[id] = err == nil
	return st, err
}

func (s *Store) unclaim(id StripeID) {
	delete(s.claimed, id)
	s.wake.Broadcast()
}

func (s *Store) beginMend(id StripeID, moves []Move) (st *Stripe, targets []target, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.admitChange(needNothing, 0); err != nil {
		return nil, nil, err
	}
	if st, err = s.claim(id); st == nil {
		return nil, nil, err
	}
	moves = slices.Clone(moves)
	slices.SortFunc(moves, func(a, b Move) int { return a.Shard - b.Shard })
	taken := map[*link]bool{}
	for _, m := range slices.CompactFunc(moves, func(a, b Move) bool { return a.Shard == b.Shard }) {
		l := s.destination(st, m, taken)
		if l == nil {
			err = fmt.Errorf("%w: no disk can take shard %d of stripe %x", ErrNoSpace, m.Shard, id)
			continue
		}
		l.placing += st.ShardBytes()
		taken[l], targets = true, append(targets, target{m.Shard, l})
	}
	if len(targets) == 0 {
		s.unclaim(id)
	}
	return st, targets, err
}

// destination returns the member for a move, or nil if none can take it.
func (s *Store) destination(st *Stripe, m Move, taken map[*link]bool) *link {
	if m.Shard < 0 || m.Shard >= len(st.Members) {
		return nil
	}
	holder := st.Members[m.Shard]
	choices := s.candidates(st, taken)
	replaces := func(l *link) MemberID { return s.journal.roster.seat(l.label.member).replaces }
	// A member that replaces the holder of another of the stripe's shards is kept for that one.
	rank := func(l *link) int {
		if id := replaces(l); id != 0 && id == holder {
			return -1
		} else if id != 0 && slices.Contains(st.Members, id) {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(choices, func(a, b *link) int { return rank(a) - rank(b) })
	if l := s.link(holder); slices.Contains(s.takers(), l) {
		choices = slices.Insert(choices, 0, l)
	}
	for _, l := range choices {
		if (m.To == 0 || m.To == l.label.member) && l.space().Free-l.placing >= st.ShardBytes()+s.metadataRoom()+reserve(needReserve, s.shardBytes()) {
			return l
		}
	}
	return nil
}

// endMend records the shards that were written.
func (s *Store) endMend(st *Stripe, targets []target, written []bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.placed(st, targets)
	defer s.unclaim(st.ID)
	old, err := s.stripe(st.ID)
	if err != nil {
		for _, t := range targets {
			s.discard(st.ID, litterFile{t.link.label.member, t.shard, shardName(st.ID, t.shard)})
		}
		return
	}
	next := old.clone()
	for i, t := range targets {
		if written[i] {
			next.Members[t.shard], next.Damaged = t.link.label.member, next.Damaged.Without(t.shard)
		}
	}
	s.setStripe(st.ID, old, next)
}
