package placement

import (
	"math"
	"slices"

	"crfs/internal/disk"
)

// newMember stands for a disk that has not joined yet.
const newMember = math.MaxUint32

// changed returns the pool just after a change to its members, under a rule. No shard has moved yet.
func (p *Pool) changed(rule Rule, change func(*Member), joining ...Member) *Pool {
	next := *p
	next.Members = slices.Concat(p.Members, joining)
	for i := range p.Members {
		change(&next.Members[i])
	}
	next.Rule = rule.Over(next.Seats())
	return &next
}

// Under returns the pool just after it has been given a rule.
func (p *Pool) Under(rule Rule) *Pool { return p.changed(rule, func(*Member) {}) }

// Undoes reports whether a member is replacing one that is still online. That one then stays if it leaves.
func (p *Pool) Undoes(id MemberID) bool {
	m := p.Member(id)
	old := p.Member(m.Replaces)
	return !m.Leaving && old.Leaving && old.Writable
}

// Without returns the pool just after a member has begun to leave.
func (p *Pool) Without(id MemberID) *Pool {
	return p.changed(p.Rule, func(m *Member) {
		m.Leaving = m.Leaving || m.ID == id
		if p.Undoes(id) && m.ID == p.Member(id).Replaces {
			m.Leaving, m.Replaces = false, id
		}
	})
}

// Housing returns the pool just after a member's enclosure has been named.
func (p *Pool) Housing(id MemberID, enclosure string) *Pool {
	house := func(m *Member) {
		if m.ID == id {
			m.Enclosure = enclosure
		}
	}
	next := *p
	next.Fast = slices.Clone(p.Fast)
	for i := range next.Fast {
		house(&next.Fast[i])
	}
	return next.changed(p.Rule, house)
}

// A Blank is a disk that may join, and its host.
type Blank struct {
	disk.Info
	Host string
}

// Heir returns the home of a disk on a host that replaces a member. On that one's host it is taken to be in its enclosure.
func (h Home) Heir(host string) Home {
	if host == h.Host {
		return h
	}
	return Home{Host: host}
}

// With returns the pool just after a blank disk has joined, in the place of a member or, with 0, of none.
func (p *Pool) With(blank Blank, replaces MemberID) *Pool {
	joining := Member{ID: newMember, Replaces: replaces, Readable: true, Writable: true, Filesystem: blank.Filesystem}
	joining.Home = p.Member(replaces).Heir(blank.Host)
	supply := Supply{blank.Free, -1}
	joining.MendRoom = p.Reserve.Room(supply, Mending)
	// The room on a filesystem that holds a member is counted already.
	if p.find(func(m Member) bool { return m.Writable && m.Filesystem == blank.Filesystem }).ID == 0 {
		joining.Spare = max(0, p.Reserve.Room(supply, Data))
	}
	return p.changed(p.Rule, func(m *Member) { m.Leaving = m.Leaving || m.ID == replaces }, joining)
}

// An Outlook is where the pool is heading, once the stripes that must change have done so.
type Outlook struct {
	Capacity  int64 // of data, used and free
	Stranded  int64 // more that a rebalance would then make usable
	Tolerance int
	Move      int64 // the bytes to rewrite, rebuild or copy on the way
}

// Outlook counts only the members that are online.
func (p *Pool) Outlook() Outlook {
	o := Outlook{Tolerance: p.Rule.Code.Tolerance()}
	var kept []Group
	for _, g := range p.Groups {
		st := g.sample()
		if p.allows(st) && !slices.ContainsFunc(st.Members, func(id MemberID) bool { return p.removed(id, nil) }) {
			kept = append(kept, g)
		}
		if p.MustRewrite(st) {
			o.Move += DataIn(g.Code, g.ShardBytes)
		} else {
			o.Move += int64(len(p.NeedOf(st).Moves)) * g.ShardBytes
			if g.Tolerance == 0 {
				o.Tolerance = min(o.Tolerance, g.Code.Tolerance())
			}
		}
	}
	withoutHeaders := func(bytes int64) int64 { return bytes - bytes/(p.Shard/disk.PageSize+1) }
	best := p.bestCapacity()
	capacity := min(best, p.capacityKeeping(kept))
	o.Capacity, o.Stranded = withoutHeaders(capacity), withoutHeaders(best-capacity)
	return o
}
