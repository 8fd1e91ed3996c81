package fstab

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/disk"
)

// An UnmountedError reports a directory whose disk is not mounted.
type UnmountedError struct{ Entry }

func (e *UnmountedError) Error() string {
	return fmt.Sprintf("nothing is mounted at %q, though %s says that a disk belongs there", e.Target, e.From)
}

// Unwrap says that the disk is not there, which is more than that it could not be read.
func (e *UnmountedError) Unwrap() error { return fs.ErrNotExist }

// Unmounted returns an UnmountedError if path lies under a mount that should be there and is not.
func Unmounted(path string) error {
	entries := append(Lines(), enabledUnits("/etc/systemd/system", "/run/systemd/system")...)
	// What is mounted is not looked at, as it may be a share that hangs.
	entries = slices.DeleteFunc(entries, func(e Entry) bool {
		m := place.MountOf(e.Target)
		return m != nil && m.Mountpoint == e.Target
	})
	if len(entries) == 0 {
		return nil
	}
	paths := []string{path}
	for _, e := range entries {
		paths = append(paths, e.Target)
	}
	paths = place.RealAll(paths)
	holder := place.MountOf(paths[0])
	for i, target := range paths[1:] {
		if holder != nil && place.Within(paths[0], target) && !place.Within(holder.Mountpoint, target) {
			return &UnmountedError{entries[i]}
		}
	}
	return nil
}

// Guard takes the outcome of opening path, and turns it into an UnmountedError if that is a bare mount point.
func Guard(path string, dir disk.Dir, err error) (disk.Dir, error) {
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	switch unmounted := Unmounted(path); {
	case unmounted != nil && err != nil:
		return nil, unmounted
	case unmounted != nil && !mayHoldMember(dir):
		return nil, errors.Join(unmounted, dir.Close())
	}
	return dir, err
}

// mayHoldMember lets a pool that was made on a bare mount point go on working.
func mayHoldMember(dir disk.Dir) bool {
	names, err := dir.List(".")
	return err != nil || slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, place.Label) || name == place.Journal })
}

// Vet checks directories that are to hold members. It refuses one whose disk is not mounted,
// unless forced, and warns of those on the filesystem that holds the system.
func Vet(paths []string, force bool) (warnings []string, err error) {
	for _, path := range paths {
		if err := Unmounted(path); err != nil && !force {
			return nil, fmt.Errorf("cannot use %q: %w; mount it first, as it would hide what crfs writes now. To use the bare directory, give --force", path, err)
		}
	}
	return SystemWarning(paths), nil
}

// SystemWarning names those of the paths that lie on the root filesystem, if any do.
func SystemWarning(paths []string) []string {
	system, resolved := place.MountOf("/"), place.RealAll(paths)
	var names []string
	for i, path := range paths {
		if m := place.MountOf(resolved[i]); system != nil && m != nil && m.Major == system.Major && m.Minor == system.Minor {
			names = append(names, report.Quote(path))
		}
	}
	if len(names) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("the system's own filesystem holds %s, and the pool can fill it; if a disk belongs there, it is not mounted",
		strings.Join(slices.Compact(names), ", "))}
}
