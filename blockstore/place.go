package blockstore

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

// A target is a shard and the member that is to get it.
type target struct {
	shard int
	link  *link
}

// takers returns the members that take new shards, by id.
func (s *Store) takers() (links []*link) {
	for _, id := range s.journal.roster.voters() {
		if l := s.link(id); l.writable() {
			links = append(links, l)
		}
	}
	return links
}

// candidates returns the takers that hold no shard of st, the emptiest first.
// Always taking those is what fills unequal disks to the best capacity.
func (s *Store) candidates(st *Stripe, tried map[*link]bool) []*link {
	links := s.takers()
	free := map[*link]int64{}
	for i, share := range shares(spaces(links)) {
		free[links[i]] = share - links[i].placing
	}
	links = slices.DeleteFunc(links, func(l *link) bool { return tried[l] || slices.Contains(st.Members, l.label.member) })
	slices.SortStableFunc(links, func(a, b *link) int {
		return cmp.Or(cmp.Compare(free[b], free[a]), cmp.Compare(s.table.held[a.label.member], s.table.held[b.label.member]))
	})
	return links
}

// place finds members, not tried before, for the shards of st that have none.
func (s *Store) place(st *Stripe, tried map[*link]bool) (targets []target) {
	var holes []int
	for shard, id := range st.Members {
		if id == 0 {
			holes = append(holes, shard)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	links := s.candidates(st, tried)
	links = links[:min(len(links), len(holes))]
	slices.SortFunc(links, func(a, b *link) int { return cmp.Compare(a.label.member, b.label.member) })
	// A new order for each round of turns, or two members k apart would never both hold
	// data, and mscr could never repair that pair cooperatively.
	if round := s.lanes.placements / uint64(st.Code.N); round > 0 {
		rand.New(rand.NewPCG(round, 0)).Shuffle(len(links), func(i, j int) { links[i], links[j] = links[j], links[i] })
	}
	if len(tried) == 0 {
		s.lanes.placements++
	}
	turn := evenTurn(links, holes, int((st.ID>>32+st.ID)%StripeID(st.Code.N)))
	for i, l := range links {
		t := target{holes[(i+turn)%len(holes)], l}
		l.roles[t.shard]++
		l.placing += st.ShardBytes()
		tried[l], targets = true, append(targets, t)
	}
	return targets
}

// evenTurn returns the rotation of shards over links that gives each link the
// role it has had least, trying them from first on.
func evenTurn(links []*link, shards []int, first int) (best int) {
	least := -1
	for step := range shards {
		turn, repeats := (first+step)%len(shards), 0
		for i, l := range links {
			repeats += l.roles[shards[(i+turn)%len(shards)]]
		}
		if least < 0 || repeats < least {
			best, least = turn, repeats
		}
	}
	return best
}

// placed ends the writes to targets, whether they worked or not. The caller holds mu.
func (s *Store) placed(st *Stripe, targets []target) {
	for _, t := range targets {
		t.link.placing -= st.ShardBytes()
	}
	s.stale.Store(true)
}
