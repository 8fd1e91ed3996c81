package placement

import "slices"

// Rewrites sums up the stripes that can be read and must be written anew.
type Rewrites struct {
	Stripes, Bytes int64 // Bytes is about the data in them
	Widths         []int // of those stripes, the widest first
	Draining       bool  // some only make way for a member that is leaving
	Degraded       bool  // some lack a shard, which has no member to go to
}

// Rewrites returns all that converting can do now.
func (p *Pool) Rewrites() (r Rewrites) {
	for _, g := range p.Groups {
		if n := p.NeedOf(g.sample()); n.Margin >= 0 && (n.Rewrite || !p.allows(g.sample())) {
			r.Stripes += g.Stripes
			r.Bytes += DataIn(g.Code, g.ShardBytes)
			r.Widths = append(r.Widths, g.Code.N)
			r.Draining = r.Draining || p.allows(g.sample()) && p.Staying() < len(p.Members)
			r.Degraded = r.Degraded || (n.Rewrite || p.Rule.Bunched(g.sample()) && len(n.Moves) == 0 && p.CanPlace(p.Rule)) && n.Margin < g.Code.Tolerance()
		}
	}
	slices.Sort(r.Widths)
	r.Widths = slices.Compact(r.Widths)
	slices.Reverse(r.Widths)
	return r
}

// MustRewrite reports whether st can be read, and has an older code, too many shards in a domain, or a shard that no member can take.
func (p *Pool) MustRewrite(st Stripe) bool {
	n := p.NeedOf(st)
	return n.Margin >= 0 && (n.Rewrite || !p.allows(st))
}

func (p *Pool) allows(st Stripe) bool {
	return p.RuleOf(st.Tolerance).Allows(st.Code) && !p.Rule.Bunched(st)
}

// ShortOfRoom reports whether some member of st has room for fewer than so many full shards.
func (p *Pool) ShortOfRoom(st Stripe, shards int64) bool {
	return slices.ContainsFunc(p.Members, func(m Member) bool {
		return m.TakesShards() && m.Spare < shards*p.Shard && slices.Contains(st.Members, m.ID)
	})
}

// Sizes are the bytes of shards that each target could hold.
type Sizes map[MemberID]int64

// Sizes returns those of the targets as they are now.
func (p *Pool) Sizes() Sizes {
	sizes := Sizes{}
	for _, m := range p.Targets() {
		sizes[m.ID] = m.Held + m.Spare
	}
	return sizes
}

// MayConvertNow reports whether it is st's turn. While there is hardly room for
// a new stripe, only those go that free the most room where it is short: others
// would use up the reserve of the fullest members, and then none could go.
func (p *Pool) MayConvertNow(st Stripe, sizes Sizes) bool {
	var rooms []Room
	short := map[MemberID]float64{}
	for _, m := range p.Targets() {
		room := sizes[m.ID] - m.Held
		rooms = append(rooms, Room{m.ID, max(0, room)})
		short[m.ID] = float64(max(0, p.Shard-room))
	}
	relief := func(members []MemberID) (sum float64) {
		for _, id := range members {
			sum += short[id] * short[id] // the fullest count most
		}
		return sum
	}
	better := func(g Group) bool { return p.MustRewrite(g.sample()) && 4*relief(g.Sound) > 5*relief(st.Members) }
	rule := p.RuleOf(st.Tolerance)
	return Depth(rule.Fold(rooms), rule.Narrowest()) >= p.Shard || !slices.ContainsFunc(p.Groups, better)
}
