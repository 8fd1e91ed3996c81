package repaird

import (
	"cmp"

	"crfs/internal/placement"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/watch"
)

// A Change is one of the commands that reshape a pool. The zero Change is a rebalance.
type Change struct {
	Rule     *placement.Rule // to convert to
	Old, New string          // the member that leaves, and the directory that joins; both for a replacement
	Fast     bool            // New joins as a fast member
	// Enclosure, if set, is to be that of the member Old, which then stays.
	Enclosure *string
}

// A Forecast says about what a change would do. Sizes are in bytes, and count only the disks that are online.
type Forecast struct {
	Rule      placement.Rule
	Tolerance int
	Capacity  int64 // used and free
	Stranded  int64 // more that a rebalance would then make usable
	Move      int64 // to rewrite, rebuild or copy
	// AutoCapacity is what an automatic width would hold at the same tolerance, or 0 unless that is clearly more.
	AutoCapacity int64
	// Exposure says why the pool would not survive the loss of a domain, though it is to.
	Exposure error
}

// Forecast writes nothing. It fails where the command would refuse for want of disks or room.
func (d *Daemon) Forecast(c Change) (Forecast, error) {
	after, err := d.layoutAfter(c)
	if err != nil {
		return Forecast{}, err
	}
	o := after.Outlook()
	if c == (Change{}) {
		o.Capacity, o.Stranded, o.Move = o.Capacity+o.Stranded, 0, o.Move+after.Balance().BytesToMove(after)
	}
	f := Forecast{Rule: after.Rule, Tolerance: o.Tolerance, Capacity: o.Capacity, Stranded: o.Stranded, Move: o.Move}
	f.Exposure = after.Rule.Unsurvivable(after.Seats())
	if auto, err := placement.Auto(0, after.Staying(), after.Rule.Code.Tolerance()); err == nil && !after.Rule.Auto {
		auto.SurviveDomain = after.Rule.SurviveDomain
		if other := after.Under(auto).Outlook(); other.Capacity+other.Stranded > (o.Capacity+o.Stranded)/20*21 {
			f.AutoCapacity = other.Capacity + other.Stranded
		}
	}
	return f, nil
}

func (d *Daemon) layoutAfter(c Change) (*placement.Pool, error) {
	v := d.view()
	switch {
	case c.Rule != nil:
		return v.Layout.Under(*c.Rule), cmp.Or(d.foldersAllow(*c.Rule), canConvert(v, v.Seated(*c.Rule)))
	case c.Enclosure != nil:
		m, err := v.Named(c.Old, "")
		if err != nil {
			return nil, err
		}
		return v.Layout.Housing(m.Member, *c.Enclosure), canHouse(v, m, *c.Enclosure)
	case c.Old == "" && c.New == "":
		return v.Layout, canRebalance(v)
	case c.Old == "":
		blank, err := d.changes.BlankAt(c.New)
		if old, ok := v.ReplacedBy(blank); c.Fast || ok && old.Fast {
			return v.Layout, err
		} else if ok && err == nil {
			return v.Layout.With(view.Blank(blank), old.Member), canReplace(v, old, blank)
		}
		return v.Layout.With(view.Blank(blank), 0), cmp.Or(err, v.CanAdd(blank))
	}
	old, err := v.Named(c.Old, c.New)
	switch next, _ := v.AttachedAt(c.New); {
	case err != nil && c.New == "" && d.lists.Role(c.Old) != watch.Unlisted:
		return v.Layout, nil
	case err != nil, old.Leaving && (c.New == "" || next.Replaces == old.Member): // it was begun before
		return v.Layout, err
	case c.New == "":
		return v.Layout.Without(old.Member), canRemove(v, old)
	}
	blank, err := d.replacementAt(c.New, old)
	if err != nil || old.Fast {
		return v.Layout, err
	}
	return v.Layout.With(view.Blank(blank), old.Member), canReplace(v, old, blank)
}
