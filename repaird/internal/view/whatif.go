package view

import (
	"math"
	"slices"

	"crfs/blockstore"
	"crfs/internal/width"
)

// changed returns the view of the pool with other members and another rule. No shard has moved yet.
func (v *View) changed(disks []blockstore.Disk, rule width.Rule) *View {
	status := v.Status
	status.Disks = disks
	staying := (&View{Status: status}).Staying()
	status.Code = rule.For(staying).Code
	shard := v.shardBytes()
	next := New(status, v.Now, DataIn(status.Code, shard), v.overdue)
	next.Rule = rule.For(staying)
	return next
}

// Under returns the view just after the pool has been given a rule.
func (v *View) Under(rule width.Rule) *View { return v.changed(v.Disks, rule) }

// Without returns the view just after old has begun to leave.
func (v *View) Without(old blockstore.Disk) *View {
	disks := slices.Clone(v.Disks)
	for i := range disks {
		disks[i].Leaving = disks[i].Leaving || disks[i].Member == old.Member
	}
	return v.changed(disks, v.Rule)
}

// With returns the view just after blank has joined, in the place of a member or, with 0, of none.
func (v *View) With(blank blockstore.Disk, replaces blockstore.MemberID) *View {
	blank.Member, blank.State, blank.Replaces = math.MaxUint16, blockstore.Online, replaces
	// The room on a filesystem that holds a member is counted already.
	if _, shared := v.Find(func(m blockstore.Disk) bool { return Online(m) && m.Filesystem == blank.Filesystem }); !shared {
		blank.Spare = max(0, blank.Free-v.reserve())
	}
	return v.changed(append(v.Without(v.ByID[replaces]).Disks, blank), v.Rule)
}

// reserve returns about what each member holds back.
func (v *View) reserve() int64 {
	least := int64(math.MaxInt64)
	for _, m := range v.Targets {
		if m.Spare > 0 {
			least = min(least, m.Free-m.Spare)
		}
	}
	if usual := 6 * v.shardBytes(); least > 16*usual { // the members are full, or share filesystems
		return usual
	}
	return least
}

// An Outlook is where the pool is heading, once the stripes that must change have done so.
type Outlook struct {
	Capacity  int64 // of data, used and free
	Stranded  int64 // more that a rebalance would then make usable
	Tolerance int
	Move      int64 // the bytes to rewrite, rebuild or copy on the way
}

// Outlook counts only the members that are online.
func (v *View) Outlook() Outlook {
	o := Outlook{Tolerance: v.Code.Tolerance()}
	removed := func(id blockstore.MemberID) bool {
		_, replaced := v.Find(func(m blockstore.Disk) bool { return v.succeeds(m, id) })
		return v.ByID[id].Leaving && !replaced
	}
	best := dataOn(v.Rule, v.capacities())
	o.Capacity = min(best, v.capacityKeeping(func(g blockstore.Group) bool {
		return v.Rule.Allows(g.Code) && !slices.ContainsFunc(stripeOf(g).Members, removed)
	}))
	o.Stranded = best - o.Capacity
	for _, g := range v.Groups {
		if st := stripeOf(g); v.MustRewrite(st) {
			o.Move += DataIn(g.Code, g.ShardBytes)
		} else {
			o.Move += int64(len(v.NeedOf(st).Moves)) * g.ShardBytes
			o.Tolerance = min(o.Tolerance, g.Code.Tolerance())
		}
	}
	return o
}
