package view

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"crfs/blockstore"
)

// CanRebalance checks that every member that holds shards is online.
func (v *View) CanRebalance() error {
	if away := v.Paths(func(m blockstore.Disk) bool { return Awaited(m) && m.Held > 0 }); away != "" {
		return fmt.Errorf("%w: bring back, replace or remove %s first", blockstore.ErrTooFew, away)
	}
	return v.CanPlace(v.Rule)
}

// A Balance steers a rebalance. Each stripe still to be written can put only one
// shard on a member, so whatever a member has free above the mark would be lost.
// Moves and Widens change it, so it belongs to one goroutine.
type Balance struct {
	free map[blockstore.MemberID]int64 // as it will be once the moves so far are done
	mark int64                         // the bytes of each shard position that the pool could still take at best
}

// Balance returns the members' room before any move.
func (v *View) Balance() Balance {
	b := Balance{free: map[blockstore.MemberID]int64{}}
	capacities := v.capacities()
	var depth, taken int64
	for _, l := range v.Rule.Layers(capacities) {
		depth += l.Depth
	}
	for _, g := range v.Groups {
		taken += g.ShardBytes
	}
	b.mark = max(0, depth-taken)
	for i, m := range v.Targets {
		if b.free[m.Member] = m.Spare; v.Rule.Auto {
			b.free[m.Member] = min(capacities[i], depth) - m.Held // no rebalance fills the rest of the largest
		}
	}
	return b
}

// Stranded returns the data that the pool could take after a rebalance, and cannot now.
func (v *View) Stranded() int64 {
	if v.CanPlace(v.Rule) != nil || v.Rule.Auto && (v.CanRebalance() != nil || v.Rewrites().Stripes > 0) {
		return 0
	}
	return max(0, dataOn(v.Rule, v.capacities())-v.capacityKeeping(func(blockstore.Group) bool { return true }))
}

// capacityKeeping returns the data that the pool would hold when full, if these groups stayed as they are and the others were written anew.
func (v *View) capacityKeeping(kept func(blockstore.Group) bool) (data int64) {
	held := map[blockstore.MemberID]int64{}
	for _, g := range v.Groups {
		if kept(g) {
			data += DataIn(g.Code, g.ShardBytes)
			for _, id := range stripeOf(g).Members {
				if next, replaced := v.Find(func(m blockstore.Disk) bool { return v.ByID[id].Leaving && v.succeeds(m, id) }); replaced {
					id = next.Member
				}
				held[id] += g.ShardBytes
			}
		}
	}
	return data + dataOn(v.Rule, v.roomOn(v.Targets, func(m blockstore.Disk) int64 { return held[m.Member] }))
}

// Widths returns the widths to walk for, in order. Narrow stripes go first, as they win the most for each byte rewritten.
// 0 stands for the stripes that cannot get wider, whose shards are only moved.
func (v *View) Widths() (widths []int) {
	for _, g := range v.Groups {
		if v.CanWiden(g.Code.N) {
			widths = append(widths, g.Code.N)
		}
	}
	slices.Sort(widths)
	return append(slices.Compact(widths), 0)
}

// CanWiden reports whether stripes of this width can become wider.
func (v *View) CanWiden(width int) bool { return v.Rule.Auto && width < v.Code.N }

// BytesToMove returns about the bytes that the rebalance rewrites or moves.
func (b Balance) BytesToMove(v *View) (sum int64) {
	b.free = maps.Clone(b.free)
	for _, g := range slices.SortedFunc(slices.Values(v.Groups), func(x, y blockstore.Group) int { return x.Code.N - y.Code.N }) {
		if members := stripeOf(g).Members; v.CanWiden(g.Code.N) {
			depth := min(g.ShardBytes, b.excessOutside(members))
			b.noteWidened(members, depth)
			sum += DataIn(g.Code, depth)
		}
	}
	for _, m := range v.Targets {
		var lacking int64
		for _, g := range v.Groups {
			lacking += g.ShardBytes * int64(count(!slices.Contains(g.Sound, m.Member) && !v.CanWiden(g.Code.N)))
		}
		sum += max(0, min(b.free[m.Member]-b.mark, lacking))
	}
	return sum
}

// Widens reports whether rewriting st wins space, and if so takes it as done.
// It does if st lacks a member that is above the mark.
func (b Balance) Widens(st *blockstore.Stripe) bool {
	wins := b.excessOutside(st.Members) > st.ShardBytes()/2
	if wins {
		b.noteWidened(st.Members, st.ShardBytes())
	}
	return wins
}

func (b Balance) excessOutside(members []blockstore.MemberID) (most int64) {
	for id, free := range b.free {
		if !slices.Contains(members, id) {
			most = max(most, free-b.mark)
		}
	}
	return most
}

// noteWidened brings the members that the stripes lacked closer to the mark by their whole depth:
// part of it they take as new shards, and by the rest the mark rises, as wider stripes are less deep.
func (b Balance) noteWidened(members []blockstore.MemberID, depth int64) {
	for id, free := range b.free {
		if free > b.mark && !slices.Contains(members, id) {
			b.free[id] = max(b.mark, free-depth)
		}
	}
}

// Moves gives shards of st, from its fullest members, to those above the mark that lack one.
func (b Balance) Moves(v *View, st *blockstore.Stripe) (moves []blockstore.Move) {
	bytes := st.ShardBytes()
	var sources []int
	for shard, id := range st.Members {
		if TakesShards(v.ByID[id]) && !st.Damaged.Has(shard) && b.free[id]+bytes/2 < b.mark {
			sources = append(sources, shard)
		}
	}
	slices.SortStableFunc(sources, func(i, j int) int { return cmp.Compare(b.free[st.Members[i]], b.free[st.Members[j]]) })
	for _, m := range v.Targets {
		if len(moves) == len(sources) || b.free[m.Member]-bytes/2 <= b.mark || slices.Contains(st.Members, m.Member) {
			continue
		}
		shard := sources[len(moves)]
		b.free[m.Member] -= bytes
		b.free[st.Members[shard]] += bytes
		moves = append(moves, blockstore.Move{Shard: shard, To: m.Member})
	}
	return moves
}
