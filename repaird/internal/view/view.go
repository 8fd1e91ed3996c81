// Package view is the pool's status at one instant, as the daemon's parts ask about it, and the
// refusals that follow from the placement rule. It does no I/O and changes nothing.
package view

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"crfs/blockstore"
	"crfs/internal/placement"
	"crfs/repaird/internal/clock"
)

// A View is the pool at one instant. It never changes, so it needs no lock.
type View struct {
	blockstore.Status
	Now  time.Time
	ByID map[blockstore.MemberID]blockstore.Disk
	// Membership is a text that differs whenever the members, their states or the code do.
	Membership string
}

// New returns the view of a status. The overdue members have been away for so long that their shards go elsewhere.
func New(status blockstore.Status, now time.Time, overdue []blockstore.MemberID) *View {
	v := &View{Status: status, Now: now, ByID: map[blockstore.MemberID]blockstore.Disk{}}
	v.Layout = status.Layout.WithOverdue(overdue)
	var membership strings.Builder
	fmt.Fprintln(&membership, v.Rule, v.Rule.Kind, v.Rule.Spreading, v.ReadOnly == nil, overdue)
	for _, m := range v.Disks {
		v.ByID[m.Member] = m
		fmt.Fprintln(&membership, m.Member, m.State, m.Leaving, m.Path)
	}
	v.Membership = membership.String()
	return v
}

// Online reports whether a member is read from and written to.
func Online(m blockstore.Disk) bool { return m.State == blockstore.Online }

// Readable reports whether a member's shards can be read.
func Readable(m blockstore.Disk) bool { return Online(m) || m.State == blockstore.Faulted }

// Awaited reports whether a member is not online, and is meant to stay in the pool.
func Awaited(m blockstore.Disk) bool { return !Online(m) && !m.Leaving }

// Find returns the first member that matches.
func (v *View) Find(match func(blockstore.Disk) bool) (blockstore.Disk, bool) {
	if i := slices.IndexFunc(v.Disks, match); i >= 0 {
		return v.Disks[i], true
	}
	return blockstore.Disk{}, false
}

// AttachedAt returns the member that is being read at path.
func (v *View) AttachedAt(path string) (blockstore.Disk, bool) {
	return v.Find(func(m blockstore.Disk) bool { return m.Path == path && Readable(m) })
}

// ReplacedBy returns the absent member that blank is a replacement for.
func (v *View) ReplacedBy(blank blockstore.Disk) (blockstore.Disk, bool) {
	old := v.ByID[blank.Replaces]
	return old, blank.State == blockstore.Blank && old.State == blockstore.Absent && !old.Leaving
}

// Named finds a member by its id or path. Of two with one path it prefers the
// one whose replacement is at successor, and else the one that is staying.
func (v *View) Named(name, successor string) (blockstore.Disk, error) {
	next, _ := v.AttachedAt(successor)
	for _, suits := range []func(blockstore.Disk) bool{
		func(m blockstore.Disk) bool { return m.Member == next.Replaces },
		func(m blockstore.Disk) bool { return !m.Leaving },
		func(blockstore.Disk) bool { return true },
	} {
		if m, ok := v.Find(func(m blockstore.Disk) bool { return (m.Path == name || m.ID == name) && suits(m) }); ok {
			return m, nil
		}
	}
	return blockstore.Disk{}, fmt.Errorf("%q is not a disk of this pool; its disks are %s", name, v.Paths(func(blockstore.Disk) bool { return true }))
}

// Paths lists, for a message, the paths of the members that match.
func (v *View) Paths(match func(blockstore.Disk) bool) string {
	var paths []string
	for _, m := range v.Disks {
		if match(m) {
			paths = append(paths, fmt.Sprintf("%q", m.Path))
		}
	}
	return strings.Join(paths, ", ")
}

// Overdue reports whether a member has been away for so long that its shards go elsewhere.
func (v *View) Overdue(m blockstore.Disk) bool { return v.Layout.Member(m.Member).Overdue }

// Redundancy returns how many more members may fail, or a negative number if data is unreadable.
func (v *View) Redundancy() int { return v.Layout.Redundancy(v.Margin) }

// Of returns where a stripe lies.
func Of(st *blockstore.Stripe) placement.Stripe {
	return placement.Stripe{Code: st.Code, Members: st.Members, Damaged: st.Damaged, ShardBytes: st.ShardBytes(), Tolerance: st.Tolerance, Laid: st.Laid}
}

// Conditions returns a text that differs whenever work that stopped, with so many stripes left, might get further.
func (v *View) Conditions(left int64) string {
	var spare int64
	for _, m := range v.Layout.Targets() {
		spare += m.Spare
	}
	return fmt.Sprint(left, spare, v.Degraded, v.Unreadable)
}

// A Retry holds back work that has failed, until the members change or a back-off is over.
// The zero value allows a try.
type Retry struct {
	membership string
	backoff    clock.Backoff
}

// MembersChanged reports whether the members differ from those at the last failure.
func (r *Retry) MembersChanged(v *View) bool { return r.membership != v.Membership }

// Due reports whether the work may be tried.
func (r *Retry) Due(v *View) bool { return r.MembersChanged(v) || r.backoff.Over(v.Now) }

// Failed puts off the next try, by limit at most.
func (r *Retry) Failed(v *View, limit time.Duration) {
	r.membership = v.Membership
	r.backoff.Extend(v.Now, limit)
}
