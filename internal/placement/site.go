package placement

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"crfs/coding"
)

// A Site is where new shards can go at one instant.
type Site struct {
	Rule    Rule
	Reserve Reserve
	Takers  []Taker // by id
	// Away is the room for data on each member that is to get its shards later, as far as that is known.
	Away []Room
}

// A Taker is a member that takes new shards now.
type Taker struct {
	ID, Replaces MemberID
	Supply       Supply // with the bytes of its reserve
	ReserveFiles int64
	Held         int64  // bytes of shards
	Coming       Supply // the shards that are on their way to it
}

// Room returns the bytes of shards that a change may still put on a taker; it may be negative.
func (s Site) Room(t Taker, u Urgency) int64 { return s.Reserve.Room(t.Supply, u) - t.Coming.Bytes }

// Capacity returns the data that can be written, and get all its shards once the members that are away are back.
func (s Site) Capacity(u Urgency) int64 {
	var room []Room
	for _, t := range s.Takers {
		room = append(room, Room{t.ID, max(0, s.Reserve.Room(t.Supply, u))})
	}
	now := s.Rule.Capacity(s.Rule.Fold(room))
	if s.slots(every) >= s.Rule.Narrowest() {
		return now
	}
	for _, away := range s.Away {
		room = append(room, Room{away.ID, max(0, away.Bytes+s.Reserve.Kept(Data)-s.Reserve.Kept(u))})
	}
	return min(now, s.Rule.Capacity(s.Rule.Fold(room)))
}

// slots returns how many shards of one stripe the takers that match can hold.
func (s Site) slots(match func(Taker) bool) int {
	return slots(s.Rule.Spreading, s.Rule.Code.Tolerance(), s.Takers, match)
}

// MayNarrow reports whether a copy of st may leave the pool's fixed code: the takers are too few to hold
// such a stripe at all, or st lacks a shard although they are enough, and so may be too full for it.
func (s Site) MayNarrow(st Stripe, present Presence) bool {
	lacking := st.Margin(present) < st.Code.Tolerance()
	takers := s.slots(every)
	return !s.Rule.Auto && (takers < s.Rule.Code.K || lacking && takers >= s.Rule.Code.N)
}

// Margin returns that of a new stripe if every taker has room.
func (s Site) Margin(narrow bool) int {
	rule := s.Rule
	if narrow {
		rule = rule.Narrowed()
	}
	takers := s.slots(every)
	code := rule.At(takers)
	return min(code.N, takers) - code.K
}

// A Load is the data of a stripe that is to be given a code.
type Load struct {
	Urgency    Urgency
	Widest     int                     // the most shards that an automatic width may give it
	ShardBytes func(coding.Spec) int64 // under a code
	Refused    []MemberID              // have failed to take a shard of it
	Narrow     bool                    // it may leave a fixed code, rather than go without shards
}

// A Choice is a code, and what the takers can do for it.
type Choice struct {
	Code    coding.Spec
	Margin  int     // that the stripe would have; negative if it could not be read
	Urgency Urgency // at which its shards are to be placed
}

// Choose returns the code for a load. That is the widest of the rule for which the members have room, and reaches
// deeper into the reserve only if there is none. A fixed code may leave out the members that are away, but none
// that is merely full. Failing all that, it is the code that gives the best margin.
func (s Site) Choose(l Load) Choice {
	rules, takers := []Rule{s.Rule}, s.slots(every)
	if l.Narrow && !s.Rule.Auto {
		rules = append(rules, s.Rule.Narrowed())
	}
	for _, rule := range rules {
		for u := l.Urgency; u <= Accepted; u++ {
			codes := rule.codes(l.Widest)
			for _, code := range codes {
				depth := u
				if l.ShardBytes(code) > 2*l.ShardBytes(codes[len(codes)-1]) {
					depth = Data // its shards are mostly padding, which is worth none of the reserve
				}
				wanted := code.N
				if !rule.Auto || code.K == 1 && takers < code.N {
					wanted = max(code.K, min(code.N, takers))
				}
				if s.fitting(l, code, depth) >= wanted {
					return Choice{code, wanted - code.K, Accepted}
				}
			}
		}
	}
	best := Choice{s.Rule.At(0), -1, Accepted}
	for u := Accepted; u <= Stuck && best.Margin < 0; u++ {
		for _, rule := range rules {
			for _, code := range rule.codes(rule.Code.N) {
				if margin := min(code.N, s.fitting(l, code, u)) - code.K; margin > best.Margin {
					best = Choice{code, margin, u}
				}
			}
		}
	}
	return best
}

// codes returns those that the rule allows, up to a width, the widest first.
func (r Rule) codes(widest int) (codes []coding.Spec) {
	if !r.Auto || max(widest, r.Narrowest()) >= r.Code.N {
		codes = append(codes, r.Code)
	}
	for n := min(max(widest, r.Narrowest()), r.Code.N-1); n >= r.Narrowest(); n-- {
		codes = append(codes, r.codeAt(n))
	}
	return codes
}

// fitting counts the takers that have room for a shard.
func (s Site) fitting(l Load, code coding.Spec, u Urgency) int {
	least := l.ShardBytes(code)
	if u < Mending {
		// A member's last shard may take up to half its size from the reserve, or that much would stay empty.
		least -= min(least, s.Reserve.Shard) / 2
	}
	return s.slots(func(t Taker) bool { return s.Room(t, u) >= least && !slices.Contains(l.Refused, t.ID) })
}

// candidates returns the takers that hold no shard of st and have room for one, the
// emptiest first. Always taking those fills unequal disks to the best capacity.
func (s Site) candidates(st Stripe, u Urgency, except []MemberID) []Taker {
	takers := slices.DeleteFunc(slices.Clone(s.Takers), func(t Taker) bool {
		return slices.Contains(except, t.ID) || slices.Contains(st.Members, t.ID) || s.Room(t, u) < st.ShardBytes
	})
	slices.SortStableFunc(takers, func(a, b Taker) int {
		return cmp.Or(cmp.Compare(s.Room(b, Data), s.Room(a, Data)), cmp.Compare(a.Held, b.Held))
	})
	return takers
}

// admitted returns the candidates that st's domains have a place for, the best first.
func (s Site) admitted(candidates []Taker, st Stripe) []Taker {
	return admitted(s.Rule.Spreading, st.Code.Tolerance(), candidates, func(t Taker) int64 { return s.Room(t, Data) }, st.Members)
}

// At returns the moves that give the first shards of a new stripe to the members named, as far as those take them.
func (s Site) At(st Stripe, members []MemberID) (moves []Move) {
	q := s.Rule.Spreading.quota(st.Code.Tolerance())
	for _, t := range s.Takers {
		if shard := slices.Index(members, t.ID); shard >= 0 && s.Room(t, Accepted) >= st.ShardBytes && q.take(t.ID) {
			moves = append(moves, Move{shard, t.ID})
		}
	}
	return moves
}

// A Dealer gives out the shards of new stripes, so that each member gets each shard number equally often.
type Dealer struct {
	dealt   map[role]int
	stripes uint64
}

type role struct {
	member MemberID
	shard  int
}

// Deal finds members, but for those that refused, for the shards of a new stripe that have none. serial breaks ties.
func (d *Dealer) Deal(s Site, st Stripe, u Urgency, refused []MemberID, serial uint64) (moves []Move) {
	var holes []int
	for shard, id := range st.Members {
		if id == 0 {
			holes = append(holes, shard)
		}
	}
	takers := s.candidates(st, u, refused)
	if len(holes) == st.Code.N {
		takers = s.pick(takers, st)
	} else {
		takers = s.admitted(takers, st)
	}
	takers = takers[:min(len(takers), len(holes))]
	slices.SortFunc(takers, func(a, b Taker) int { return cmp.Compare(a.ID, b.ID) })
	// A new order for each round of turns, or two members k apart would never both hold
	// data, and mscr could never repair that pair cooperatively.
	if round := d.stripes / uint64(st.Code.N); round > 0 {
		rand.New(rand.NewPCG(round, 0)).Shuffle(len(takers), func(i, j int) { takers[i], takers[j] = takers[j], takers[i] })
	}
	if len(holes) == st.Code.N {
		d.stripes++
	}
	if d.dealt == nil {
		d.dealt = map[role]int{}
	}
	turn := d.evenTurn(takers, holes, int(serial%uint64(st.Code.N)))
	for i, t := range takers {
		shard := holes[(i+turn)%len(holes)]
		d.dealt[role{t.ID, shard}]++
		moves = append(moves, Move{shard, t.ID})
	}
	return moves
}

// evenTurn returns the rotation of shards over takers that gives each the
// role it has had least, trying them from first on.
func (d *Dealer) evenTurn(takers []Taker, shards []int, first int) (best int) {
	least := -1
	for step := range shards {
		turn, repeats := (first+step)%len(shards), 0
		for i, t := range takers {
			repeats += d.dealt[role{t.ID, shards[(i+turn)%len(shards)]}]
		}
		if least < 0 || repeats < least {
			best, least = turn, repeats
		}
	}
	return best
}

// Again finds the member for a shard that is written anew: move.To, unless that is 0, else its present member, else
// the one that replaced that, else the emptiest, in its domain if that can be. beside are the stripe's moves that
// have their members already. With wedged, its present file cannot be replaced.
func (s Site) Again(st Stripe, move Move, beside []Move, wedged bool) (MemberID, bool) {
	holder, q := st.Members[move.Shard], s.Rule.Spreading.quota(st.Code.Tolerance(), st.Members...)
	var taken []MemberID
	for _, other := range beside {
		taken = append(taken, other.To)
		q.move(st.Members[other.Shard], other.To)
	}
	rank := func(t Taker) int {
		switch {
		case t.ID == holder && wedged:
			return 4
		case t.ID == holder:
			return -1
		case t.Replaces != 0 && t.Replaces == holder:
			return 0
		case t.Replaces != 0 && slices.Contains(st.Members, t.Replaces):
			return 3 // it is kept for the shard of the member that it replaces
		case q.together(holder, t.ID):
			return 1
		}
		return 2
	}
	st.Members = slices.Clone(st.Members)
	st.Members[move.Shard] = 0
	choices := s.candidates(st, Mending, taken)
	slices.SortStableFunc(choices, func(a, b Taker) int { return rank(a) - rank(b) })
	for _, t := range choices {
		// Even a member that has no reserve is left the inodes for its commits.
		sparesInode := t.Supply.Inodes < 0 || t.Supply.Inodes+t.ReserveFiles-t.Coming.Inodes > inodesHeldBack[Compaction]
		if sparesInode && q.admitsMove(holder, t.ID) && (move.To == 0 || move.To == t.ID) {
			return t.ID, true
		}
	}
	return 0, false
}
