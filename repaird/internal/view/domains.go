package view

import (
	"fmt"

	"crfs/blockstore"
	"crfs/internal/location"
	"crfs/internal/placement"
)

// Blank returns what the placement rule needs of a directory that may join.
func Blank(d blockstore.Disk) placement.Blank {
	return placement.Blank{Info: d.Info, Host: location.HostOf(d.Path)}
}

// Seated returns a rule as it would be in this pool's domains.
func (v *View) Seated(rule placement.Rule) placement.Rule {
	if !rule.SurviveDomain && rule.Spreading == "" {
		return rule
	}
	return v.Layout.Under(rule).Rule
}

// staysPlaceable refuses a change after which the domains would no longer take whole stripes.
func (v *View) staysPlaceable(after *placement.Pool) error {
	if err := after.Rule.Unplaceable(after.Seats()); err != nil && v.Rule.Unplaceable(v.Layout.Seats()) == nil {
		return fmt.Errorf("%w: the pool is to survive the loss of a domain, and afterwards %w; change that first, or give it up with crfs convert --survive-domain=false",
			blockstore.ErrTooFew, err)
	}
	return nil
}

// CanHouse checks that all data can be placed, and would fit, once a member is known to be in an enclosure.
func (v *View) CanHouse(m blockstore.Disk, enclosure string) error {
	if enclosure != "" {
		if err := placement.CheckEnclosure(enclosure); err != nil {
			return err
		}
	}
	return v.canRegroup(v.Layout.Housing(m.Member, enclosure))
}

// CanAdd is CanHouse for a new member. The first on another host makes one domain of all that are on this one.
func (v *View) CanAdd(blank blockstore.Disk) error {
	if !v.Rule.SurviveDomain || blank.Fast {
		return nil
	}
	if err := v.canRegroup(v.Layout.With(Blank(blank), 0)); err != nil {
		return fmt.Errorf("cannot add %q: %w", blank.Path, err)
	}
	return nil
}

func (v *View) canRegroup(after *placement.Pool) error {
	if err := v.staysPlaceable(after); err != nil || after.Bunched() <= v.Layout.Bunched() {
		return err
	}
	return v.canHold(after, after.Rule)
}
