package placement

import "slices"

// A Presence says whose shards count.
type Presence func(MemberID) bool

// Anywhere counts every shard that was written, whether or not its member is there.
func Anywhere(MemberID) bool { return true }

// Among counts the shards of the given members.
func Among(ids []MemberID) Presence {
	return func(id MemberID) bool { return slices.Contains(ids, id) }
}

// Margin returns how many more shards each of the group's stripes may lose. It is negative if they cannot be read.
func (g Group) Margin(present Presence) int { return countOf(g.Sound, present) - g.Code.K }

// Margin is that of the stripe's group.
func (st Stripe) Margin(present Presence) int {
	margin := -st.Code.K
	for shard, id := range st.Members {
		if id != 0 && !st.Damaged.Has(shard) && present(id) {
			margin++
		}
	}
	return margin
}

// MayReplace is the one rule for giving up a copy of data: what replaces it can be read, and
// survives as many losses as the old one does, or as the rule asks.
func (r Rule) MayReplace(oldMargin, newMargin int) bool {
	return newMargin >= max(0, min(oldMargin, r.Code.Tolerance()))
}

// A Census counts stripes by what is there of them.
type Census struct {
	Stripes    int64
	Degraded   int64 // lack a sound shard
	Unreadable int64 // have fewer than k
	Margin     int   // the least of any; MaxMembers if there is none
}

// Count takes time by the number of groups.
func Count(groups []Group, present Presence) Census {
	c := Census{Margin: MaxMembers}
	for _, g := range groups {
		margin := g.Margin(present)
		c.Stripes += g.Stripes
		c.Margin = min(c.Margin, margin)
		if margin < g.Code.Tolerance() {
			c.Degraded += g.Stripes
		}
		if margin < 0 {
			c.Unreadable += g.Stripes
		}
	}
	return c
}

func (p *Pool) readable(id MemberID) bool { return p.Member(id).Readable }

// Census counts the shards that can be read. Its margin is no better than a new stripe's would be, but only existing ones make it negative.
func (p *Pool) Census() Census {
	c := Count(p.Groups, p.readable)
	there := p.slots(p.Rule, func(m Member) bool { return m.Readable && !m.Leaving })
	c.Margin = min(c.Margin, max(0, min(there, p.Rule.Code.N)-p.Rule.Code.K))
	// Unsettled stripes are known to be less safe, so they count against the pool only once they are lost.
	fast := Count(p.Unsettled, p.readable)
	c.Stripes, c.Degraded, c.Unreadable = c.Stripes+fast.Stripes, c.Degraded+fast.Unreadable, c.Unreadable+fast.Unreadable
	if fast.Margin < 0 {
		c.Margin = min(c.Margin, fast.Margin)
	}
	return c
}

// Redundancy is a margin in which a member that is read but not written counts as failed from the start,
// so that the figure does not drop when the first stripe is written without it, or when it is unmounted.
func (p *Pool) Redundancy(margin int) int {
	if margin <= 0 || !slices.ContainsFunc(p.Members, func(m Member) bool { return m.Readable && !m.Writable }) {
		return margin
	}
	targets := p.Online(p.Rule)
	written := Count(p.Groups, func(id MemberID) bool { return p.Member(id).Writable })
	return max(0, min(margin, written.Margin, targets-p.Rule.At(targets).K))
}
