package vet

import (
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/drive"
	"crfs/internal/disk"
)

// A Spread says what each member of a pool rests on.
type Spread []drive.Member

// Resting returns the member at path as if it lay where dir does. It rests on nothing if dir cannot be looked at, which the store reports.
func Resting(path, dir string) drive.Member {
	member := drive.Member{Path: path}
	d, err := disk.OS{}.Open(dir)
	if err != nil {
		return member
	}
	defer d.Close() //nolint:errcheck // only looked at
	if info, err := d.Probe(); err == nil {
		member.Fates = drive.Under(info).Fates
	}
	return member
}

func (s Spread) without(path string) Spread {
	return slices.DeleteFunc(slices.Clone(s), func(m drive.Member) bool { return m.Path == path })
}

func (s Spread) with(m drive.Member) Spread { return append(s.without(m.Path), m) }

// Warnings names the members that m would fail together with.
func (s Spread) Warnings(m drive.Member) []string {
	shares := func(fate drive.Fate) bool { return slices.Contains(m.Fates, fate) }
	together := slices.DeleteFunc(s.with(m), func(other drive.Member) bool { return !slices.ContainsFunc(other.Fates, shares) })
	return drive.Share(together).Warnings()
}

// alone reports whether the member at path has its devices to itself.
func (s Spread) alone(path string) bool {
	return slices.ContainsFunc(s, func(m drive.Member) bool { return m.Path == path && len(s.Warnings(m)) == 0 })
}

// MayMove refuses to empty the member at old into next if that gives up a device of its own for
// a shared one, or if the pool would then survive the loss of fewer devices.
func (s Spread) MayMove(old string, next drive.Member, tolerance int) error {
	rest := s.without(old)
	warnings := rest.Warnings(next)
	if len(rest) == len(s) || len(warnings) == 0 {
		return nil
	}
	if s.alone(old) || drive.Share(rest.with(next)).Survives(tolerance) < drive.Share(s).Survives(tolerance) {
		return fmt.Errorf("the pool would survive the loss of fewer disks than now: %s, or give --force", warnings[0])
	}
	return nil
}

// spread returns the members that are there and stay, and the path of the one whose path or id is name.
func (m Members) spread(name string) (s Spread, path string) {
	for _, member := range m {
		if member.State == blockstore.Absent || member.Leaving {
			continue
		}
		s = append(s, drive.Member{Path: member.Path, Fates: drive.Under(member.Info).Fates})
		if name == member.Path || name == member.ID {
			path = member.Path
		}
	}
	return s, path
}

// MayReplace is MayMove for the member whose path or id is old. Nothing is given up for one that is absent.
func (m Members) MayReplace(old string, next drive.Member, tolerance int) error {
	s, path := m.spread(old)
	return s.MayMove(path, next, tolerance)
}

// MayRemove refuses to empty a member that has a device of its own into members that share one. That is a replacement in two steps.
func (m Members) MayRemove(old string) error {
	s, path := m.spread(old)
	holds := slices.ContainsFunc(m, func(d blockstore.Disk) bool { return d.Path == path && d.Held > 0 })
	if warnings := drive.Share(s.without(path)).Warnings(); holds && s.alone(path) && len(warnings) > 0 {
		return fmt.Errorf("the shards of %q would go from a disk of their own to a shared one: %s, or give --force", path, warnings[0])
	}
	return nil
}

// Joining names the members that next would fail together with. old is the one that it replaces, or "".
func (m Members) Joining(old string, next drive.Member) []string {
	s, path := m.spread(old)
	return s.without(path).Warnings(next)
}
