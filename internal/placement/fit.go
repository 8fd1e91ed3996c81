package placement

import (
	"cmp"
	"maps"
	"slices"
	"sort"

	"crfs/coding"
	"crfs/internal/disk"
)

// roomKeeping returns the room on each target, if it held only what is kept.
// Members on one filesystem share its room evenly, with what leaving members free there.
func (p *Pool) roomKeeping(kept map[MemberID]int64) (room []Room) {
	for _, m := range p.Targets() {
		var sum, sharing int64
		for _, other := range p.Members {
			if !other.Writable || other.Filesystem != m.Filesystem {
				continue
			}
			sum += other.Held + other.Spare
			if !other.Leaving {
				sum -= kept[other.ID]
				sharing++
			}
		}
		room = append(room, Room{m.ID, max(0, sum/sharing)})
	}
	return room
}

// capacityKeeping returns the data that the pool would hold when full, if these groups stayed as they are and the others were written anew.
func (p *Pool) capacityKeeping(groups []Group) (data int64) {
	kept := map[MemberID]int64{}
	for _, g := range groups {
		data += DataIn(g.Code, g.ShardBytes)
		for _, id := range g.sample().Members {
			if p.Member(id).Leaving {
				id = p.successor(id, nil).ID
			}
			kept[id] += g.ShardBytes
		}
	}
	return data + p.Rule.wholeOn(p.roomKeeping(kept))
}

// bestCapacity is capacityKeeping if all were written anew. Data of another tolerance takes its share of the members' room.
func (p *Pool) bestCapacity() int64 {
	rooms, own := p.roomKeeping(nil), p.ownTolerance()
	if len(own) == 0 {
		return p.Rule.wholeOn(rooms)
	}
	left, data := 1.0, int64(0)
	for _, t := range slices.Sorted(maps.Keys(own)) {
		left -= float64(own[t]) / float64(max(1, p.RuleOf(t).wholeOn(rooms)))
		data += own[t]
	}
	return data + int64(max(0, left)*float64(p.Rule.wholeOn(rooms)))
}

// CanPlace reports whether enough members are online to take every shard of a stripe.
func (p *Pool) CanPlace(rule Rule) bool { return p.Online(rule) >= rule.Narrowest() }

// Online returns how many shards of one stripe the members that are online can take.
func (p *Pool) Online(rule Rule) int { return p.slots(rule, Member.TakesShards) }

// RoomUnder returns the data that is sure to fit if all is written anew under a rule.
func (p *Pool) RoomUnder(rule Rule) int64 { return p.sureRoom(rule, p.roomKeeping(nil)) }

func (p *Pool) sureRoom(rule Rule, rooms []Room) (room int64) {
	// Pages carry checksums, and a shard has a header and, if it is short, padding.
	for _, l := range rule.Layers(rule.Fold(rooms)) {
		shards := l.Depth / (p.Shard + int64(2+l.Code.Alpha()/2)*disk.PageSize)
		room += DataIn(l.Code, shards*p.Shard) / 100 * 99
	}
	return room
}

// Drain returns how many bytes of old's shards would fit neither on the other members nor on blank, which may be nil.
// If some stripe has a shard on each of those already, or all that it may in their domains, it returns that stripe's code as crowded.
func (p *Pool) Drain(old Member, blank *Blank) (short int64, crowded *coding.Spec) {
	spreading := p.Rule.Spreading
	room := map[MemberID]int64{}
	offer := func(id MemberID, spare int64, filesystem uint64) {
		room[id] = spare
		if old.Writable && filesystem == old.Filesystem {
			room[id] += old.Held // what a member frees is there for the others on its filesystem
		}
	}
	for _, m := range p.Targets() {
		offer(m.ID, m.Spare, m.Filesystem)
	}
	if blank != nil {
		// Mending may use most of the reserve, so a disk of the old one's size always does.
		offer(newMember, max(0, blank.Free-heldBack[Mending]*p.Shard), blank.Filesystem)
		spreading = p.With(*blank, old.ID).Rule.Spreading
	}
	outside := func(g Group) (ids []MemberID) {
		q := spreading.quota(g.Code.Tolerance(), slices.Concat(g.Sound, g.Damaged)...)
		for id := range room {
			if !g.on(id) && q.admitsMove(old.ID, id) {
				ids = append(ids, id)
			}
		}
		return ids
	}
	groups := slices.DeleteFunc(slices.Clone(p.Groups), func(g Group) bool { return !g.on(old.ID) })
	slices.SortStableFunc(groups, func(a, b Group) int { return cmp.Compare(len(outside(a)), len(outside(b))) })
	for _, g := range groups {
		if len(outside(g)) == 0 && blank == nil && p.RuleOf(g.Tolerance).Auto {
			continue // those stripes are narrowed
		} else if len(outside(g)) == 0 {
			return old.Held, &g.Code
		}
		short += fill(room, outside(g), g.ShardBytes)
	}
	return short, nil
}

// fill puts bytes on the emptiest of the members first, as placing does, and returns what does not fit.
func fill(room map[MemberID]int64, members []MemberID, bytes int64) (left int64) {
	above := func(level int64) (sum int64) {
		for _, id := range members {
			sum += max(0, room[id]-level)
		}
		return sum
	}
	left = max(0, bytes-above(0))
	// Whole pages keep the search within an int.
	pages := sort.Search(int(above(0)/disk.PageSize), func(page int) bool { return above(int64(page+1)*disk.PageSize) < bytes })
	for _, id := range members {
		room[id] = min(room[id], int64(pages)*disk.PageSize)
	}
	return left
}
