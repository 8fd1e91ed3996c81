package ledger

import (
	"maps"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/placement"
)

// sums add up the stripe records, which are too many to hold or to scan for a status.
type sums struct {
	usage  format.Usage
	groups map[string]*format.Group // by key
	held   map[format.MemberID]int64
	codes  map[coding.Spec]int64 // stripes
	// unsettled has the bytes of one copy of the stripes on fast members.
	unsettled map[placement.Tolerance]int64
}

func newSums() sums {
	return sums{groups: map[string]*format.Group{}, held: map[format.MemberID]int64{}, codes: map[coding.Spec]int64{}, unsettled: map[placement.Tolerance]int64{}}
}

func (s *sums) clone() sums {
	c := newSums()
	for _, g := range s.groups {
		c.count(g, 1)
	}
	c.usage = s.usage
	return c
}

// count adds (sign 1) or subtracts (sign -1) the stripes of part, and returns their group.
func (s *sums) count(part *format.Group, sign int64) *format.Group {
	key := string(format.GroupKey(part))
	g := s.groups[key]
	if g == nil {
		g = &format.Group{Code: part.Code, Sound: part.Sound, Damaged: part.Damaged, Tolerance: part.Tolerance, Fast: part.Fast}
		s.groups[key] = g
	}
	if g.Fast {
		s.unsettled[g.Tolerance] += sign * part.ShardBytes
		maps.DeleteFunc(s.unsettled, func(_ placement.Tolerance, bytes int64) bool { return bytes == 0 })
	} else {
		s.codes[g.Code] += sign * part.Stripes
	}
	g.Stripes += sign * part.Stripes
	g.ShardBytes += sign * part.ShardBytes
	for _, id := range slices.Concat(g.Sound, g.Damaged) {
		s.held[id] += sign * part.ShardBytes
	}
	if g.Stripes == 0 {
		delete(s.groups, key)
	}
	return g
}

// Usage returns the live and the wasted bytes of all stripes that have records.
func (l *Ledger) Usage() *format.Usage { return &l.sums.usage }

// Held returns the bytes of shards that the records place on a member.
func (l *Ledger) Held(id format.MemberID) int64 { return l.sums.held[id] }

// HasCode reports whether any settled stripe has a code that matches. Its time does not grow with the groups.
func (l *Ledger) HasCode(match func(coding.Spec) bool) bool {
	for code, stripes := range l.sums.codes {
		if stripes > 0 && match(code) {
			return true
		}
	}
	return false
}

// Groups returns all groups, in the order of their keys.
func (l *Ledger) Groups() (groups []format.Group) {
	for _, key := range slices.Sorted(maps.Keys(l.sums.groups)) {
		groups = append(groups, *l.sums.groups[key])
	}
	return groups
}

// Wasteful returns up to limit stripes that compaction should empty next, the worst first: tails of
// earlier epochs, stripes that are mostly dead, and others while an eighth of the pool is wasted.
// With pressed, all that are worth any effort. slack is the padding that compaction may itself leave.
func (l *Ledger) Wasteful(pressed bool, slack int64, limit int) (ids []format.StripeID) {
	l.oldTails = slices.DeleteFunc(l.oldTails, func(id format.StripeID) bool {
		_, ok := l.index.Get(format.StripeKey(format.StripePrefix, id))
		return !ok
	})
	ids = slices.Clone(l.oldTails[:min(limit, len(l.oldTails))])
	usage, lowest := &l.sums.usage, format.Grades
	if wasted := usage.Wasted(1); wasted > slack && pressed || wasted > slack+usage.Stored()/8 {
		lowest = 1
	} else if usage.Wasted(format.Grades/2) > slack {
		lowest = format.Grades / 2
	}
	for grade := format.Grades - 1; grade >= lowest && len(ids) < limit; grade-- {
		l.index.Ascend([]byte{format.WastePrefix, byte(grade)}, nil, func(key, _ []byte) bool {
			ids = append(ids, format.KeyID(key, 2))
			return len(ids) < limit
		})
	}
	return ids
}
