package space

import (
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/placement"
)

// A Target is a shard and the member that is to get it. Each must be given to Placed.
type Target struct {
	Shard int
	Conn  *member.Conn
	Keep  int64 // how much of its reserve the member must not give up for it
}

func (p *Planner) target(st *format.Stripe, move placement.Move, u placement.Urgency) Target {
	p.expect(move.To, st, 1)
	return Target{move.Shard, p.pool.Members.Get(move.To), p.now().reserve.Kept(u)}
}

func (p *Planner) expect(id format.MemberID, st *format.Stripe, shards int64) {
	coming := p.coming[id]
	p.coming[id] = placement.Supply{Bytes: coming.Bytes + shards*st.ShardBytes(), Inodes: coming.Inodes + shards}
}

// Place finds members, but for those that refused, for the shards of a new stripe that have none.
func (p *Planner) Place(st *format.Stripe, u placement.Urgency, refused []format.MemberID) (targets []Target) {
	for _, move := range p.dealer.Deal(p.Site(), st.Layout(), u, refused, uint64(st.ID>>32+st.ID)) {
		targets = append(targets, p.target(st, move, u))
	}
	return targets
}

// PlaceAt gives the first shards of a new stripe to the members named, as far as those take them.
func (p *Planner) PlaceAt(st *format.Stripe, members []format.MemberID) (targets []Target) {
	for _, move := range p.Site().At(st.Layout(), members) {
		targets = append(targets, p.target(st, move, placement.Accepted))
	}
	return targets
}

// PlaceAgain finds the member for a shard that is written anew, beside the targets of others.
func (p *Planner) PlaceAgain(st *format.Stripe, move placement.Move, beside []Target) (t Target, found bool) {
	if st.Fast || move.Shard < 0 || move.Shard >= len(st.Members) {
		return t, false
	}
	holder := p.pool.Members.Get(st.Members[move.Shard])
	wedged := holder.Live() && holder.Stuck(format.ShardName(st.ID, move.Shard))
	var taken []placement.Move
	for _, other := range beside {
		taken = append(taken, placement.Move{Shard: other.Shard, To: other.Conn.ID()})
	}
	move.To, found = p.Site().Again(st.Layout(), move, taken, wedged)
	if found {
		t = p.target(st, move, placement.Accepted)
	}
	return t, found
}

// Placed says that the writes to targets have been made or have failed, so that their members' free space shows them.
func (p *Planner) Placed(st *format.Stripe, targets []Target) {
	for _, t := range targets {
		p.expect(t.Conn.ID(), st, -1)
	}
	p.pool.Members.Touch()
}
