package space

import (
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
	"crfs/internal/index"
)

// A Planner knows the room on each member. It is guarded by the index lock.
type Planner struct {
	members *member.Set
	journal *journal.Journal
	copies  *journal.Copies
	ledger  *ledger.Ledger
	index   *index.Index

	measured     measured
	placing      map[format.MemberID]int64 // bytes on their way to each member
	placingFiles map[format.MemberID]int64 // and their number
	roles        map[format.MemberID]*[format.MaxMembers]int
	placements   uint64
	reliefFrom   format.StripeID // where the search for stripes on cramped members goes on
}

// measured is worked out again only after the members or the size of the index have changed.
type measured struct {
	valid      bool
	version    uint64
	indexBytes int64

	quorum   error // why commits cannot be acknowledged
	metadata int64
	supply   map[format.MemberID]supply // with the reserve's bytes
	room     [Deletion]int64            // bytes of data
	// journalRoom is what the journal can still take on the tightest member, if a checkpoint is to fit beside it.
	journalRoom int64
	cramped     []format.MemberID // members that should give up shards to the growing index
	indexFull   bool              // the index may not grow until they have
	outgrown    bool              // it has outgrown too many members, and they have none to give up
}

// NewPlanner returns the planner of an open pool.
func NewPlanner(members *member.Set, j *journal.Journal, copies *journal.Copies, l *ledger.Ledger, x *index.Index) *Planner {
	return &Planner{
		members: members, journal: j, copies: copies, ledger: l, index: x,
		placing: map[format.MemberID]int64{}, placingFiles: map[format.MemberID]int64{},
		roles: map[format.MemberID]*[format.MaxMembers]int{},
	}
}

func (p *Planner) shard() int64 { return int64(p.journal.ShardBytes()) }

// JournalLimit is the size at which a checkpoint replaces the journal.
func (p *Planner) JournalLimit() int64 { return max(p.shard(), p.index.Size()/2) }

// metadataRoom is what each member may need for the journal to reach its limit, and for two checkpoints of
// today's index to lie side by side. They are compressed, which leaves room for deletions that lengthen an entry.
func (p *Planner) metadataRoom() int64 {
	size := p.index.Size()
	return max(0, p.JournalLimit()-p.journal.Bytes()) + size + max(0, size-p.journal.Checkpoint().Bytes)
}

// Takers returns the members that take new shards, by id.
func (p *Planner) Takers() (conns []*member.Conn) {
	for _, id := range p.journal.Roster().Voters() {
		if c := p.members.Get(id); c.Writable() {
			conns = append(conns, c)
		}
	}
	return conns
}

// IsMember reports whether the roster has the member, leaving or not.
func (p *Planner) IsMember(id format.MemberID) bool { return p.journal.Roster().Member(id) != nil }

// IsVoter reports whether the roster has the member, and it is staying.
func (p *Planner) IsVoter(id format.MemberID) bool {
	return slices.Contains(p.journal.Roster().Voters(), id)
}

func (p *Planner) now() *measured {
	m, size := &p.measured, p.index.Size()
	if m.valid && m.version == p.members.Version() && max(size-m.indexBytes, m.indexBytes-size) < p.shard()/8 {
		return m
	}
	*m = measured{valid: true, version: p.members.Version(), indexBytes: size, supply: map[format.MemberID]supply{}}
	m.quorum, m.metadata = p.journal.QuorumLost(), p.metadataRoom()
	attached := p.members.Attached()
	infos := make([]disk.Info, len(attached))
	for i, c := range attached {
		infos[i] = c.Info()
	}
	for i, s := range supplies(infos) {
		reserved, _ := attached[i].Reserved()
		m.supply[attached[i].ID()] = supply{s.bytes + reserved, s.inodes}
	}
	takers := p.Takers()
	if m.quorum != nil {
		takers = attached
	}
	for n := range Deletion {
		var rooms []int64
		for _, c := range takers {
			rooms = append(rooms, max(0, m.supply[c.ID()].room(n, m.metadata, p.shard())))
		}
		m.room[n] = capacity(p.journal.Roster().Rule, rooms) / format.PayloadSize * int64(p.members.PagePayload())
	}
	p.measureJournal(m, attached)
	return m
}

// measureJournal looks at what every member must hold, whether or not it takes shards.
func (p *Planner) measureJournal(m *measured, attached []*member.Conn) {
	const fewInodes = 12
	roster, checkpoint := p.journal.Roster(), p.journal.Checkpoint()
	canMove := m.room[Data] > 2*int64(format.FullShape(roster.Code, p.journal.ShardPages()).Capacity())
	voters, roomy := 0, 0
	m.journalRoom = 1 << 62
	for _, c := range attached {
		if entry := roster.Member(c.ID()); entry == nil || entry.Leaving || !c.Writable() && !member.OutOfSpace(c.Fault()) {
			continue
		}
		s := m.supply[c.ID()]
		spare := s.bytes - m.metadata
		if spare < 2*p.shard() && canMove && p.ledger.Held(c.ID()) > 0 {
			m.cramped, m.indexFull = append(m.cramped, c.ID()), m.indexFull || spare < p.shard() && c.Writable()
		}
		if !c.Writable() {
			continue
		}
		if voters++; spare >= p.shard() {
			roomy++
		}
		room := s.bytes - 2*p.shard()
		if p.copies.Has(c, checkpoint) {
			room -= p.index.Size()
		}
		if _, files := c.Reserved(); s.inodes >= 0 && s.inodes+files < fewInodes {
			room = 0
		}
		m.journalRoom = min(m.journalRoom, room)
	}
	// A member that can free nothing may go without the checkpoint, but only while the pool can do without it.
	tooFew := roomy < min(voters, max(roster.Code.Tolerance()+1, len(roster.Voters())/2+1))
	m.indexFull, m.outgrown = m.indexFull || tooFew, tooFew && len(m.cramped) == 0
}

// Usable is the Room for data, or 0 while too few members have room for the index and no compaction would give them any.
func (p *Planner) Usable() int64 {
	if p.now().outgrown {
		return 0
	}
	return p.Room(Data)
}

// Room returns the data that can still be written for a need.
func (p *Planner) Room(n Need) int64 { return p.now().room[n] }

// roomOn returns the bytes of shards that a need may still put on a member; it may be negative.
func (p *Planner) roomOn(id format.MemberID, n Need) int64 {
	m := p.now()
	return m.supply[id].room(n, m.metadata, p.shard()) - p.placing[id]
}

// Spare returns the bytes of shards that an attached member can still take for new data.
func (p *Planner) Spare(id format.MemberID) int64 { return max(0, p.roomOn(id, Data)+p.placing[id]) }

// Tight reports that some member is running out of room for the journal. Commits and checkpoints then come early.
func (p *Planner) Tight() bool { return p.now().journalRoom <= int64(p.index.Pending()) }

// Reserve returns what each member should really hold: all that is kept back from new data.
func (p *Planner) Reserve() member.Target { return reserveFor(p.now().metadata, p.shard()) }

// FirstReserve is the Reserve of a new pool.
func FirstReserve(shardBytes int) member.Target {
	return reserveFor(int64(shardBytes), int64(shardBytes))
}

func reserveFor(metadata, shard int64) member.Target {
	piece := max(shard/4, metadata/16, disk.PageSize) / disk.PageSize * disk.PageSize
	return member.Target{Bytes: metadata + heldBack[Data]*shard, Piece: piece}
}

// Relief returns up to limit stripes whose compaction would make room on the
// members that the index has outgrown. New stripes leave those members out.
func (p *Planner) Relief(limit int) (ids []format.StripeID) {
	const scanLimit = 1 << 14
	cramped := p.now().cramped
	for pass := 0; pass < 2 && len(cramped) > 0 && len(ids) == 0 && limit > 0; pass++ {
		seen, next := 0, format.StripeID(0)
		// An index that has failed is reported by every other call.
		_ = p.ledger.Each(p.reliefFrom, func(st *format.Stripe) bool {
			if !st.Checkpoint && slices.ContainsFunc(st.Members, func(id format.MemberID) bool { return slices.Contains(cramped, id) }) {
				ids = append(ids, st.ID)
			}
			if seen++; seen == scanLimit {
				next = st.ID
			}
			return len(ids) < limit && seen < scanLimit
		})
		if p.reliefFrom = next; len(ids) > 0 {
			p.reliefFrom = ids[0]
		}
	}
	return ids
}
