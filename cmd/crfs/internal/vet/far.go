package vet

import (
	"cmp"
	"fmt"

	"crfs/cmd/crfs/internal/afar"
	"crfs/cmd/crfs/internal/drive"
	"crfs/cmd/crfs/internal/place"
	"crfs/internal/location"
)

// farDisk has a directory's own host make the checks that need its mounts.
func (p Pool) farDisk(dir string) error {
	facts, err := afar.Examine(p.Config.Remote(), dir, p.Force)
	if err := cmp.Or(err, facts.Unfit, p.mayLieInMemory(dir, facts.Info.InMemory)); err != nil {
		return err
	}
	if facts.Info.Host == "" || facts.Info.Machine != "" {
		return nil
	}
	// It may lie in the pool itself, or in one of its places.
	if err := p.disk(location.PathOf(dir)); err != nil {
		return fmt.Errorf("%q is on this very host, and %w", dir, err)
	}
	return nil
}

// facts are zero for a directory that cannot be looked at, which Disk or the store reports.
func (p Pool) facts(dir string) afar.Facts {
	facts, _ := afar.Examine(p.Config.Remote(), dir, true)
	return facts
}

// FarWarnings is Warnings for those of the directories that lie elsewhere.
func (p Pool) FarWarnings(dirs ...string) (warnings []string) {
	for _, dir := range dirs {
		if location.IsFar(dir) {
			warnings = append(warnings, p.facts(dir).Warnings...)
		}
	}
	return warnings
}

// InMemory reports whether a directory of any host may be empty after the next boot.
func (p Pool) InMemory(dir string) bool {
	if location.IsFar(dir) {
		return p.facts(dir).Info.InMemory
	}
	return place.InMemory(dir)
}

// Resting returns the member that a directory of any host would be.
func (p Pool) Resting(dir string) drive.Member {
	if !location.IsFar(dir) {
		return Resting(dir, dir)
	}
	member := drive.Member{Path: dir}
	if info := p.facts(dir).Info; info.Host != "" {
		member.Fates = drive.Under(info).Fates
	}
	return member
}
