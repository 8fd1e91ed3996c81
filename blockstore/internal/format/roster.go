package format

import (
	"fmt"
	"slices"

	"crfs/coding"
	"crfs/internal/placement"
	"crfs/internal/wire"
)

// A Roster is who belongs to the pool and how it encodes new stripes.
type Roster struct {
	placement.Rule
	Members []Member // by id
	LastID  MemberID
	Removed []uint64 // the tokens of former members
}

// A Member is the pool's record of one of its disks.
type Member struct {
	ID    MemberID
	Token uint64
	Place
	Replaces MemberID
	// A leaving member has no vote and gets no new shards, but its old ones
	// are read for as long as it has any.
	Leaving bool
	Lost    bool // it is leaving because it was replaced while absent
	// A fast member has no vote either, and gets shards only while the pool rests.
	Fast bool

	Enclosure  string // empty unless the owner has named one
	LeftBehind bool   // its Path is one of a host that no longer mounts the pool
}

// A Place is where a member was last seen.
type Place struct {
	Path  string
	Mount string // the mount point that held the path
	Root  string // the part of its filesystem that was mounted there; empty in format 1
}

// Clone returns a copy that may be changed.
func (r Roster) Clone() Roster {
	r.Members, r.Removed = slices.Clone(r.Members), slices.Clone(r.Removed)
	return r
}

// Change applies a change, and keeps the widest code true to the takers and their domains.
func (r *Roster) Change(change func(*Roster)) {
	change(r)
	r.Rule = r.Over(r.Seats())
}

// Member returns the record of id, or nil.
func (r *Roster) Member(id MemberID) *Member {
	return r.Find(func(m Member) bool { return m.ID == id })
}

// Find returns the first record that matches, or nil.
func (r *Roster) Find(match func(Member) bool) *Member {
	if i := slices.IndexFunc(r.Members, match); i >= 0 {
		return &r.Members[i]
	}
	return nil
}

// Votes reports whether the member counts towards a majority.
func (m Member) Votes() bool { return !m.Leaving && !m.Fast }

// TakesShards reports whether the member gets shards of the pool's codes.
func (m Member) TakesShards() bool { return !m.Leaving && !m.Fast }

// Voters returns the members that vote.
func (r *Roster) Voters() []MemberID { return r.where(Member.Votes) }

// Takers returns the members that take shards.
func (r *Roster) Takers() []MemberID { return r.where(Member.TakesShards) }

func (r *Roster) where(match func(Member) bool) (ids []MemberID) {
	for _, m := range r.Members {
		if match(m) {
			ids = append(ids, m.ID)
		}
	}
	return ids
}

// Moved records where a member is now. A member whose place it took is from
// now on expected where this one was.
func (r *Roster) Moved(id MemberID, to Place) {
	m := r.Member(id)
	if m == nil {
		return
	}
	other := r.Find(func(o Member) bool { return o.Path == to.Path && o.ID != id && !o.Leaving })
	if other != nil && m.Path != to.Path {
		other.displace(m.Place)
	}
	m.Place, m.LeftBehind = to, false
	if r.SurviveDomain {
		r.Rule = r.Over(r.Seats())
	}
}

// Retire starts a member's leaving. lost says that it is replaced in its absence.
func (r *Roster) Retire(id MemberID, lost bool) error {
	m := r.Member(id)
	if m == nil {
		return fmt.Errorf("the pool has no member %d", id)
	}
	m.Leaving, m.Lost = true, lost
	return nil
}

// Predecessor returns the leaving member that a staying one is replacing, or nil.
func (r *Roster) Predecessor(id MemberID) *Member {
	m := r.Member(id)
	if m == nil || m.Leaving {
		return nil
	}
	return r.Find(func(old Member) bool { return old.ID == m.Replaces && old.Leaving })
}

// Swap makes a leaving member stay, and replace the one that was to replace it.
func (r *Roster) Swap(back, successor MemberID) {
	old, next := r.Member(back), r.Member(successor)
	if next.Replaces == back {
		next.Replaces = 0
	}
	old.Leaving, old.Lost, old.Replaces = false, false, successor
	next.Leaving, next.Lost = true, false
}

// Reinstate undoes the replacement of a member that is back at path, if it was replaced
// in its absence or is back in its successor's place, and that successor is absent now.
func (r *Roster) Reinstate(id MemberID, path string, present func(MemberID) bool) bool {
	back := r.Member(id)
	if back == nil || !back.Leaving {
		return false
	}
	// A replacement may itself have been replaced.
	next := back
	for range r.Members {
		from := next.ID
		next = r.Find(func(m Member) bool { return m.Replaces == from })
		if next == nil || !next.Leaving {
			break
		}
	}
	// One in between may have been forgotten by now, and then only the place shows who came last.
	if back.Lost && (next == nil || next.Leaving) {
		next = r.Find(func(m Member) bool { return m.Path == path && m.Replaces != 0 && !m.Leaving })
	}
	due := next != nil && !next.Leaving && !present(next.ID) && (back.Lost || next.Path == path)
	if due {
		r.Swap(id, next.ID)
		next.Lost = true
	}
	return due
}

// appendFixed appends the part of the roster that format 1 has too.
func (r *Roster) appendFixed(w *wire.Writer) {
	appendCode(w, r.Code)
	w.Uint(uint64(r.LastID))
	w.Len(len(r.Members))
	for _, m := range r.Members {
		w.Uint(uint64(m.ID))
		w.Fixed(m.Token)
		w.String(m.Path)
		w.String(m.Mount)
		w.Uint(uint64(m.Replaces))
		w.Bool(m.Leaving)
	}
	w.Len(len(r.Removed))
	for _, token := range r.Removed {
		w.Fixed(token)
	}
}

func takeFixedRoster(r *wire.Reader) Roster {
	return Roster{
		Rule:   placement.Fixed(takeCode(r)),
		LastID: takeMemberID(r),
		Members: TakeList(r, func() Member {
			return Member{ID: takeMemberID(r), Token: r.Fixed(), Place: Place{Path: r.String(), Mount: r.String()}, Replaces: takeMemberID(r), Leaving: r.Bool()}
		}),
		Removed: TakeList(r, r.Fixed),
	}
}

// appendRest appends what format 2 adds.
func (r *Roster) appendRest(w *wire.Writer) {
	w.Bool(r.Auto)
	w.Uint(uint64(r.Kind))
	for _, m := range r.Members {
		w.String(m.Root)
		w.Bool(m.Lost)
	}
}

func (r *Roster) takeRest(from *wire.Reader) {
	r.Auto, r.Kind = from.Bool(), coding.Kind(from.Len(int(coding.Clay)))
	for i := range r.Members {
		r.Members[i].Root, r.Members[i].Lost = from.String(), from.Bool()
	}
}
