package space

import (
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/index"
	"crfs/internal/placement"
	"crfs/internal/wire"
)

// sizes are the bytes of shards that each member could hold when it was last seen, so that the
// pool accepts no more in its absence than it can take once it is back. The index has a note of each.
type sizes map[format.MemberID]*size

type size struct{ now, noted int64 } // 0 if it is not known

func (p *Planner) sizeOf(id format.MemberID) *size {
	if p.sizes[id] == nil {
		value, _ := p.index.Get(format.SizeKey(id))
		noted := wire.NewReader(value).Int()
		p.sizes[id] = &size{noted, noted}
	}
	return p.sizes[id]
}

// noteSize believes a lower figure only if no file is on the member that its records do not count.
func (p *Planner) noteSize(id format.MemberID, room int64) {
	s, measured := p.sizeOf(id), max(1, p.pool.Ledger.Held(id)+room)
	if measured > s.now || p.pool.Ledger.Settled() {
		s.now = measured
	}
}

// SaveSizes is for a commit that is being cut anyway: a change of free space is no reason to wake the disks.
func (p *Planner) SaveSizes() {
	for _, id := range p.pool.Journal.Roster().Takers() {
		if s := p.sizeOf(id); max(s.now-s.noted, s.noted-s.now) > p.shard() {
			s.noted = s.now
			PutSize(p.index, id, s.now)
		}
	}
}

// PutSize notes how many bytes of shards a member can hold.
func PutSize(x *index.Index, id format.MemberID, bytes int64) {
	var w wire.Writer
	w.Int(max(1, bytes))
	x.Put(format.SizeKey(id), w)
}

// roomAway returns the room for data on the members that are to get their shards later, once they have those that they lack now.
func (p *Planner) roomAway(m *measured, takers []*member.Conn, rule placement.Rule) (rooms []placement.Room) {
	roster := p.pool.Journal.Roster()
	if rule.Slots(member.IDs(takers)) >= rule.Narrowest() {
		return nil // new stripes get all their shards
	}
	groups := p.pool.Ledger.Groups()
	for _, id := range roster.Takers() {
		if slices.Contains(member.IDs(takers), id) || p.sizeOf(id).now == 0 {
			continue
		}
		room := p.sizeOf(id).now - p.pool.Ledger.Held(id)
		if supply, attached := m.supply[id]; attached {
			room = max(room, m.reserve.Room(supply, placement.Data))
		}
		for _, g := range groups {
			if g.Awaits(id) {
				room -= g.ShardBytes
			}
		}
		rooms = append(rooms, placement.Room{ID: id, Bytes: room})
	}
	return rooms
}
