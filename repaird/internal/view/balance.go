package view

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"crfs/blockstore"
)

// CanRebalance checks that every member that holds shards is online, and that the pool takes writes.
func (v *View) CanRebalance() error {
	if away := v.Paths(func(m blockstore.Disk) bool { return Awaited(m) && m.Held > 0 }); away != "" {
		return fmt.Errorf("%w: bring back, replace or remove %s first", blockstore.ErrTooFew, away)
	}
	return errors.Join(v.ReadOnly, v.CanPlace(v.Code))
}

// A Balance steers a rebalance. Each stripe still to be written can put only one
// shard on a member, so whatever a member has free above the mark would be lost.
// Moves changes it, so it belongs to one goroutine.
type Balance struct {
	free map[blockstore.MemberID]int64 // as it will be once the moves so far are done
	mark int64                         // the bytes of each shard position that the pool could still take at best
}

// Balance returns the members' room before any move.
func (v *View) Balance() Balance {
	b := Balance{free: map[blockstore.MemberID]int64{}}
	var held int64
	for _, m := range v.Targets {
		b.free[m.Member], held = m.Spare, held+m.Held
	}
	b.mark = depth(v.capacities(), v.Code.N) - held/int64(v.Code.N)
	return b
}

// Stranded returns the data that the pool could take after a rebalance, and cannot now.
func (v *View) Stranded() int64 {
	if len(v.Targets) < v.Code.N {
		return 0
	}
	b := v.Balance()
	return DataIn(v.Code, max(0, b.mark-depth(slices.Collect(maps.Values(b.free)), v.Code.N)))
}

// BytesToMove returns about the bytes of shards that the rebalance moves.
func (b Balance) BytesToMove(v *View) (sum int64) {
	for _, m := range v.Targets {
		var lacking int64
		for _, g := range v.Groups {
			lacking += g.ShardBytes * int64(count(!slices.Contains(g.Sound, m.Member)))
		}
		sum += max(0, min(b.free[m.Member]-b.mark, lacking))
	}
	return sum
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
