// Package view works out what follows from the pool's status at one instant:
// what each stripe needs, and what would fit where. It does no I/O and changes nothing.
package view

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"crfs/blockstore"
	"crfs/repaird/internal/clock"
)

// A View is the pool at one instant. It never changes, so it needs no lock.
type View struct {
	blockstore.Status
	Now     time.Time
	ByID    map[blockstore.MemberID]blockstore.Disk
	Targets []blockstore.Disk // the members that take new shards
	// Membership is a text that differs whenever the members, their states or the code do.
	Membership string

	stripeBytes int64
	overdue     []blockstore.MemberID
}

// New returns the view of a status. A full stripe holds stripeBytes of data.
// The overdue members have been away for so long that their shards go elsewhere.
func New(status blockstore.Status, now time.Time, stripeBytes int64, overdue []blockstore.MemberID) *View {
	v := &View{Status: status, Now: now, ByID: map[blockstore.MemberID]blockstore.Disk{}, stripeBytes: stripeBytes, overdue: overdue}
	var membership strings.Builder
	fmt.Fprintln(&membership, v.Rule, v.Rule.Kind, v.ReadOnly == nil, overdue)
	for _, m := range v.Disks {
		if v.ByID[m.Member] = m; TakesShards(m) {
			v.Targets = append(v.Targets, m)
		}
		fmt.Fprintln(&membership, m.Member, m.State, m.Leaving, m.Path)
	}
	v.Membership = membership.String()
	return v
}

// Online reports whether a member is read from and written to.
func Online(m blockstore.Disk) bool { return m.State == blockstore.Online }

// TakesShards reports whether new shards may be placed on a member.
func TakesShards(m blockstore.Disk) bool { return Online(m) && !m.Leaving }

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
func (v *View) Overdue(m blockstore.Disk) bool {
	return !Online(m) && slices.Contains(v.overdue, m.Member)
}

// Gone reports whether a member's shards must be rebuilt, not copied or waited for.
func (v *View) Gone(m blockstore.Disk) bool { return m.Leaving && !Readable(m) || v.Overdue(m) }

// Redundancy returns how many more members may fail, or a negative number if data is unreadable.
// A faulted member counts as failed from the start, so the figure does not drop
// when the first stripe is written without it, or when it is unmounted.
func (v *View) Redundancy() int {
	least := v.Margin
	if least <= 0 || !slices.ContainsFunc(v.Disks, func(m blockstore.Disk) bool { return m.State == blockstore.Faulted }) {
		return least
	}
	least = min(least, len(v.Targets)-v.Rule.At(len(v.Targets)).K)
	for _, g := range v.Groups {
		online := 0
		for _, id := range g.Sound {
			online += count(Online(v.ByID[id]))
		}
		least = min(least, online-g.Code.K)
	}
	return max(0, least)
}

// Conditions returns a text that differs whenever work that stopped, with so many stripes left, might get further.
func (v *View) Conditions(left int64) string {
	var spare int64
	for _, m := range v.Targets {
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

func count(holds bool) int {
	if holds {
		return 1
	}
	return 0
}
