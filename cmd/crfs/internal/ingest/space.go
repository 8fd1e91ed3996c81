package ingest

import (
	"cmp"
	"math"
	"slices"

	"crfs/internal/placement"
)

const (
	leastSpare = 1 << 20 // a member with less counts as full
	// Each member holds a copy of the index and of the journal, which grow with every name.
	bytesPerName = 400
	// Checksums, padding and the members' own filesystems take this much beside the data.
	overhead = 1.015
)

// A space imitates how the pool places stripes, to find out what fits before anything moves.
type space struct {
	room   *Room
	spare  []int64 // by member
	slack  int64   // data that fits into what the pool holds already, once that is compacted
	narrow []int64 // bytes that each member got of stripes below the full width
	inThem int64   // the data in those stripes
}

func newSpace(room *Room) *space {
	s := &space{room: room, inThem: room.InNarrow}
	for _, m := range room.Members {
		s.spare, s.narrow = append(s.spare, m.Spare), append(s.narrow, m.Narrow)
	}
	s.slack = max(0, int64(float64(room.Free)/overhead)-s.free()-int64(len(s.spare))*leastSpare)
	return s
}

func (s *space) clone() *space {
	c := *s
	c.spare, c.narrow = slices.Clone(s.spare), slices.Clone(s.narrow)
	return &c
}

// stripe returns the members that the next stripe would span, the fullest last, and the bytes
// that each gets for one of data. There are none if the pool is full.
func (s *space) stripe() (members []int, share float64, choice bool) {
	for i, spare := range s.spare {
		if spare >= leastSpare {
			members = append(members, i)
		}
	}
	slices.SortFunc(members, func(a, b int) int { return cmp.Compare(s.spare[b], s.spare[a]) })
	roomy := len(members)
	members = s.spread(members)
	switch code := s.room.Code; {
	case len(members) >= code.N:
		return members[:code.N], overhead * float64(code.Alpha()) / float64(code.Sources()), roomy > code.N
	case s.room.Narrows && len(members) > code.Tolerance():
		return members, overhead / float64(len(members)-code.Tolerance()), roomy > len(members)
	}
	return nil, 0, false
}

// spread returns those of the members, which come the emptiest first, that the domains let one stripe have.
func (s *space) spread(members []int) []int {
	if s.room.Spreading == "" {
		return members
	}
	var rooms []placement.Room
	for _, i := range members {
		rooms = append(rooms, placement.Room{ID: s.room.Members[i].ID, Bytes: s.spare[i]})
	}
	rooms = s.room.Spreading.Fold(rooms, s.room.Code.Tolerance())
	slices.SortStableFunc(rooms, func(a, b placement.Room) int { return cmp.Compare(b.Bytes, a.Bytes) })
	rooms = rooms[:min(len(rooms), s.room.Code.N)]
	return slices.DeleteFunc(members, func(i int) bool {
		return !slices.ContainsFunc(rooms, func(r placement.Room) bool { return r.ID == s.room.Members[i].ID })
	})
}

// take stores so much data, and returns the part that did not fit.
func (s *space) take(data int64) (left int64) {
	used := min(data, s.slack)
	s.slack, data = s.slack-used, data-used
	for data > 0 {
		members, share, choice := s.stripe()
		if members == nil {
			break
		}
		depth := s.spare[members[len(members)-1]]
		if choice { // soon other members will be the emptiest
			depth = max(leastSpare, depth/32)
		}
		part := min(data, int64(float64(depth)/share))
		depth, data = int64(math.Ceil(float64(part)*share)), data-part
		narrow := len(members) < s.room.Code.N
		for _, i := range members {
			s.spare[i] -= depth
			if narrow {
				s.narrow[i] += depth
			}
		}
		if narrow {
			s.inThem += part
		}
	}
	return data
}

// free returns all the data that would still fit.
func (s *space) free() int64 { return math.MaxInt64 - s.clone().take(math.MaxInt64) }

// wide returns data that fits without stripes becoming narrower than they are now.
func (s *space) wide() int64 {
	members, share, _ := s.stripe()
	if members == nil {
		return s.slack
	}
	return s.slack + int64(float64(s.spare[members[len(members)-1]])/share)
}

// sharing returns the members that gain when a file on the filesystem is deleted.
func (s *space) sharing(filesystem uint64) (members []int) {
	for i, m := range s.room.Members {
		if m.Filesystem == filesystem {
			members = append(members, i)
		}
	}
	return members
}

// settle accounts for the names of a file whose data was taken, and for deleting it.
func (s *space) settle(f *file) {
	for i := range s.spare {
		s.spare[i] -= bytesPerName * int64(len(f.names))
	}
	members := s.sharing(f.source.filesystem)
	for _, i := range members {
		s.spare[i] += f.frees / int64(len(members))
	}
}

// rebalanced returns the space after a rebalance, which writes narrow stripes anew for as long as that wins room.
func (s *space) rebalanced() *space {
	const steps = 16
	best, most := s, s.free()
	for step := int64(1); step <= steps; step++ {
		c, data := s.clone(), s.inThem/steps*step
		for i, held := range s.narrow {
			c.spare[i], c.narrow[i] = c.spare[i]+held/steps*step, held-held/steps*step
		}
		c.inThem, c.slack = s.inThem-data, 0
		left := c.take(data)
		c.slack = s.slack
		if left == 0 && c.free() > most+most/100 {
			best, most = c, c.free()
		}
	}
	return best
}
