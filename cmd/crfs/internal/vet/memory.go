package vet

import (
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/place"
)

// Members are a pool's disks, as its status lists them.
type Members []blockstore.Disk

func (m Members) paths(inMemory bool) (paths []string) {
	for _, d := range m {
		if d.State != blockstore.Absent && d.InMemory == inMemory {
			paths = append(paths, d.Path)
		}
	}
	return paths
}

// Trial reports whether all members lie in memory. One that is absent is taken to be like the rest,
// unless it was last seen on a block device and they are on none.
func (m Members) Trial() bool {
	wasOnDevice := func(d blockstore.Disk) bool { return d.State == blockstore.Absent && d.Device != "" }
	isOnDevice := func(d blockstore.Disk) bool { return d.State != blockstore.Absent && d.Device != "" }
	alike := !slices.ContainsFunc(m, wasOnDevice) || slices.ContainsFunc(m, isOnDevice)
	return alike && len(m.paths(true)) > 0 && len(m.paths(false)) == 0
}

// Warnings names those that lie in memory.
func (m Members) Warnings() []string { return memoryWarning(m.paths(true)) }

// MayMove refuses to move shards off a disk while a member in memory could get them.
// from is the path or id of the one member that is to be emptied, or "" if all may give shards.
func (m Members) MayMove(from string) error {
	onDisk := func(d blockstore.Disk) bool {
		return d.State != blockstore.Absent && !d.InMemory && (from == "" || from == d.Path || from == d.ID)
	}
	if memory := m.paths(true); len(memory) > 0 && slices.ContainsFunc(m, onDisk) {
		return fmt.Errorf("the member %q lies in memory, and would get data that is on a disk now; first replace it, or remove it", memory[0])
	}
	return nil
}

// Sources refuses to move files from a disk into a pool of which any member lies in memory.
// far are those on other hosts that do.
func Sources(members, far, sources []string) error {
	member := slices.IndexFunc(members, func(dir string) bool {
		return slices.Contains(far, dir) || place.InMemory(dir) && place.IsMember(dir)
	})
	if member < 0 {
		return nil
	}
	for _, source := range sources {
		if !place.InMemory(source) {
			return fmt.Errorf("the member %q lies in memory, so the next boot could take the files of %q; replace it with a disk, or copy the files instead",
				members[member], source)
		}
	}
	return nil
}
