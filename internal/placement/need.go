package placement

import "slices"

// A Need is what can be done for a stripe now.
type Need struct {
	Moves   []Move
	Copies  []Move // those of the moves that need no other shard
	Rewrite bool   // a shard has no member to stay on: the stripe is written anew, at another width
	Margin  int    // how many more shards it may lose
	Lost    bool   // it has a shard on a member that is gone for good, and enough others to rebuild it
}

// NeedOf returns the shards of st that are damaged or must move, as far as there are members to take them.
func (p *Pool) NeedOf(st Stripe) Need {
	n := Need{Margin: st.Margin(p.readable)}
	if st.Damaged == 0 && !slices.ContainsFunc(st.Members, func(id MemberID) bool { return !p.Member(id).TakesShards() }) {
		return n
	}
	var inPlace, leaving, others []Move
	for shard, id := range st.Members {
		m := p.Member(id)
		switch {
		case m.TakesShards() && st.Damaged.Has(shard):
			inPlace = append(inPlace, Move{Shard: shard})
		case m.Leaving:
			leaving = append(leaving, Move{Shard: shard})
		case m.ID == 0 || m.Overdue:
			others = append(others, Move{Shard: shard})
		}
		n.Lost = n.Lost || m.Gone() && n.Margin >= 0
	}
	sound := func(m Move) bool { return p.readable(st.Members[m.Shard]) && !st.Damaged.Has(m.Shard) }
	n.Rewrite = n.Margin >= 0 && p.changesWidth(st)
	if n.Rewrite {
		// Redundancy does not wait for the rewrite, if a replacement stands ready for a shard that is lost.
		leaving = slices.DeleteFunc(leaving, func(m Move) bool { return sound(m) || p.removed(st.Members[m.Shard], st.Members) })
	}
	// Where members are short, a leaving one's shard goes first, or its replacement could never finish.
	elsewhere := slices.Concat(leaving, others)
	n.Moves = slices.Concat(inPlace, p.placeable(st, elsewhere))
	n.Copies = slices.DeleteFunc(slices.Clone(n.Moves), func(m Move) bool { return !sound(m) })
	if countOf(st.Members, p.readable) < st.Code.K {
		n.Moves = n.Copies
	}
	n.Rewrite = n.Rewrite || n.Margin >= 0 && p.tooFullToMend(st, slices.DeleteFunc(slices.Clone(n.Moves), sound))
	return n
}

// changesWidth reports whether st is wider than the pool, or has a shard on a leaving member and would have another width
// if it were written now. A replacement takes the shard as it is, and is waited for if it is away.
func (p *Pool) changesWidth(st Stripe) bool {
	rule := p.RuleOf(st.Tolerance)
	if !rule.Auto || !p.CanPlace(rule) {
		return false
	}
	// It may never have had a shard on the member that left, if that was failing when the stripe was written.
	// Nor can a replacement take a shard if its domain has no place for that.
	homeless := func(id MemberID) bool { return p.Member(id).ID == 0 || rule.Spreading != "" && p.Member(id).Leaving }
	if rule.Spreading.width(p.Staying(), st.Code.Tolerance()) < st.Code.N && slices.ContainsFunc(st.Members, homeless) {
		return true
	}
	if !slices.ContainsFunc(st.Members, func(id MemberID) bool { return p.removed(id, st.Members) }) {
		return false
	}
	withRoom := p.slots(rule, func(m Member) bool {
		return m.TakesShards() && (slices.Contains(st.Members, m.ID) || m.Spare >= p.Shard)
	})
	return min(withRoom, rule.Code.N) != st.Code.N
}

// tooFullToMend reports that the members which could take the shards that st lacks have no room, while others have room for a narrower stripe.
func (p *Pool) tooFullToMend(st Stripe, lacking []Move) bool {
	if len(lacking) == 0 {
		return false
	}
	fits := func(m Member) bool {
		shard := slices.Index(st.Members, m.ID)
		return m.TakesShards() && m.MendRoom > p.Shard && (shard < 0 || st.Damaged.Has(shard))
	}
	takers, m := countOf(p.Members, fits), st.Tolerance.Under(p.Rule)
	if p.Rule.Spreading != "" {
		takers = len(p.assign(st, lacking, fits))
	}
	roomy := slots(p.Rule.Spreading, m, p.Members, func(m Member) bool { return m.TakesShards() && m.Spare >= p.Shard })
	return takers < len(lacking) && roomy > m
}

// A Backlog sums up the needs of all stripes.
type Backlog struct {
	Stripes, Bytes int64
	Margins        []int // in order, each once
	Lost           bool  // some of them have a lost shard
}

// Backlog returns all that mending can do now.
func (p *Pool) Backlog() (b Backlog) {
	for _, g := range p.Groups {
		if n := p.NeedOf(g.sample()); len(n.Moves) > 0 {
			b.Stripes += g.Stripes
			b.Bytes += int64(len(n.Moves)) * g.ShardBytes
			b.Margins = append(b.Margins, n.Margin)
			b.Lost = b.Lost || n.Lost
		}
	}
	slices.Sort(b.Margins)
	b.Margins = slices.Compact(b.Margins)
	return b
}

// Newcomers returns the members that mending is sure to write to.
func (p *Pool) Newcomers() map[MemberID]bool {
	found, targets := map[MemberID]bool{}, p.Targets()
	for _, g := range p.Groups {
		if len(p.NeedOf(g.sample()).Moves) == 0 {
			continue
		}
		for _, m := range targets {
			certain := len(targets) <= g.Code.N || m.Replaces != 0 && g.on(m.Replaces)
			found[m.ID] = found[m.ID] || certain && !g.on(m.ID)
		}
	}
	return found
}

// CaughtUp reports that all stripes can be read and are settled, and none lacks a shard that the member could hold.
// Failing that, needsRoom reports that they can be read, and that it is too full to take the rest.
func (p *Pool) CaughtUp(id MemberID) (caughtUp, needsRoom bool) {
	if p.Census().Unreadable > 0 {
		return false, false
	}
	lacks := func(g Group) bool { return !slices.Contains(g.Sound, id) && g.Margin(p.readable) < g.Code.Tolerance() }
	return len(p.Unsettled) == 0 && !slices.ContainsFunc(p.Groups, lacks), p.Member(id).Spare < p.Shard
}

// CanMoveFrom reports whether some stripe's shard on the member can be written elsewhere now.
func (p *Pool) CanMoveFrom(id MemberID) bool {
	return slices.ContainsFunc(p.Groups, func(g Group) bool {
		st := g.sample()
		return g.on(id) && slices.Contains(p.NeedOf(st).Moves, Move{Shard: slices.Index(st.Members, id)})
	})
}

// Holds reports whether a member has a shard of a stripe that can be read, and one of a stripe that cannot.
func (p *Pool) Holds(id MemberID) (readable, unreadable bool) {
	for _, g := range slices.Concat(p.Groups, p.Unsettled) {
		if g.on(id) {
			reads := g.Margin(p.readable) >= 0
			readable, unreadable = readable || reads, unreadable || !reads
		}
	}
	return readable, unreadable
}

// RebuildPending reports whether one of the members still has a shard that can be rebuilt, now or once absent disks return.
func (p *Pool) RebuildPending(members []MemberID) bool {
	helps := func(id MemberID) bool {
		return p.readable(id) || !p.Member(id).Leaving && !slices.Contains(members, id)
	}
	return slices.ContainsFunc(p.Groups, func(g Group) bool {
		return g.Margin(helps) >= 0 && slices.ContainsFunc(members, func(id MemberID) bool { return g.on(id) && p.Member(id).Gone() })
	})
}
