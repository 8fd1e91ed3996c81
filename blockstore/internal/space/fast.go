package space

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
	"crfs/internal/placement"
)

// Why a pool cannot rest.
var (
	ErrFastFull = errors.New("the fast disks are full")
	errNoRoom   = errors.New("the hard disks are short of room")
)

// A Spell is what is known of a pool's rest, from when it begins until the pool is awake again.
type Spell struct {
	Began   time.Time // zero if it was before this mount
	Changed time.Time // when users first changed anything; zero if they have not
	Commits int64     // the bytes of the changes that the commits since then have held
	// Roused, if set, says why it is settling. New data then goes to the hard disks.
	Roused error
}

// Rouse has a pool that rests begin to settle.
func (g *Gate) Rouse(why error) {
	if g.pool.Journal.Resting() && g.Spell.Roused == nil {
		g.Spell.Roused = why
		g.pool.Members.Notify()
	}
}

// NoteChange follows a user's transaction.
func (g *Gate) NoteChange() {
	if g.pool.Journal.Resting() && g.Spell.Changed.IsZero() && g.index.Pending() > 0 {
		g.Spell.Changed = time.Now()
	}
}

// FastRoom returns the bytes that a fast member may still be given. What it caches gives way to that.
func (p *Planner) FastRoom(c *member.Conn) int64 {
	m := p.now()
	return placement.FastRoom(m.reserve, m.supply[c.ID()], c.Info().Size, p.pool.Ledger.Held(c.ID())) - p.coming[c.ID()].Bytes + p.Cached(c)
}

// PlaceFast gives each fast member a copy of a new stripe, which has their Mirror. If the pool does not rest it returns
// nil. So it does if one of them cannot take the stripe, and the pool then settles.
func (g *Gate) PlaceFast(st *format.Stripe) (targets []Target) {
	if !g.pool.Journal.Resting() || g.Spell.Roused != nil {
		return nil
	}
	if why := g.fastUnfit(st.ShardBytes()); why != nil {
		g.Rouse(why)
		return nil
	}
	for shard, c := range g.pool.Leaders() {
		targets = append(targets, g.target(st, placement.Move{Shard: shard, To: c.ID()}, placement.Data))
	}
	return targets
}

// fastUnfit says why the fast members cannot all take so many more bytes.
func (g *Gate) fastUnfit(bytes int64) error {
	for _, m := range g.pool.Journal.Roster().Members {
		switch c := g.pool.Members.Get(m.ID); {
		case !m.Leads():
		case !c.Writable():
			return fmt.Errorf("the fast disk %q takes no writes", m.Path)
		case g.FastRoom(c) < bytes || !g.pool.Copies.Has(c, g.pool.Journal.Checkpoint()):
			return ErrFastFull
		}
	}
	return nil
}

// Restless says why the pool cannot rest, or returns nil. It takes more room to come to rest than to stay so, or a pool at the limit would keep waking.
func (g *Gate) Restless() error {
	roster, slack := g.pool.Journal.Roster(), int64(1)
	if !g.pool.Journal.Resting() {
		slack = 2
	}
	if g.IndexErr != nil {
		return g.IndexErr
	}
	if roster.SurviveDomain {
		if err := roster.Restless(roster.Seats()); err != nil {
			return err
		}
	}
	for _, m := range roster.Members {
		if m.Leaving {
			return fmt.Errorf("%q is leaving", m.Path)
		} else if !m.Fast && !g.pool.Members.Get(m.ID).Writable() {
			return fmt.Errorf("%q takes no writes", m.Path)
		}
	}
	if err := g.fastUnfit(slack * g.shard()); err != nil {
		return err
	}
	stripe, unsettled := int64(format.FullShape(roster.Code, int(g.shard()/disk.PageSize)).Capacity()), g.pool.Ledger.Unsettled()
	tolerances := []placement.Tolerance{0}
	for t := range unsettled {
		tolerances = append(tolerances, t)
	}
	short := slices.ContainsFunc(tolerances, func(t placement.Tolerance) bool {
		return g.RoomFor(t, placement.Data) < placement.RoomToRest(g.pool.Ledger.UnsettledBytes(), slack*stripe)
	})
	if m := g.now(); short || m.indexFull || len(m.cramped) > 0 || g.Tight() {
		return errNoRoom
	}
	return nil
}

// layoutFast takes the fast members and their stripes out of what repair and capacity go by.
func layoutFast(layout *placement.Pool, roster *format.Roster) {
	if !slices.ContainsFunc(roster.Members, func(m format.Member) bool { return m.Fast }) {
		return
	}
	layout.Members, layout.Fast = part(layout.Members, func(m placement.Member) bool { return roster.IsFast(m.ID) })
	layout.Groups, layout.Unsettled = part(layout.Groups, func(g placement.Group) bool { return g.Fast })
}

func part[T any](all []T, match func(T) bool) (others, matching []T) {
	for _, item := range all {
		if match(item) {
			matching = append(matching, item)
		} else {
			others = append(others, item)
		}
	}
	return others, matching
}
