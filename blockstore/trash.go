package blockstore

import (
	"maps"
	"slices"
	"sync"
)

// maxTrash bounds the stripes that wait to have shards deleted.
const maxTrash = 8192

// litter is the files of one stripe that no record needs any more.
type litter struct {
	after uint64 // the commit that must be durable first
	data  int64  // the room that deleting them gives
	files []litterFile
}

type litterFile struct {
	member MemberID
	shard  int // -1 for a temporary file
	name   string
}

// pins count the readers and writers of each stripe's shards, which keep them from being deleted.
type pins struct {
	mu    sync.Mutex
	count map[StripeID]int
}

func (p *pins) add(id StripeID, delta int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count == nil {
		p.count = map[StripeID]int{}
	}
	if p.count[id] += delta; p.count[id] == 0 {
		delete(p.count, id)
	}
}

func (p *pins) held(id StripeID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.count[id] > 0
}

// discard has files of a stripe deleted after the next commit, unless its record then names them.
func (s *Store) discard(id StripeID, files ...litterFile) *litter {
	l := s.trash[id]
	if l == nil {
		l = &litter{}
		s.trash[id] = l
	}
	l.after, l.files, s.journal.urged = s.journal.next(), append(l.files, files...), true
	return l
}

// discardShards follows a change of a stripe's record. Any change puts off the
// stripe's litter, so that the record which sweep consults is a durable one.
func (s *Store) discardShards(id StripeID, old, next *Stripe) {
	var files []litterFile
	for shard := 0; old != nil && shard < len(old.Members); shard++ {
		if member := old.Members[shard]; member != 0 && (next == nil || next.Members[shard] != member) {
			files = append(files, litterFile{member, shard, shardName(id, shard)})
		}
	}
	if len(files) == 0 && s.trash[id] == nil {
		return
	}
	if l := s.discard(id, files...); next == nil && !old.Checkpoint {
		l.data = int64(old.shape().capacity())
	}
}

// sweep deletes the litter whose time has come. What a member misses is left for Reconcile.
func (s *Store) sweep() {
	s.sweepMu.Lock()
	defer s.sweepMu.Unlock()
	ids, names := s.ripeLitter()
	if len(ids) == 0 {
		return
	}
	// Faulted members too, as one that is full needs just this.
	links := s.attached()
	s.opts.parallel(len(links), func(i int) {
		for _, name := range names[links[i].label.member] {
			if err := links[i].remove(name); err != nil {
				if links[i].writable() {
					links[i].writeFailed(err)
				}
				return
			}
		}
	})
	s.Probe()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		delete(s.claimed, id)
	}
	s.wake.Broadcast()
}

// ripeLitter takes the litter that may go now out of the trash, and claims its stripes.
func (s *Store) ripeLitter() (ids []StripeID, names map[MemberID][]string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	names = map[MemberID][]string{}
	for _, id := range slices.Sorted(maps.Keys(s.trash)) {
		l := s.trash[id]
		if l.after > s.journal.durable || s.claimed[id] || s.lanes.memory[id] != nil || s.pins.held(id) {
			continue
		}
		var members []MemberID
		if value, ok := s.index.Get(stripeKey(stripePrefix, id)); ok {
			st, err := parseStripe(id, value)
			if err != nil {
				continue
			}
			members = st.Members
		}
		if s.index.Err() != nil {
			break
		}
		for _, f := range l.files {
			if f.shard < 0 || f.shard >= len(members) || members[f.shard] != f.member {
				names[f.member] = append(names[f.member], f.name)
			}
		}
		delete(s.trash, id)
		ids, s.claimed[id] = append(ids, id), true
	}
	return ids, names
}
