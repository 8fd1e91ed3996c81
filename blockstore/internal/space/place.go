package space

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/coding"
)

// A Target is a shard and the member that is to get it.
type Target struct {
	Shard int
	Conn  *member.Conn
	Keep  int64 // how much of its reserve the member must not give up for it
}

// CodeFor returns the code for a stripe that is begun now.
func (p *Planner) CodeFor(n Need) coding.Spec {
	rule := p.journal.Roster().Rule
	return p.widest(n, rule.Code.N, func(coding.Spec) int64 { return p.shard() })
}

// FinalCode returns the code for a stripe that is sealed now. It is narrower than the one
// that the stripe began with if members have filled up or left since, and its shards are then larger.
func (p *Planner) FinalCode(n Need, st *format.Stripe) coding.Spec {
	if rule := p.journal.Roster().Rule; !rule.Auto || !rule.Allows(st.Code) {
		return st.Code
	}
	return p.widest(n, st.Code.N, func(code coding.Spec) int64 { return format.ShapeFor(code, st.CodedLength()).FileBytes() })
}

// widest returns the widest code, up to a limit, for whose shards enough members
// have room. It reaches deeper into the reserve only if there is none.
func (p *Planner) widest(n Need, limit int, shardBytes func(coding.Spec) int64) coding.Spec {
	rule, takers := p.journal.Roster().Rule, p.Takers()
	for ; rule.Auto && n <= Accepted; n++ {
		for w := min(limit, len(takers)); w >= rule.Narrowest(); w-- {
			// A member's last shard may take up to half its size from the reserve, or that much would stay empty.
			code, fitting := rule.At(w), 0
			least := shardBytes(code)
			if n < Accepted {
				least -= min(least, p.shard()) / 2
			}
			for _, c := range takers {
				if p.roomOn(c.ID(), n) >= least {
					fitting++
				}
			}
			if fitting >= w {
				return code
			}
		}
	}
	return rule.At(0)
}

// candidates returns the takers that hold no shard of st and have room for one, the
// emptiest first. Always taking those is what fills unequal disks to the best capacity.
func (p *Planner) candidates(st *format.Stripe, n Need, tried map[*member.Conn]bool) []*member.Conn {
	conns := slices.DeleteFunc(p.Takers(), func(c *member.Conn) bool {
		return tried[c] || slices.Contains(st.Members, c.ID()) || p.roomOn(c.ID(), n) < st.ShardBytes()
	})
	slices.SortStableFunc(conns, func(a, b *member.Conn) int {
		return cmp.Or(cmp.Compare(p.roomOn(b.ID(), Data), p.roomOn(a.ID(), Data)), cmp.Compare(p.ledger.Held(a.ID()), p.ledger.Held(b.ID())))
	})
	return conns
}

// Place finds members, not tried before, for the shards of a new stripe that have none. Each target must be given to Placed.
func (p *Planner) Place(st *format.Stripe, n Need, tried map[*member.Conn]bool) (targets []Target) {
	var holes []int
	for shard, id := range st.Members {
		if id == 0 {
			holes = append(holes, shard)
		}
	}
	conns := p.candidates(st, n, tried)
	conns = conns[:min(len(conns), len(holes))]
	slices.SortFunc(conns, func(a, b *member.Conn) int { return cmp.Compare(a.ID(), b.ID()) })
	// A new order for each round of turns, or two members k apart would never both hold
	// data, and mscr could never repair that pair cooperatively.
	if round := p.placements / uint64(st.Code.N); round > 0 {
		rand.New(rand.NewPCG(round, 0)).Shuffle(len(conns), func(i, j int) { conns[i], conns[j] = conns[j], conns[i] })
	}
	if len(tried) == 0 {
		p.placements++
	}
	turn := p.evenTurn(conns, holes, int((st.ID>>32+st.ID)%format.StripeID(st.Code.N)))
	for i, c := range conns {
		t := Target{holes[(i+turn)%len(holes)], c, keptFrom(n, p.now().metadata, p.shard())}
		p.rolesOf(c)[t.Shard]++
		p.placing[c.ID()] += st.ShardBytes()
		p.placingFiles[c.ID()]++
		tried[c], targets = true, append(targets, t)
	}
	return targets
}

// rolesOf returns how often a member got each shard number.
func (p *Planner) rolesOf(c *member.Conn) *[format.MaxMembers]int {
	if p.roles[c.ID()] == nil {
		p.roles[c.ID()] = new([format.MaxMembers]int)
	}
	return p.roles[c.ID()]
}

// evenTurn returns the rotation of shards over conns that gives each the
// role it has had least, trying them from first on.
func (p *Planner) evenTurn(conns []*member.Conn, shards []int, first int) (best int) {
	least := -1
	for step := range shards {
		turn, repeats := (first+step)%len(shards), 0
		for i, c := range conns {
			repeats += p.rolesOf(c)[shards[(i+turn)%len(shards)]]
		}
		if least < 0 || repeats < least {
			best, least = turn, repeats
		}
	}
	return best
}

// PlaceAgain finds the member for a shard that is written anew: to, unless that is 0, else its
// present member, else the one that replaced that, else the emptiest. It adds it to taken. The target must be given to Placed.
func (p *Planner) PlaceAgain(st *format.Stripe, shard int, to format.MemberID, taken map[*member.Conn]bool) (Target, bool) {
	if shard < 0 || shard >= len(st.Members) {
		return Target{}, false
	}
	// A member that replaces the holder of another of the stripe's shards is kept for that one.
	holder := st.Members[shard]
	rank := func(c *member.Conn) int {
		if id := p.journal.Roster().Member(c.ID()).Replaces; id != 0 && id == holder {
			return -1
		} else if id != 0 && slices.Contains(st.Members, id) {
			return 1
		}
		return 0
	}
	// Redundancy comes before compaction, so mending may go half-way into what that leaves.
	fits := func(c *member.Conn) bool {
		return p.roomOn(c.ID(), Accepted) >= st.ShardBytes()+p.shard() && p.sparesInode(c)
	}
	choices := p.candidates(st, Accepted, taken)
	slices.SortStableFunc(choices, func(a, b *member.Conn) int { return rank(a) - rank(b) })
	if c := p.members.Get(holder); slices.Contains(p.Takers(), c) && c.Stuck(format.ShardName(st.ID, shard)) {
		choices = append(choices, c)
	} else if slices.Contains(p.Takers(), c) {
		choices = slices.Insert(choices, 0, c)
	}
	for _, c := range choices {
		if (to == 0 || to == c.ID()) && fits(c) {
			p.placing[c.ID()] += st.ShardBytes()
			p.placingFiles[c.ID()]++
			taken[c] = true
			return Target{shard, c, keptFrom(Accepted, p.now().metadata, p.shard())}, true
		}
	}
	return Target{}, false
}

// sparesInode reports whether one more shard leaves a member the inodes for its commits, even if it has no reserve.
func (p *Planner) sparesInode(c *member.Conn) bool {
	free := p.now().supply[c.ID()].inodes
	_, reserved := c.Reserved()
	return free < 0 || free+reserved-p.placingFiles[c.ID()] > inodesHeldBack[Compaction]
}

// Placed says that the writes to targets have been made or have failed, so that their members' free space shows them.
func (p *Planner) Placed(st *format.Stripe, targets []Target) {
	for _, t := range targets {
		p.placing[t.Conn.ID()] -= st.ShardBytes()
		p.placingFiles[t.Conn.ID()]--
	}
	p.members.Touch()
}
