package view

import (
	"slices"

	"crfs/blockstore"
)

// A Need is what can be done for a stripe now.
type Need struct {
	Moves   []blockstore.Move
	Copies  []blockstore.Move // those of the moves that need no other shard
	Rewrite bool              // a shard has no member to stay on: the stripe is written anew, at another width
	Margin  int               // how many more shards it may lose
	Lost    bool              // it has a shard on a member that is gone for good, and enough others to rebuild it
}

// NeedOf returns the shards of st that are damaged or must move, as far as there are members to take them.
func (v *View) NeedOf(st *blockstore.Stripe) (n Need) {
	var inPlace, leaving, others []blockstore.Move
	present, vacant := 0, len(v.Targets)
	for shard, id := range st.Members {
		m, known := v.ByID[id]
		move := []blockstore.Move{{Shard: shard}}
		switch {
		case TakesShards(m) && st.Damaged.Has(shard):
			inPlace = append(inPlace, move...)
		case m.Leaving:
			leaving = append(leaving, move...)
		case !known || v.Overdue(m):
			others = append(others, move...)
		}
		present, vacant = present+count(Readable(m)), vacant-count(TakesShards(m))
		n.Margin += count(v.sound(st, shard))
		n.Lost = n.Lost || v.Gone(m)
	}
	if n.Rewrite = n.Margin >= st.Code.K && v.changesWidth(st); n.Rewrite {
		// Redundancy does not wait for the rewrite, if a replacement stands ready for a shard that is lost.
		leaving = slices.DeleteFunc(leaving, func(m blockstore.Move) bool { return v.sound(st, m.Shard) || !v.replacedFor(st, st.Members[m.Shard]) })
	}
	// Where members are short, a leaving one's shard goes first, or its replacement could never finish.
	elsewhere := slices.Concat(leaving, others)
	n.Moves = slices.Concat(inPlace, elsewhere[:min(vacant, len(elsewhere))])
	n.Copies = slices.DeleteFunc(slices.Clone(n.Moves), func(m blockstore.Move) bool { return !v.sound(st, m.Shard) })
	if n.Margin -= st.Code.K; present < st.Code.K {
		n.Moves = n.Copies
	}
	n.Lost = n.Lost && n.Margin >= 0
	return n
}

// changesWidth reports whether st is wider than the pool, or has a shard on a leaving member and would have another width
// if it were written now. A replacement takes the shard as it is, and is waited for if it is away.
func (v *View) changesWidth(st *blockstore.Stripe) bool {
	if !v.Rule.Auto || len(v.Targets) < v.Rule.Narrowest() {
		return false
	}
	// It may never have had a shard on the member that left, if that was failing when the stripe was written.
	nobody := func(id blockstore.MemberID) bool { return v.ByID[id].Member == 0 }
	if v.Staying() < st.Code.N && slices.ContainsFunc(st.Members, nobody) {
		return true
	}
	removed := func(id blockstore.MemberID) bool { return v.ByID[id].Leaving && !v.replacedFor(st, id) }
	if !slices.ContainsFunc(st.Members, removed) {
		return false
	}
	withRoom := 0
	for _, m := range v.Targets {
		withRoom += count(slices.Contains(st.Members, m.Member) || m.Spare >= v.shardBytes())
	}
	return min(withRoom, v.Code.N) != st.Code.N
}

// replacedFor reports whether a member has a replacement that holds no shard of st.
func (v *View) replacedFor(st *blockstore.Stripe, id blockstore.MemberID) bool {
	_, replaced := v.Find(func(m blockstore.Disk) bool { return v.succeeds(m, id) && !slices.Contains(st.Members, m.Member) })
	return replaced
}

// succeeds reports whether m stays in the pool in the place of old, or of a replacement for old.
func (v *View) succeeds(m blockstore.Disk, old blockstore.MemberID) bool {
	if m.Leaving || v.Overdue(m) {
		return false
	}
	for range v.Disks {
		if m.Replaces == old {
			return true
		}
		m = v.ByID[m.Replaces]
	}
	return false
}

func (v *View) sound(st *blockstore.Stripe, shard int) bool {
	return Readable(v.ByID[st.Members[shard]]) && !st.Damaged.Has(shard)
}

// stripeOf makes up a stripe with a group's code, members and damage. All of the group's stripes need what it needs.
func stripeOf(g blockstore.Group) *blockstore.Stripe {
	st := &blockstore.Stripe{Code: g.Code, Members: make([]blockstore.MemberID, g.Code.N)}
	copy(st.Members, slices.Concat(g.Damaged, g.Sound))
	for shard := range g.Damaged {
		st.Damaged = st.Damaged.With(shard)
	}
	return st
}

// holds reports whether the member has a shard of the group's stripes.
func holds(g blockstore.Group, id blockstore.MemberID) bool {
	return slices.Contains(g.Sound, id) || slices.Contains(g.Damaged, id)
}

func (v *View) canRead(g blockstore.Group) bool { return v.NeedOf(stripeOf(g)).Margin >= 0 }

// A Backlog sums up the needs of all stripes.
type Backlog struct {
	Stripes, Bytes int64
	Margins        []int // in order, each once
	Lost           int64 // the stripes among them with a lost shard
}

// Backlog returns all that mending can do now.
func (v *View) Backlog() (b Backlog) {
	for _, g := range v.Groups {
		n := v.NeedOf(stripeOf(g))
		if len(n.Moves) > 0 {
			b.Stripes, b.Bytes = b.Stripes+g.Stripes, b.Bytes+int64(len(n.Moves))*g.ShardBytes
			b.Margins, b.Lost = append(b.Margins, n.Margin), b.Lost+g.Stripes*int64(count(n.Lost))
		}
	}
	slices.Sort(b.Margins)
	b.Margins = slices.Compact(b.Margins)
	return b
}

// Newcomers returns the members that mending is sure to write to.
func (v *View) Newcomers() map[blockstore.MemberID]bool {
	found := map[blockstore.MemberID]bool{}
	for _, g := range v.Groups {
		if len(v.NeedOf(stripeOf(g)).Moves) == 0 {
			continue
		}
		for _, m := range v.Targets {
			certain := len(v.Targets) <= g.Code.N || m.Replaces != 0 && holds(g, m.Replaces)
			found[m.Member] = found[m.Member] || certain && !holds(g, m.Member)
		}
	}
	return found
}

// CanMoveFrom reports whether some stripe's shard on the member can be written elsewhere now.
func (v *View) CanMoveFrom(id blockstore.MemberID) bool {
	return slices.ContainsFunc(v.Groups, func(g blockstore.Group) bool {
		st := stripeOf(g)
		shard := slices.Index(st.Members, id)
		return shard >= 0 && slices.Contains(v.NeedOf(st).Moves, blockstore.Move{Shard: shard})
	})
}

// HoldsReadable reports whether a member has a shard of a stripe that can be read.
func (v *View) HoldsReadable(id blockstore.MemberID) bool {
	return slices.ContainsFunc(v.Groups, func(g blockstore.Group) bool { return holds(g, id) && v.canRead(g) })
}

// RebuildPending reports whether one of the members still has a shard that can be rebuilt, now or once absent disks return.
func (v *View) RebuildPending(members []blockstore.MemberID) bool {
	return slices.ContainsFunc(v.Groups, func(g blockstore.Group) bool {
		helpers := 0
		for _, id := range g.Sound {
			helpers += count(Readable(v.ByID[id]) || !v.ByID[id].Leaving && !slices.Contains(members, id))
		}
		lost := func(id blockstore.MemberID) bool { return holds(g, id) && v.Gone(v.ByID[id]) }
		return helpers >= g.Code.K && slices.ContainsFunc(members, lost)
	})
}
