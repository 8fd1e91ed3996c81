package quorum

import (
	"fmt"
	"slices"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/member"
	"crfs/coding"
	"crfs/internal/placement"
)

// tooFewToRead is no matter of votes. It keeps the pool from going on while stripes that exist cannot be read because more
// members are absent than they tolerate. With leniently, that takes so many that the rest could hold no such stripe at all.
// A folder that asks for less than the pool does not take the other files down with it.
func (q *Judge) tooFewToRead(present []format.MemberID, leniently bool) error {
	takers, there := q.Journal.Roster().Takers(), placement.Among(present)
	have := history.Among(takers, present)
	if have == len(takers) {
		return nil
	}
	// A member whose shards have all been rebuilt elsewhere is not missed.
	missed := len(slices.DeleteFunc(slices.Clone(takers), func(id format.MemberID) bool { return there(id) || q.Ledger.Held(id) == 0 }))
	tooMany := func(code coding.Spec) bool { return have < code.K || !leniently && missed > code.Tolerance() }
	if !q.Ledger.HasCode(tooMany) {
		return nil // this is asked after each write to the members
	}
	for _, g := range q.Ledger.Groups() {
		if !g.Tolerance.Lowered() && !g.Fast && tooMany(g.Code) && g.Margin(there) < 0 {
			return fmt.Errorf("%w: %d of %d are there, and %s survives the loss of %d; missing: %s",
				errs.ErrTooFew, have, len(takers), g.Code, g.Code.Tolerance(), q.Missing(present))
		}
	}
	return nil
}

// Behind reports whether a member has a tree, and lacks an acknowledged commit.
func (q *Judge) Behind(id format.MemberID) bool {
	return q.Copies.Head(id) != format.Position{} && !q.current(id)
}

func (q *Judge) current(id format.MemberID) bool {
	return q.Copies.Head(id).Compare(q.Journal.Acknowledged()) >= 0
}

// OlderTree says why a member that is behind must not be given the pool's tree in place of its own, or
// returns nil. That takes an attached member with the last acknowledged commit, as a mount does.
func (q *Judge) OlderTree(c *member.Conn) error {
	if present := q.attached(); !c.Writable() && q.Behind(c.ID()) && !slices.ContainsFunc(present, q.current) {
		return olderTreeError{"the newer one is", q.Missing(present)}
	}
	return nil
}

// WorthKeeping reports whether the members that may be behind are enough to read some of their older tree by themselves.
func (q *Judge) WorthKeeping() bool {
	roster := q.Journal.Roster()
	behind := len(slices.DeleteFunc(slices.Clone(roster.Members), func(m format.Member) bool { return m.Fast || q.current(m.ID) }))
	return behind >= roster.Code.K || q.Ledger.HasCode(func(code coding.Spec) bool { return behind >= code.K })
}

// Kept is OlderTree for a member that has caught up and keeps its older tree, while some of the newer cannot be read.
func (q *Judge) Kept(c *member.Conn, census placement.Census) error {
	if tree, _ := q.Copies.Older(c); tree && census.Unreadable > 0 {
		return olderTreeError{"some of the newer files are", q.missing(func(m format.Member) bool { return m.Votes() || m.Fast }, q.attached())}
	}
	return nil
}

// BehindHost is OlderTree for all members at once, if only this host knows of the newer tree.
func (q *Judge) BehindHost() error {
	if q.Barred == nil || !q.Journal.Settled() { // Stranded tells of that
		return nil
	}
	return olderTreeError{"the newer one is", q.Absent()}
}

// An olderTreeError is an ErrOlderTree, and an ErrUnreadable for what is newer.
type olderTreeError struct{ what, absent string }

func (e olderTreeError) Error() string {
	if e.absent == "" {
		return fmt.Sprintf("%v while %s damaged", errs.ErrOlderTree, e.what)
	}
	return fmt.Sprintf("%v while %s only on absent disks (%s)", errs.ErrOlderTree, e.what, e.absent)
}

func (olderTreeError) Unwrap() []error { return []error{errs.ErrOlderTree, errs.ErrUnreadable} }
