package view

import (
	"slices"

	"crfs/blockstore"
)

// Outdated returns the stripes that can be read and have an older code, and about the data in them.
func (v *View) Outdated() (stripes, bytes int64) {
	for _, g := range v.Groups {
		if v.isOutdated(g) {
			stripes, bytes = stripes+g.Stripes, bytes+DataIn(g.Code, g.ShardBytes)
		}
	}
	return stripes, bytes
}

func (v *View) isOutdated(g blockstore.Group) bool { return g.Code != v.Code && v.canRead(g) }

// Sizes are the bytes of shards that each target could hold.
type Sizes map[blockstore.MemberID]int64

// Sizes returns those of the targets as they are now.
func (v *View) Sizes() Sizes {
	sizes := Sizes{}
	for _, m := range v.Targets {
		sizes[m.Member] = m.Held + m.Spare
	}
	return sizes
}

// MayConvertNow reports whether it is st's turn. While there is hardly room for
// a new stripe, only those go that free the most room where it is short: others
// would use up the reserve of the fullest members, and then none could go.
func (v *View) MayConvertNow(st *blockstore.Stripe, sizes Sizes) bool {
	var rooms []int64
	shard, short := v.shardBytes(), map[blockstore.MemberID]int64{}
	for _, m := range v.Targets {
		room := sizes[m.Member] - m.Held
		rooms, short[m.Member] = append(rooms, max(0, room)), max(0, shard-room)
	}
	relief := func(members []blockstore.MemberID) (sum float64) {
		for _, id := range members {
			sum += float64(short[id]) * float64(short[id]) // the fullest count most
		}
		return sum
	}
	better := func(g blockstore.Group) bool { return v.isOutdated(g) && 4*relief(g.Sound) > 5*relief(st.Members) }
	return depth(rooms, v.Code.N) >= shard || !slices.ContainsFunc(v.Groups, better)
}
