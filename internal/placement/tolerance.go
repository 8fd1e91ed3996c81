package placement

import (
	"maps"
	"slices"

	"crfs/coding"
)

// A Tolerance is how many losses some data is to survive. The zero Tolerance is the pool's own, and a greater one is never less safe.
type Tolerance int8

const lowered Tolerance = -64

// AtLeast returns the Tolerance of m losses, or of the pool's if that comes to be more.
func AtLeast(m int) Tolerance { return Tolerance(m) }

// Only returns the Tolerance of m losses, in a pool that survives more.
func Only(m int) Tolerance { return lowered + Tolerance(m) }

// Valid reports whether it is the pool's, or one that some pool could meet.
func (t Tolerance) Valid() bool { return t == 0 || t.Asked() > 0 && t.Asked() < MaxMembers }

// Lowered reports whether it was made by Only.
func (t Tolerance) Lowered() bool { return t < 0 }

// Asked returns the number that it was made from, or 0.
func (t Tolerance) Asked() int {
	if t.Lowered() {
		return int(t) - int(lowered)
	}
	return int(t)
}

// Under returns how many losses that is in a pool with this rule.
func (t Tolerance) Under(r Rule) int {
	if t.Lowered() {
		return t.Asked()
	}
	return max(t.Asked(), r.Code.Tolerance())
}

// With returns the rule for data of a tolerance, in a pool of so many members. Unless that is r itself, its width is automatic.
func (r Rule) With(t Tolerance, members int) Rule {
	m := t.Under(r)
	if m == r.Code.Tolerance() {
		return r
	}
	members = r.Spreading.width(members, m)
	n := widest(members, m)
	if !r.Auto {
		n = min(members, max(r.Code.N, 2*m))
	}
	n = max(n, m+1)
	own := r.Narrowed()
	own.Code = coding.Spec{Kind: coding.RS, N: n, K: n - m}
	own.Code = own.codeAt(n)
	return own
}

// RuleOf returns the rule for data of a tolerance.
func (p *Pool) RuleOf(t Tolerance) Rule {
	if t == 0 {
		return p.Rule
	}
	return p.Rule.With(t, p.Staying())
}

// Safest returns the rule of the highest tolerance that a folder asks for or a stripe has.
func (p *Pool) Safest() Rule {
	t := max(0, p.Asked)
	for _, g := range p.Groups {
		t = max(t, g.Tolerance)
	}
	return p.RuleOf(t)
}

// MarginOf is the margin of the Census for the data that has at least a tolerance, as in a folder that asks for it.
func (p *Pool) MarginOf(t Tolerance) int {
	own := *p
	own.Rule = p.RuleOf(t)
	own.Groups = slices.DeleteFunc(slices.Clone(p.Groups), func(g Group) bool { return g.Tolerance < t })
	return own.Redundancy(own.Census().Margin)
}

// ownTolerance returns the data in the stripes of each tolerance that is not the pool's.
func (p *Pool) ownTolerance() map[Tolerance]int64 {
	own := map[Tolerance]int64{}
	for _, g := range p.Groups {
		if p.RuleOf(g.Tolerance) != p.Rule {
			own[g.Tolerance] += DataIn(g.Code, g.ShardBytes)
		}
	}
	return own
}

// Weigh returns how much data of the pool's own tolerance would take the room that used bytes take,
// some of which have other tolerances, once all is written anew.
func (p *Pool) Weigh(used int64) int64 {
	own := p.ownTolerance()
	if len(own) == 0 {
		return used
	}
	rest, weighed := float64(used), 0.0
	for _, t := range slices.Sorted(maps.Keys(own)) {
		data := min(float64(own[t]), rest)
		rest -= data
		weighed += data * float64(p.RoomUnder(p.Rule)) / float64(max(1, p.RoomUnder(p.RuleOf(t))))
	}
	return int64(min(rest+weighed, 1<<62))
}

// A Shift is data that is to be written anew with other tolerances.
type Shift struct {
	Freed map[MemberID]int64  // the bytes of shards that it takes now
	Data  map[Tolerance]int64 // as it will be stored
}

// Filled returns the share of the room for new data that is needed for a shift, once its old shards and so
// many bytes of waste are gone. Above 1 it does not fit. room is all of that room, for data of the pool's own tolerance.
func (p *Pool) Filled(s Shift, waste int64) (share float64, room int64) {
	var stored int64
	for _, g := range p.Groups {
		stored += DataIn(g.Code, g.ShardBytes)
	}
	kept := map[MemberID]int64{}
	for _, m := range p.Members {
		kept[m.ID] = max(0, m.Held-s.Freed[m.ID]-int64(float64(m.Held)*float64(waste)/float64(max(1, stored))))
	}
	rooms := p.roomKeeping(kept)
	for t, bytes := range s.Data {
		share += float64(bytes) / float64(max(1, p.sureRoom(p.RuleOf(t), rooms)))
	}
	return share, p.sureRoom(p.Rule, rooms)
}

// Grows reports whether a shift takes more room than it frees, by more than the headers and checksums that it does not count.
func (p *Pool) Grows(s Shift) bool {
	var freed, taken float64
	for _, bytes := range s.Freed {
		freed += float64(bytes)
	}
	for t, bytes := range s.Data {
		code := p.RuleOf(t).Code
		taken += float64(bytes) * float64(code.N*code.Alpha()) / float64(code.Sources())
	}
	return taken > freed
}
