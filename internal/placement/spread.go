package placement

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
)

// A Spreading says which members share a domain, for a rule that lets no stripe have more shards in one than it
// tolerates. The empty one limits nothing. It is a string so that rules compare, and has for each member in a domain:
//
//	member(4) domain(1) staying(1)
type Spreading string

const spreadEntry = 6

// Over returns the rule for a pool with these members. It must be applied whenever they, or their homes, change.
func (r Rule) Over(seats []Seat) Rule {
	r.Spreading = ""
	if r.SurviveDomain {
		r.Spreading = SpreadingOf(seats)
	}
	return r.For(countOf(seats, Seat.votes))
}

// SpreadingOf leaves out the fast members, which hold none of the pool's shards.
func SpreadingOf(seats []Seat) Spreading {
	var table []byte
	for i, d := range Divide(seats) {
		for _, s := range d.Seats {
			staying := byte(0)
			if s.votes() {
				staying = 1
			}
			if !s.Fast {
				table = append(binary.BigEndian.AppendUint32(table, uint32(s.ID)), byte(min(i+1, math.MaxUint8)), staying)
			}
		}
	}
	return Spreading(table)
}

// of returns the number of a member's domain, or 0 if it is in none.
func (s Spreading) of(id MemberID) uint8 {
	for ; len(s) >= spreadEntry; s = s[spreadEntry:] {
		if binary.BigEndian.Uint32([]byte(s[:4])) == uint32(id) {
			return s[4]
		}
	}
	return 0
}

func (s Spreading) together(a, b MemberID) bool { return s.of(a) != 0 && s.of(a) == s.of(b) }

// width returns how many shards a stripe that tolerates m losses can have on all the members that stay.
func (s Spreading) width(staying, m int) int {
	var seen [math.MaxUint8 + 1]uint8
	for ; len(s) >= spreadEntry; s = s[spreadEntry:] {
		seen[s[4]] += s[5]
		if s[5] == 1 && int(seen[s[4]]) > m {
			staying--
		}
	}
	return staying
}

// A quota counts one stripe's shards in each domain.
type quota struct {
	Spreading
	limit int
	held  [math.MaxUint8 + 1]uint8
}

// quota returns that of a stripe which tolerates m losses, and has shards on some members already, whether or not those are there.
func (s Spreading) quota(m int, holders ...MemberID) quota {
	q := quota{Spreading: s, limit: m}
	for _, id := range holders {
		q.held[s.of(id)]++
	}
	return q
}

func (q *quota) admits(id MemberID) bool {
	return q.of(id) == 0 || int(q.held[q.of(id)]) < q.limit
}

// take counts a new shard, if it is admitted.
func (q *quota) take(id MemberID) bool {
	if !q.admits(id) {
		return false
	}
	q.held[q.of(id)]++
	return true
}

func (q *quota) admitsMove(from, to MemberID) bool { return q.together(from, to) || q.admits(to) }

// move is take for a shard that has a member. That one's domain is not relieved, as the move may fail while others succeed.
func (q *quota) move(from, to MemberID) bool { return q.together(from, to) || q.take(to) }

// slots returns how many shards of one stripe, which tolerates m losses, can lie on those of a list that match.
func slots[T interface{ id() MemberID }](s Spreading, m int, list []T, match func(T) bool) int {
	if s == "" {
		return countOf(list, match)
	}
	q := s.quota(m)
	return countOf(list, func(item T) bool { return match(item) && q.take(item.id()) })
}

func (m Member) id() MemberID { return m.ID }
func (t Taker) id() MemberID  { return t.ID }
func (t Queue) id() MemberID  { return t.ID }

func every[T any](T) bool { return true }

// Slots returns how many shards of one new stripe these members can hold.
func (r Rule) Slots(ids []MemberID) int {
	q := r.Spreading.quota(r.Code.Tolerance())
	return countOf(ids, q.take)
}

func (p *Pool) slots(rule Rule, match func(Member) bool) int {
	return slots(rule.Spreading, rule.Code.Tolerance(), p.Members, match)
}

// Bunched reports a stripe that has more shards in one domain than it tolerates.
func (r Rule) Bunched(st Stripe) bool {
	if r.Spreading == "" {
		return false
	}
	q := r.Spreading.quota(st.Code.Tolerance())
	return slices.ContainsFunc(st.Members, func(id MemberID) bool { return !q.take(id) })
}

// Outlasts reports whether a stripe can be read without any one domain. Under a rule that does not ask for that, none does.
func (r Rule) Outlasts(st Stripe, present Presence) bool {
	return r.Spreading != "" && !slices.ContainsFunc(st.Members, func(lost MemberID) bool {
		return st.Margin(func(id MemberID) bool { return present(id) && id != lost && !r.Spreading.together(id, lost) }) < 0
	})
}

// InOneDomain reports that whole copies on these members could all be lost together, against the rule.
func (r Rule) InOneDomain(ids []MemberID) bool {
	return len(ids) > 0 && !slices.ContainsFunc(ids, func(id MemberID) bool { return !r.Spreading.together(id, ids[0]) })
}

// A Room is the bytes that a member has for shards.
type Room struct {
	ID    MemberID
	Bytes int64
}

func bytesOf(rooms []Room) (bytes []int64) {
	for _, r := range rooms {
		bytes = append(bytes, r.Bytes)
	}
	return bytes
}

// byDomain returns the places in rooms of each domain's members, the emptiest first.
func (s Spreading) byDomain(rooms []Room) map[uint8][]int {
	places := map[uint8][]int{}
	for i, r := range rooms {
		if d := s.of(r.ID); d != 0 {
			places[d] = append(places[d], i)
		}
	}
	for _, in := range places {
		slices.SortStableFunc(in, func(i, j int) int { return cmp.Compare(rooms[j].Bytes, rooms[i].Bytes) })
	}
	return places
}

// Fold lets the m emptiest members of each domain stand for all of it, with the room that stripes of m shards find there.
// What holds for members that take one shard each then holds for these: their capacity, and that the emptiest should go first.
func (s Spreading) Fold(rooms []Room, m int) []Room {
	if s == "" {
		return rooms
	}
	rooms = slices.Clone(rooms)
	dropped := map[MemberID]bool{}
	for _, in := range s.byDomain(rooms) {
		if len(in) <= m {
			continue
		}
		var own []int64
		for _, i := range in {
			own = append(own, max(0, rooms[i].Bytes))
		}
		depth := Depth(own, m)
		for rank, i := range in {
			rooms[i].Bytes, dropped[rooms[i].ID] = max(rooms[i].Bytes, depth), rank >= m
		}
	}
	return slices.DeleteFunc(rooms, func(r Room) bool { return dropped[r.ID] })
}

// Fold returns the room as Capacity and Layers take it.
func (r Rule) Fold(rooms []Room) []int64 { return bytesOf(r.Spreading.Fold(rooms, r.Code.Tolerance())) }

// shares returns what stripes of a depth may take of each room: one shard's worth of a member, and m of a domain, from its emptiest members.
func (s Spreading) shares(rooms []Room, m int, depth int64) []int64 {
	shares := make([]int64, len(rooms))
	for i, r := range rooms {
		shares[i] = min(r.Bytes, depth)
	}
	for _, in := range s.byDomain(rooms) {
		above := func(i int, level int64) int64 { return max(0, min(rooms[i].Bytes-level, depth)) }
		left, level := int64(m)*depth, int64(0)
		for step := int64(1) << 61; step > 0; step /= 2 {
			var sum int64
			for _, i := range in {
				sum += above(i, level+step)
			}
			if sum >= left {
				level += step
			}
		}
		for _, i := range in {
			shares[i] = min(left, above(i, level))
			left -= shares[i]
		}
	}
	return shares
}

// admitted returns those of the members, listed by their room with the most first, that a stripe should take beside its holders, the best first.
func admitted[T interface{ id() MemberID }](s Spreading, m int, list []T, room func(T) int64, holders []MemberID) []T {
	if s == "" {
		return list
	}
	var rooms []Room
	for _, item := range list {
		rooms = append(rooms, Room{item.id(), room(item)})
	}
	rooms = s.Fold(rooms, m)
	slices.SortStableFunc(rooms, func(a, b Room) int { return cmp.Compare(b.Bytes, a.Bytes) })
	var best []T
	q := s.quota(m, holders...)
	for _, r := range rooms {
		if q.take(r.ID) {
			best = append(best, list[slices.IndexFunc(list, func(item T) bool { return item.id() == r.ID })])
		}
	}
	return best
}

// placeable returns those of the moves, in order, for which there are members that hold no shard of st.
func (p *Pool) placeable(st Stripe, moves []Move) []Move {
	vacant := func(m Member) bool { return m.TakesShards() && !slices.Contains(st.Members, m.ID) }
	if p.Rule.Spreading == "" {
		return moves[:min(countOf(p.Members, vacant), len(moves))]
	}
	return p.assign(st, moves, vacant)
}

// assign is placeable among the members that match. Like Again, it keeps a shard in its domain if it can.
func (p *Pool) assign(st Stripe, moves []Move, match func(Member) bool) []Move {
	q := p.Rule.Spreading.quota(st.Code.Tolerance(), st.Members...)
	left := slices.DeleteFunc(slices.Clone(p.Members), func(m Member) bool { return !match(m) })
	return slices.DeleteFunc(slices.Clone(moves), func(move Move) bool {
		from := st.Members[move.Shard]
		i := slices.IndexFunc(left, func(m Member) bool { return m.ID == from || q.together(from, m.ID) })
		if i < 0 {
			i = slices.IndexFunc(left, func(m Member) bool { return !slices.Contains(st.Members, m.ID) && q.take(m.ID) })
		}
		if i >= 0 {
			left = slices.Delete(left, i, i+1)
		}
		return i < 0
	})
}
