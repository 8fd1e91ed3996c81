// Package vet is the one check of a directory that a pool is about to take: by a command, from
// the config, as a hot spare or as a replacement.
package vet

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/fstab"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/location"
)

// A Pool is what a directory is checked against. Its paths are absolute.
type Pool struct {
	Config     *config.Config
	Index      string // empty if it is not known
	MountPoint string // empty if it is not mounted
	// Trial says that all that the pool has lies in memory. Only then may it take more memory, as no copy on a disk is given up for that.
	Trial bool
	Force bool // a directory may be used though its disk is not mounted
}

// Disk says why dir cannot become a member. It may be listed already. What it holds is for the store to judge.
func (p Pool) Disk(dir string) error {
	done := make(chan error, 1)
	go func() { done <- p.disk(dir) }()
	select {
	case err := <-done:
		return err
	case <-time.After(p.Config.DiskTimeout + slack):
		return fmt.Errorf("cannot use %q: it does not answer", dir)
	}
}

// slack allows for the other disks, each round of which is waited for briefly if one hangs.
const slack = 10 * time.Second

func (p Pool) disk(dir string) error {
	if _, err := fstab.Vet(location.Local([]string{dir}), p.Force); err != nil {
		return err
	}
	use := place.Use{Role: "disk", Path: dir}
	if !slices.Contains(p.Config.Listed(), dir) {
		use.Role = "new disk"
	}
	host := p.uses(place.Use{Role: "config", Path: p.Config.Path}, place.Use{Role: "index", Path: p.Index})
	others := append(place.Disks(slices.DeleteFunc(p.Config.Listed(), func(path string) bool { return path == dir })...), host...)
	if err := place.ApartFrom(use, others...); err != nil {
		return err
	}
	if location.IsFar(dir) {
		return p.farDisk(dir)
	}
	if slices.Contains(place.PoolsUnder(dir), p.Config.Path) {
		return fmt.Errorf("the %s %q is on the pool's own filesystem; choose a directory on another disk", use.Role, dir)
	}
	// The index may hold other things, and a container often gets both it and a disk from one folder.
	if err := place.Outside(use, slices.DeleteFunc(others, func(u place.Use) bool { return u.Role == "index" })...); err != nil {
		return err
	}
	// This waits for the disk, so one that was asleep has woken for the last check.
	if err := place.OutsideMembers(use); err != nil {
		return err
	}
	return p.mayLieInMemory(dir, place.InMemory(dir))
}

func (p Pool) mayLieInMemory(dir string, inMemory bool) error {
	if !p.Trial && inMemory {
		return fmt.Errorf("%q lies in memory, and would be empty after the next boot; give a directory on a disk", dir)
	}
	return nil
}

// uses returns the mount point and more, without those that have no path.
func (p Pool) uses(more ...place.Use) []place.Use {
	all := append(more, place.Use{Role: "mount point", Path: p.MountPoint})
	return slices.DeleteFunc(all, func(u place.Use) bool { return u.Path == "" })
}

// Apart checks the names of all the pool's places against each other. It waits for no disk, so it suits those that are in use.
func (p Pool) Apart() error {
	uses := append(place.Disks(p.Config.Listed()...), p.uses(place.Use{Role: "index", Path: p.Index})...)
	return errors.Join(place.Apart(uses...), place.ApartFrom(place.Use{Role: "config", Path: p.Config.Path}, place.Disks(p.Config.Listed()...)...))
}

// Warnings says what an owner should know of directories that pass, and lie on this host.
func Warnings(dirs ...string) []string {
	return append(fstab.SystemWarning(location.Local(dirs)), FastWarnings(dirs...)...)
}

// FastWarnings is Warnings for fast members. The system's own filesystem is a fit place for those, as they leave room on it.
func FastWarnings(dirs ...string) []string {
	dirs = location.Local(dirs)
	var memory, relayed []string
	for _, dir := range dirs {
		if place.InMemory(dir) {
			memory = append(memory, dir)
		} else if place.Relayed(dir) {
			relayed = append(relayed, fmt.Sprintf("another host or program serves %q, so crfs cannot see whether a disk is mounted there; make sure of that", dir))
		}
	}
	return append(memoryWarning(memory), relayed...)
}

// HostWarnings says what the next boot takes from the host.
func (p Pool) HostWarnings() (warnings []string) {
	if !p.Trial && p.Index != "" && place.InMemory(p.Index) {
		warnings = append(warnings, fmt.Sprintf("the index %q lies in memory, so it is rebuilt after each boot, and cannot tell then whether the disks are stale", p.Index))
	}
	if !p.Trial && place.InMemory(p.Config.Path) {
		warnings = append(warnings, fmt.Sprintf("the config %q lies in memory; after the next boot, crfs import must write it again", p.Config.Path))
	}
	return warnings
}

// memoryWarning names the members that lie in memory, if any do.
func memoryWarning(paths []string) []string {
	if len(paths) == 0 {
		return nil
	}
	var names []string
	for _, path := range paths {
		names = append(names, report.Quote(path))
	}
	return []string{fmt.Sprintf("what is stored in %s lies in memory, and is gone after the next boot; that is fit only for a trial", strings.Join(names, ", "))}
}
