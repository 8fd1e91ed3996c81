package placement

import (
	"cmp"
	"slices"
)

// fewSets is how many sets of members the stripes of one width may spread over freely. No pool of up to ten members has more.
const fewSets = 256

// manySets reports whether there are more than fewSets ways to pick so many of the members.
func manySets(members, width int) bool {
	ways := 1
	for i := range min(width, members-width) {
		ways = ways * (members - i) / (i + 1)
	}
	return ways > fewSets
}

// pick returns the takers of a whole new stripe, from its candidates. Those are the emptiest, unless
// that would in time use very many sets of members, each of which is a group to be kept and looked at.
func (s Site) pick(candidates []Taker, st Stripe) []Taker {
	if manySets(len(candidates), st.Code.N) {
		if c, ok := s.nextColumn(candidates, st); ok {
			return c.takers
		}
	}
	candidates = s.admitted(candidates, st)
	return candidates[:min(len(candidates), st.Code.N)]
}

// A column is a set of members, and the bytes that each has for the stripes that lie on just that set.
type column struct {
	takers []Taker
	bytes  int64
}

// columns divides the takers' room among no more sets than there are takers, and loses none that stripes of that width could use.
//
// The room is laid out by id, like text in lines: one line for each shard, as long as the Depth. No member gets more than a
// line's length, so none lies above itself. Cutting all lines wherever a member ends gives the columns. A stripe that is
// written to a column, or deleted from it, changes that column's bytes alone: so the sets stay the same as the pool fills.
// The members of a domain lie side by side, and get no more lines together than a stripe may have shards there.
func (s Site) columns(takers []Taker, width, m int) (all []column) {
	takers = slices.SortedFunc(slices.Values(takers), func(a, b Taker) int {
		return cmp.Or(cmp.Compare(s.Rule.Spreading.of(a.ID), s.Rule.Spreading.of(b.ID)), cmp.Compare(a.ID, b.ID))
	})
	room := make([]Room, len(takers))
	for i, t := range takers {
		room[i] = Room{t.ID, max(0, s.Room(t, Data))}
	}
	line := Depth(bytesOf(s.Rule.Spreading.Fold(room, m)), width)
	if line == 0 {
		return nil
	}
	var end int64
	var ends []int64
	cuts := []int64{0, line}
	for _, share := range s.Rule.Spreading.shares(room, m, line) {
		end += share
		ends, cuts = append(ends, end), append(cuts, end%line)
	}
	slices.Sort(cuts)
	cuts = slices.Compact(cuts)
	for i, cut := range cuts[:len(cuts)-1] {
		c := column{bytes: cuts[i+1] - cut}
		for shard := range int64(width) {
			member, _ := slices.BinarySearch(ends, shard*line+cut+1)
			c.takers = append(c.takers, takers[member])
		}
		all = append(all, c)
	}
	return all
}

// nextColumn chooses among the columns with about the most room, so slivers from uneven free space are left to the last.
// It takes the one that holds least, as members that share a filesystem always have equal room. It fails if none has room for st.
func (s Site) nextColumn(takers []Taker, st Stripe) (column, bool) {
	all := s.columns(takers, st.Code.N, st.Code.Tolerance())
	var most int64
	for _, c := range all {
		most = max(most, c.bytes)
	}
	all = slices.DeleteFunc(all, func(c column) bool { return c.bytes < max(st.ShardBytes, most-most/8) })
	if len(all) == 0 {
		return column{}, false
	}
	return slices.MinFunc(all, func(a, b column) int { return cmp.Compare(a.held(), b.held()) }), true
}

func (c column) held() (bytes int64) {
	for _, t := range c.takers {
		bytes += t.Held + t.Coming.Bytes
	}
	return bytes
}
