package placement

import (
	"cmp"
	"maps"
	"slices"
)

// A Balance steers a rebalance. Each stripe still to be written can put only one
// shard on a member, so whatever a member has free above the mark would be lost.
// Moves and Widens change it, so it belongs to one goroutine.
type Balance struct {
	free map[MemberID]int64 // of each target, as it will be once the moves so far are done
	mark int64              // the bytes of each shard position that the pool could still take at best

	rule    Rule
	surplus map[uint8]int64 // of what is free in each domain, the part that no stripes could ever take
}

// Balance returns the members' room before any move.
func (p *Pool) Balance() Balance {
	sizes := p.roomKeeping(nil)
	var depth, taken int64
	for _, l := range p.Rule.Layers(p.Rule.Fold(sizes)) {
		depth += l.Depth
	}
	for _, g := range p.Groups {
		taken += g.ShardBytes
	}
	b := Balance{free: map[MemberID]int64{}, mark: max(0, depth-taken), rule: p.Rule, surplus: map[uint8]int64{}}
	for i, m := range p.Targets() {
		b.free[m.ID] = m.Spare
		if p.Rule.Auto {
			b.free[m.ID] = min(sizes[i].Bytes, depth) - m.Held // no rebalance fills the rest of the largest
		}
		b.surplus[p.Rule.Spreading.of(m.ID)] += b.free[m.ID] + m.Held
	}
	for domain, size := range b.surplus {
		b.surplus[domain] = max(0, size-int64(p.Rule.Code.Tolerance())*depth)
	}
	return b
}

// Stranded returns the data that the pool could take after a rebalance, and cannot now.
func (p *Pool) Stranded() int64 {
	away := slices.ContainsFunc(p.Members, func(m Member) bool { return m.Awaited() && m.Held > 0 })
	if !p.CanPlace(p.Rule) || p.Rule.Auto && (away || p.Rewrites().Stripes > 0) {
		return 0
	}
	return max(0, p.bestCapacity()-p.capacityKeeping(p.Groups))
}

// Widths returns the widths to walk for, in order. Narrow stripes go first, as they win the most for each byte rewritten.
// 0 stands for the stripes that cannot get wider, whose shards are only moved.
func (p *Pool) Widths() (widths []int) {
	for _, g := range p.Groups {
		if p.CanWiden(g.sample()) {
			widths = append(widths, g.Code.N)
		}
	}
	slices.Sort(widths)
	return append(slices.Compact(widths), 0)
}

// CanWiden reports whether a stripe can become wider.
func (p *Pool) CanWiden(st Stripe) bool {
	rule := p.RuleOf(st.Tolerance)
	return rule.Auto && st.Code.N < rule.Code.N
}

// BytesToMove returns about the bytes that the rebalance rewrites or moves.
func (b Balance) BytesToMove(p *Pool) (sum int64) {
	b.free = maps.Clone(b.free)
	for _, g := range slices.SortedFunc(slices.Values(p.Groups), func(x, y Group) int { return x.Code.N - y.Code.N }) {
		if members := g.sample().Members; p.CanWiden(g.sample()) {
			depth := min(g.ShardBytes, b.excessOutside(members))
			b.noteWidened(members, depth)
			sum += DataIn(g.Code, depth)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(b.free)) {
		var lacking int64
		for _, g := range p.Groups {
			if !slices.Contains(g.Sound, id) && !p.CanWiden(g.sample()) {
				lacking += g.ShardBytes
			}
		}
		moved := max(0, min(b.excess(id, nil), lacking))
		b.free[id] -= moved
		sum += moved
	}
	return sum
}

// Widens reports whether rewriting st wins space, and if so takes it as done.
// It does if st lacks a member that is above the mark.
func (b Balance) Widens(st Stripe) bool {
	wins := b.excessOutside(st.Members) > st.ShardBytes/2
	if wins {
		b.noteWidened(st.Members, st.ShardBytes)
	}
	return wins
}

func (b Balance) excessOutside(members []MemberID) (most int64) {
	for id := range b.free {
		if !slices.Contains(members, id) {
			most = max(most, b.excess(id, members))
		}
	}
	return most
}

// excess returns how much of a member's free room would be lost, and could go to stripes that lie on other members.
// A domain takes m shards of each stripe, so it has a mark of its own.
func (b Balance) excess(id MemberID, members []MemberID) int64 {
	over, q := b.free[id]-b.mark, b.rule.Spreading.quota(b.rule.Code.Tolerance(), members...)
	if q.of(id) == 0 {
		return over
	}
	wanted := -b.surplus[q.of(id)]
	for other, free := range b.free {
		if q.together(id, other) {
			wanted += free
		}
	}
	if q.admits(id) {
		over = max(over, min(b.free[id], wanted-int64(q.limit)*b.mark))
	}
	return min(over, wanted-b.usable(id))
}

// usable returns what the stripes that are still to be written can take of a member's domain, or of the member if it is in none.
func (b Balance) usable(id MemberID) (sum int64) {
	for other, free := range b.free {
		if other == id || b.rule.Spreading.together(id, other) {
			sum += min(free, b.mark)
		}
	}
	return min(sum, int64(b.rule.Code.Tolerance())*b.mark)
}

// noteWidened brings the members that the stripes lacked closer to the mark by their whole depth:
// part of it they take as new shards, and by the rest the mark rises, as wider stripes are less deep.
func (b Balance) noteWidened(members []MemberID, depth int64) {
	members = slices.Clone(members)
	for _, id := range slices.Sorted(maps.Keys(b.free)) {
		if over := b.excess(id, members); over > 0 && !slices.Contains(members, id) {
			b.free[id] -= min(over, depth)
			members = append(members, id)
		}
	}
}

// Moves gives shards of st, from its fullest members, to those above the mark that lack one.
func (b Balance) Moves(p *Pool, st Stripe) (moves []Move) {
	var sources []int
	for shard, id := range st.Members {
		if st.Laid && shard < st.Code.K {
			continue // its files would no longer lie on one member
		}
		if p.Member(id).TakesShards() && !st.Damaged.Has(shard) && b.free[id]+st.ShardBytes/2 < b.mark {
			sources = append(sources, shard)
		}
	}
	slices.SortStableFunc(sources, func(i, j int) int { return cmp.Compare(b.free[st.Members[i]], b.free[st.Members[j]]) })
	if b.rule.Spreading != "" {
		return b.spreadMoves(p, st, sources)
	}
	for _, m := range p.Targets() {
		if len(moves) == len(sources) || b.free[m.ID]-st.ShardBytes/2 <= b.mark || slices.Contains(st.Members, m.ID) {
			continue
		}
		shard := sources[len(moves)]
		b.free[m.ID] -= st.ShardBytes
		b.free[st.Members[shard]] += st.ShardBytes
		moves = append(moves, Move{shard, m.ID})
	}
	return moves
}

// spreadMoves makes each move of a source that st's domains allow, and that leaves more room usable.
func (b Balance) spreadMoves(p *Pool, st Stripe, sources []int) (moves []Move) {
	q := b.rule.Spreading.quota(st.Code.Tolerance(), st.Members...)
	targets := slices.DeleteFunc(p.Targets(), func(m Member) bool { return slices.Contains(st.Members, m.ID) })
	for _, shard := range sources {
		slices.SortStableFunc(targets, func(x, y Member) int { return cmp.Compare(b.free[y.ID], b.free[x.ID]) })
		from := st.Members[shard]
		for i, m := range targets {
			if q.admitsMove(from, m.ID) && b.tryMove(from, m.ID, st.ShardBytes) {
				q.move(from, m.ID)
				moves, targets = append(moves, Move{shard, m.ID}), slices.Delete(targets, i, i+1)
				break
			}
		}
	}
	return moves
}

// tryMove takes a move as done if it wins more than half of its bytes.
func (b Balance) tryMove(from, to MemberID, bytes int64) bool {
	usable := func() int64 {
		if b.rule.Spreading.together(from, to) {
			return b.usable(from)
		}
		return b.usable(from) + b.usable(to)
	}
	before := usable()
	b.free[from], b.free[to] = b.free[from]+bytes, b.free[to]-bytes
	wins := b.free[to] >= 0 && usable() > before+bytes/2
	if !wins {
		b.free[from], b.free[to] = b.free[from]-bytes, b.free[to]+bytes
	}
	return wins
}
