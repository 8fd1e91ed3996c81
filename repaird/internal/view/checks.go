package view

import (
	"cmp"
	"fmt"

	"crfs/blockstore"
	"crfs/internal/placement"
	"crfs/repaird/internal/words"
)

// CanRemove checks that the pool can do without old.
func (v *View) CanRemove(old blockstore.Disk) error {
	if v.Layout.Undoes(old.Member) {
		return nil // its shards go back to where they were
	}
	if old.Fast {
		return v.canRemoveFast(old)
	}
	after := v.Layout.Without(old.Member)
	if least, staying := v.Rule.Narrowest(), after.Staying(); staying < least && v.Rule.Auto {
		return fmt.Errorf("surviving the loss of %s takes %d, and %d would be left; use crfs disk replace%s",
			words.Plural(int64(least-1), "disk"), least, staying, lowerTolerance(staying))
	} else if staying < least {
		return fmt.Errorf("%s needs %d disks, and %d would be left; use crfs disk replace, or first crfs convert --width %d",
			v.Code, v.Code.N, staying, staying)
	}
	if least := after.Safest().Narrowest(); after.Staying() < least {
		return fmt.Errorf("some files are to survive the loss of %s, which takes %d, and %d would be left; use crfs disk replace, "+
			"or first lower that with crfs folder set, and delete the snapshots that keep it", words.Plural(int64(least-1), "disk"), least, after.Staying())
	}
	if err := v.staysPlaceable(after); err != nil {
		return err
	}
	if _, unreadable := v.Layout.Holds(old.Member); unreadable && !Readable(old) {
		return fmt.Errorf("%s cannot be read without it; bring the absent disks back, or delete the files that crfs status names", words.Plural(v.Unreadable, "stripe"))
	}
	if v.Rule.Auto {
		return v.canHold(after, after.Rule)
	}
	if after.Weigh(v.Used) != v.Used { // some stripes have an automatic width all the same
		if err := v.canHold(after, after.Rule); err != nil {
			return err
		}
	}
	return v.CanDrain(old, nil)
}

func (v *View) canRemoveFast(old blockstore.Disk) error {
	if _, unreadable := v.Layout.Holds(old.Member); unreadable {
		return fmt.Errorf("%s on it cannot be read; bring it back if it is absent, or delete the files that crfs status names", words.Plural(v.Rest.Stripes, "stripe"))
	}
	return nil
}

func lowerTolerance(disks int) string {
	if disks < 2 {
		return ""
	}
	return fmt.Sprintf(", or first crfs convert --tolerate %d", disks-1)
}

// CanDrain checks that old's shards fit on the other members and on blank, which may be nil.
func (v *View) CanDrain(old blockstore.Disk, blank *blockstore.Disk) error {
	var info *placement.Blank
	if blank != nil {
		info = new(Blank(*blank))
	}
	if blank != nil && v.Rule.SurviveDomain {
		if err := v.staysPlaceable(v.Layout.With(*info, old.Member)); err != nil {
			return err
		}
	}
	switch short, crowded := v.Layout.Drain(v.Layout.Member(old.Member), info); {
	case crowded != nil && v.Rule.SurviveDomain:
		return fmt.Errorf("%w: every other disk that is online holds a shard of its %s stripes already, or is in a domain that has %d of them; "+
			"bring back or add a disk in its domain, or in a new one", blockstore.ErrTooFew, crowded, crowded.Tolerance())
	case crowded != nil:
		return fmt.Errorf("%w: every other disk that is online holds a shard of its %s stripes already; bring back, replace or add a disk first",
			blockstore.ErrTooFew, crowded)
	case short > 0:
		return fmt.Errorf("it holds %s, and there is room for %s of that; use a larger disk, or delete %s of files first",
			words.Size(old.Held), words.Size(old.Held-short), words.Size(int64(float64(v.Used)*float64(short)/float64(old.Held))))
	}
	return nil
}

// CanConvert checks that all data can be placed in full under a rule, and would fit.
func (v *View) CanConvert(rule placement.Rule) error {
	// One that was made to give up its quorum, by force or by moving disks, can still change its code.
	judge := rule.Unsurvivable
	if v.Rule.SurviveDomain {
		judge = rule.Unplaceable
	}
	if err := judge(v.Layout.Seats()); err != nil && rule != v.Rule {
		return fmt.Errorf("it could not survive the loss of a domain: %w", err)
	}
	return v.canHold(v.Layout, rule)
}

func (v *View) canHold(layout *placement.Pool, rule placement.Rule) error {
	if err := rule.Code.Validate(); err != nil {
		return err
	}
	if err := v.canPlace(layout, rule); err != nil {
		return err
	}
	if room, used := layout.RoomUnder(rule), layout.Under(rule).Weigh(v.Used); used > room {
		room = int64(float64(room) * (float64(v.Used) / float64(used)))
		return fmt.Errorf("the pool holds %s, and would have room for %s; add a disk, or delete %s of files first",
			words.Size(v.Used), words.Size(room), words.Size(v.Used-room))
	}
	return nil
}

// FreeAfter returns the pool's free space once some data has been written anew, for a folder of a tolerance. It
// refuses a tolerance that has changed if the members that are online are too few for it, and data that would not fit.
func (v *View) FreeAfter(shift placement.Shift, t placement.Tolerance, changed bool) (int64, error) {
	rule := v.Layout.RuleOf(t)
	if least := rule.Narrowest(); changed && v.Layout.Staying() < least {
		return 0, fmt.Errorf("surviving the loss of %s takes %d, and the pool has %d; use crfs disk add first",
			words.Plural(int64(rule.Code.Tolerance()), "disk"), least, v.Layout.Staying())
	}
	if len(shift.Data) == 0 {
		return v.Free, nil
	}
	if err := v.canPlace(v.Layout, rule); err != nil {
		return 0, err
	}
	_, before := v.Layout.Filled(placement.Shift{}, v.Waste)
	share, room := v.Layout.Filled(shift, v.Waste)
	free := v.Free + int64((1-share)*float64(room)) - before
	if share > 1 && v.Layout.Grows(shift) {
		var data int64
		for _, bytes := range shift.Data {
			data += bytes
		}
		return 0, fmt.Errorf("%s would have to be written anew, and there is room for %s of that; add a disk, or delete files first",
			words.Size(data), words.Size(int64(float64(data)/share)))
	}
	return max(0, free), nil
}

// CanPlace checks that enough members are online to take every shard of a new stripe.
func (v *View) CanPlace() error { return v.canPlace(v.Layout, v.Rule) }

func (v *View) canPlace(layout *placement.Pool, rule placement.Rule) error {
	if layout.CanPlace(rule) {
		return nil
	}
	code, online := rule.At(0), len(layout.Targets())
	away := v.Paths(func(m blockstore.Disk) bool { return layout.Member(m.Member).Awaited() })
	if online >= code.N {
		return fmt.Errorf("%w: %s has %d shards, and with at most %d in each domain the disks that are online take %d; bring back or add %s",
			blockstore.ErrTooFew, code, code.N, code.Tolerance(), layout.Online(rule), cmp.Or(away, "a disk in another domain"))
	}
	if away != "" {
		return fmt.Errorf("%w: %s needs %d online, and %d are; bring back or replace %s", blockstore.ErrTooFew, code, code.N, online, away)
	}
	return fmt.Errorf("%w: %s needs %d, and the pool has %d; use crfs disk add first", blockstore.ErrTooFew, code, code.N, online)
}

// CanRebalance checks that every member that holds shards is online.
func (v *View) CanRebalance() error {
	if away := v.Paths(func(m blockstore.Disk) bool { return Awaited(m) && m.Held > 0 }); away != "" {
		return fmt.Errorf("%w: bring back, replace or remove %s first", blockstore.ErrTooFew, away)
	}
	return v.CanPlace()
}
