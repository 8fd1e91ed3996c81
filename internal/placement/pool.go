package placement

import (
	"slices"

	"crfs/coding"
)

// MaxMembers is the most that a pool has.
const MaxMembers = 32

// A MemberID numbers a member within its pool, from 1, and is never used again.
type MemberID uint32

// A Member is what matters of a disk for its shards. Whether it takes commits is not among that.
type Member struct {
	ID, Replaces MemberID
	Readable     bool // its shards can be read
	Writable     bool
	Leaving      bool // it gets no new shards, and gives up those that it has
	Overdue      bool // it is not writable, and no longer waited for
	Filesystem   uint64
	Held         int64 // bytes of shards that the records place on it
	Spare        int64 // bytes that it can still take for new data
	MendRoom     int64 // and for mending
	Home
}

// TakesShards reports whether new shards may be placed on the member.
func (m Member) TakesShards() bool { return m.Writable && !m.Leaving }

// Awaited reports whether the member is not online, and is meant to stay in the pool.
func (m Member) Awaited() bool { return m.ID != 0 && !m.Writable && !m.Leaving }

// Gone reports whether the member's shards must be rebuilt, not copied or waited for.
func (m Member) Gone() bool { return m.Leaving && !m.Readable || m.Overdue }

// A Stripe is where one stripe lies.
type Stripe struct {
	Code       coding.Spec
	Members    []MemberID // of each shard, or 0 where it was never written
	Damaged    coding.Set
	ShardBytes int64
	Tolerance  Tolerance
	Laid       bool // each data shard has files that lie on its member alone
}

// A Move asks for one shard to be written anew.
type Move struct {
	Shard int
	// To is the member to hold it. With 0 that is its present member if that
	// takes new shards, else the member that replaced it, else the emptiest.
	To MemberID
}

// A Group counts the stripes that have one code and tolerance, and lie on the same members.
type Group struct {
	Code       coding.Spec
	Sound      []MemberID // hold a shard that is not known to be damaged
	Damaged    []MemberID
	Stripes    int64
	ShardBytes int64 // on each of those members
	Tolerance  Tolerance
	Fast       bool // they are mirrored on fast members, until the pool settles
}

// sample makes up a stripe with the group's code, members and damage. All of the group's stripes need what it needs.
func (g Group) sample() Stripe {
	st := Stripe{Code: g.Code, Members: make([]MemberID, g.Code.N), Tolerance: g.Tolerance}
	copy(st.Members, slices.Concat(g.Damaged, g.Sound))
	for shard := range g.Damaged {
		st.Damaged = st.Damaged.With(shard)
	}
	return st
}

func (g Group) on(id MemberID) bool {
	return slices.Contains(g.Sound, id) || slices.Contains(g.Damaged, id)
}

// Awaits reports whether the group's stripes lack a shard that was never written, and that the member could take.
func (g Group) Awaits(id MemberID) bool { return len(g.Sound)+len(g.Damaged) < g.Code.N && !g.on(id) }

// A Pool is where all stripes lie at one instant. It never changes.
type Pool struct {
	Rule    Rule
	Shard   int64 // about the size of a full shard
	Reserve Reserve
	Members []Member // by id
	Groups  []Group
	Asked   Tolerance // the highest that a folder has, if that is above 0

	// The fast members and their stripes are not among those, as they add no room and are never mended.
	Fast      []Member
	Unsettled []Group
}

// Member returns the zero Member for an id that the pool does not have.
func (p *Pool) Member(id MemberID) Member {
	// It is asked for each shard of each group, so it copies only the one that it finds.
	for i := range p.Members {
		if p.Members[i].ID == id {
			return p.Members[i]
		}
	}
	for _, m := range p.Fast {
		if m.ID == id {
			return m
		}
	}
	return Member{}
}

func (p *Pool) find(match func(Member) bool) Member {
	if i := slices.IndexFunc(p.Members, match); i >= 0 {
		return p.Members[i]
	}
	return Member{}
}

// Targets returns the members that take new shards.
func (p *Pool) Targets() []Member {
	return slices.DeleteFunc(slices.Clone(p.Members), func(m Member) bool { return !m.TakesShards() })
}

// Staying returns how many members are not leaving.
func (p *Pool) Staying() int { return countOf(p.Members, func(m Member) bool { return !m.Leaving }) }

// WithOverdue returns the pool once it no longer waits for some members.
func (p *Pool) WithOverdue(overdue []MemberID) *Pool {
	next := *p
	next.Members = slices.Clone(p.Members)
	for i, m := range next.Members {
		next.Members[i].Overdue = !m.Writable && slices.Contains(overdue, m.ID)
	}
	return &next
}

// successor returns the member that stays in the place of old, or of a replacement for old, and holds no shard among members.
func (p *Pool) successor(old MemberID, members []MemberID) Member {
	return p.find(func(m Member) bool {
		if m.Leaving || m.Overdue || slices.Contains(members, m.ID) {
			return false
		}
		for range p.Members {
			if m.Replaces == old {
				return true
			}
			m = p.Member(m.Replaces)
		}
		return false
	})
}

// removed reports a member that is leaving with no successor outside members.
func (p *Pool) removed(id MemberID, members []MemberID) bool {
	return p.Member(id).Leaving && p.successor(id, members).ID == 0
}

func countOf[T any](list []T, match func(T) bool) (count int) {
	for _, item := range list {
		if match(item) {
			count++
		}
	}
	return count
}
