// Package space measures the members' room for the placement rule, and admits changes by it. It has no lock and does no I/O.
package space

import (
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/quorum"
	"crfs/internal/disk"
	"crfs/internal/index"
	"crfs/internal/placement"
)

// A Planner knows the room on each member.
type Planner struct {
	pool  *quorum.Judge // and through it the members, the journal and the ledger
	index *index.Index

	// InFlight is the size of the commit that has been cut, until the members' free space shows it.
	InFlight int64
	// Cached returns the bytes that the read cache takes on a fast member.
	Cached func(*member.Conn) int64

	measured   measured
	sizes      sizes
	coming     map[format.MemberID]placement.Supply // the shards on their way to each member
	dealer     placement.Dealer
	reliefFrom format.StripeID // where the search for stripes on cramped members goes on
}

// measured is worked out again only after the members or the size of the index have changed.
type measured struct {
	valid      bool
	version    uint64
	indexBytes int64

	lost    error // why the pool cannot commit
	reserve placement.Reserve
	supply  map[format.MemberID]placement.Supply // with the reserve's bytes
	room    [placement.Deletion]int64            // bytes of data
	roomFor map[roomKey]int64                    // likewise for other tolerances, as far as it was asked for
	// journalRoom is what the journal can still take on the tightest member, if a checkpoint is to fit beside it.
	journalRoom int64
	cramped     []format.MemberID // members that should give up shards to the growing index
	indexFull   bool              // the index may not grow until they have
	outgrown    bool              // it has outgrown too many members, and they have none to give up
}

// NewPlanner returns the planner of an open pool, whose index is loaded.
func NewPlanner(pool *quorum.Judge, x *index.Index) *Planner {
	return &Planner{pool: pool, index: x, sizes: sizes{}, coming: map[format.MemberID]placement.Supply{}}
}

func (p *Planner) shard() int64 { return p.pool.Journal.ShardBytes() }

// Takers returns the members that take new shards now, by id.
func (p *Planner) Takers() []*member.Conn {
	takers := p.pool.Journal.Roster().Takers()
	return slices.DeleteFunc(p.pool.Members.Writers(), func(c *member.Conn) bool { return !slices.Contains(takers, c.ID()) })
}

func (p *Planner) now() *measured {
	m, size, j := &p.measured, p.index.Size(), p.pool.Journal
	version := p.pool.Members.Version()
	if m.valid && m.version == version && max(size-m.indexBytes, m.indexBytes-size) < p.shard()/8 {
		return m
	}
	*m = measured{valid: true, version: version, indexBytes: size, lost: p.pool.Lost(), supply: map[format.MemberID]placement.Supply{}}
	journal, checkpoint := j.Borne()
	m.reserve = placement.ReserveFor(p.shard(), size, journal, checkpoint)
	attached := p.pool.Members.Attached()
	infos, reserves := make([]disk.Info, len(attached)), make([]int64, len(attached))
	for i, c := range attached {
		room := c.Room()
		infos[i], reserves[i] = room.Info, room.ReserveBytes
	}
	for i, s := range placement.Supplies(infos) {
		s.Bytes += reserves[i]
		m.supply[attached[i].ID()] = s
		p.noteSize(attached[i].ID(), m.reserve.Room(s, placement.Data))
	}
	site := p.siteForRoom(m, j.Roster().Rule)
	for u := range placement.Deletion {
		m.room[u] = p.dataIn(site, u)
	}
	p.measureJournal(m, attached)
	return m
}

// siteForRoom counts the members that would take shards, if the pool takes no writes now.
func (p *Planner) siteForRoom(m *measured, rule placement.Rule) placement.Site {
	takers := p.Takers()
	if m.lost != nil {
		takers = p.pool.Slow(p.pool.Members.Attached())
	}
	site := p.siteOf(m, takers)
	site.Rule, site.Away = rule, p.roomAway(m, takers, rule)
	return site
}

func (p *Planner) dataIn(site placement.Site, u placement.Urgency) int64 {
	return site.Capacity(u) / disk.PageSize * int64(p.pool.Members.PagePayload())
}

func (p *Planner) siteOf(m *measured, takers []*member.Conn) placement.Site {
	roster := p.pool.Journal.Roster()
	site := placement.Site{Rule: roster.Rule, Reserve: m.reserve}
	for _, c := range takers {
		t := placement.Taker{ID: c.ID(), Supply: m.supply[c.ID()], ReserveFiles: c.Room().ReserveFiles, Held: p.pool.Ledger.Held(c.ID()), Coming: p.coming[c.ID()]}
		if entry := roster.Member(t.ID); entry != nil {
			t.Replaces = entry.Replaces
		}
		site.Takers = append(site.Takers, t)
	}
	return site
}

// Site returns where new shards can go now.
func (p *Planner) Site() placement.Site { return p.siteOf(p.now(), p.Takers()) }

// measureJournal looks at what every voter must hold, whether or not it takes shards.
func (p *Planner) measureJournal(m *measured, attached []*member.Conn) {
	const fewInodes = 12
	roster, checkpoint := p.pool.Journal.Roster(), p.pool.Journal.Checkpoint()
	canMove := m.room[placement.Data] > 2*int64(format.FullShape(roster.Code, int(p.shard()/disk.PageSize)).Capacity())
	var voters, roomy []format.MemberID
	m.journalRoom = 1 << 62
	for _, c := range attached {
		if entry := roster.Member(c.ID()); entry == nil || !entry.Votes() || !c.Writable() && !member.OutOfSpace(c.Fault()) {
			continue
		}
		s := m.supply[c.ID()]
		spare := s.Bytes - m.reserve.Metadata
		if spare < 2*p.shard() && canMove && p.pool.Ledger.Held(c.ID()) > 0 {
			m.cramped = append(m.cramped, c.ID())
			m.indexFull = m.indexFull || spare < p.shard() && c.Writable()
		}
		if !c.Writable() {
			continue
		}
		voters = append(voters, c.ID())
		if spare >= p.shard() {
			roomy = append(roomy, c.ID())
		}
		room := s.Bytes - 2*p.shard()
		if p.pool.Copies.Has(c, checkpoint) {
			room -= p.index.Size()
		}
		if s.Inodes >= 0 && s.Inodes+c.Room().ReserveFiles < fewInodes {
			room = 0
		}
		m.journalRoom = min(m.journalRoom, room)
	}
	// A member that can free nothing may go without the checkpoint, but only while the pool can do without it.
	tooFew := len(roomy) < min(len(voters), max(p.MostLosses()+1, len(roster.Voters())/2+1)) || roster.InOneDomain(roomy) && !roster.InOneDomain(voters)
	m.indexFull, m.outgrown = m.indexFull || tooFew, tooFew && len(m.cramped) == 0
}

// Usable is the Room for data, or 0 while too few members have room for the index and no compaction would give them any.
func (p *Planner) Usable() int64 {
	if p.now().outgrown {
		return 0
	}
	return p.Room(placement.Data)
}

// Room returns the data that a change of some urgency can still write.
func (p *Planner) Room(u placement.Urgency) int64 { return p.now().room[u] }

// NarrowRoom is Room for stripes that may be narrower than the pool's fixed code.
func (p *Planner) NarrowRoom(t placement.Tolerance, u placement.Urgency) int64 {
	site := p.SiteOf(t)
	site.Rule = site.Rule.Narrowed()
	return p.dataIn(site, u)
}

// Tight reports that some member is running out of room for the journal. Commits and checkpoints then come early.
func (p *Planner) Tight() bool { return p.now().journalRoom <= p.InFlight+int64(p.index.Pending()) }

// TakesTails reports whether every member that commits has room for so many more bytes of tails, outside its reserve.
func (p *Planner) TakesTails(bytes int64) bool {
	const copies = 3 // in the journal, and in two checkpoints
	m := p.now()
	return !slices.ContainsFunc(p.pool.Slow(p.pool.Members.Writers()), func(c *member.Conn) bool {
		return m.reserve.Room(m.supply[c.ID()], placement.Data) < copies*bytes
	})
}

// Reserve returns what each member should really hold.
func (p *Planner) Reserve() member.Target { return Holding(p.now().reserve) }

// Holding returns the files for a reserve: all that is kept back from new data.
func Holding(r placement.Reserve) member.Target {
	return member.Target{Bytes: r.Kept(placement.Data), Piece: r.Piece()}
}

// Layout returns where all stripes lie. It takes time by the number of groups.
func (p *Planner) Layout() *placement.Pool {
	m, roster := p.now(), p.pool.Journal.Roster()
	full := format.FullShape(roster.Code, int(p.shard()/disk.PageSize))
	layout := &placement.Pool{Rule: roster.Rule, Shard: int64(full.Pages * full.Code.Alpha() * format.PayloadSize), Reserve: m.reserve, Groups: p.pool.Ledger.Groups()}
	layout.Asked = p.asked()
	seen := roster
	if !p.pool.Journal.Started() { // the paths are still those of the host that wrote last
		seen = new(roster.Clone())
		seen.Found(p.pool.Places())
	}
	for _, entry := range seen.Members {
		one := placement.Member{ID: entry.ID, Replaces: entry.Replaces, Leaving: entry.Leaving, Held: p.pool.Ledger.Held(entry.ID), Home: entry.Home()}
		if c := p.pool.Members.Get(entry.ID); c.Live() {
			one.Readable, one.Writable = true, c.Writable() || !p.pool.Journal.Started()
			one.Filesystem = c.Info().Filesystem
			one.Spare = max(0, m.reserve.Room(m.supply[entry.ID], placement.Data))
			one.MendRoom = m.reserve.Room(m.supply[entry.ID], placement.Mending)
		}
		layout.Members = append(layout.Members, one)
	}
	layoutFast(layout, roster)
	return layout
}

// Relief returns up to limit stripes whose compaction would make room on the
// members that the index has outgrown. New stripes leave those members out.
func (p *Planner) Relief(limit int) (ids []format.StripeID) {
	const scanLimit = 1 << 14
	cramped := p.now().cramped
	for pass := 0; pass < 2 && len(cramped) > 0 && len(ids) == 0 && limit > 0; pass++ {
		seen, next := 0, format.StripeID(0)
		// An index that has failed is reported by every other call.
		_ = p.pool.Ledger.Each(p.reliefFrom, func(st *format.Stripe) bool {
			if !st.Checkpoint && slices.ContainsFunc(st.Members, placement.Among(cramped)) {
				ids = append(ids, st.ID)
			}
			seen++
			if seen == scanLimit {
				next = st.ID
			}
			return len(ids) < limit && seen < scanLimit
		})
		p.reliefFrom = next
		if len(ids) > 0 {
			p.reliefFrom = ids[0]
		}
	}
	return ids
}
