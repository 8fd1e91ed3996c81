package survey

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
	"crfs/internal/location"
)

// NotAReplacement says why a blank directory at a member's path is not a new disk in that member's place,
// or returns nil. Where a disk fails to mount, its path leads to an empty folder of the system's own disk.
func NotAReplacement(was format.Place, now disk.Info, attached []*member.Conn) error {
	beside := func(c *member.Conn) bool { return c.Info().Filesystem == now.Filesystem }
	switch {
	case now.Mount != was.Mount:
		return fmt.Errorf("nothing is mounted at %q, which held the member", was.Mount)
	case now.Covers && !slices.ContainsFunc(attached, beside):
		return fmt.Errorf("%q is mounted over another disk, which may be the member; unmount it, and if that disk is dead, that too", now.Mount)
	}
	// A bind mount is there whether or not its source is, and only its root tells the difference.
	same := now.Root == "/" || now.Root == was.Root
	for _, c := range attached {
		// Format 1 did not record the root, but a mount that holds another member is the right one.
		same = same || was.Root == "" && c.Info().Mount == now.Mount
	}
	if !same {
		return fmt.Errorf("%q shows the folder %q of another filesystem, not the disk that held the member; is that disk mounted?", now.Mount, now.Root)
	}
	return nil
}

// NewDiskAbove handles a member that was a folder at the top of its disk, which a new disk
// lacks. If r found no folder, and an empty disk is mounted where that member's was, it returns a look at that disk.
// A neighbouring pool may have been quicker to take that disk.
func NewDiskAbove(d member.Dialer, r *Result, was format.Place, attached []*member.Conn) *Result {
	if r.State != Absent || !errors.Is(r.Err, fs.ErrNotExist) || location.Dir(r.Path) != was.Mount || location.IsTop(was.Mount) {
		return nil
	}
	above := Look(d, []string{was.Mount}, format.PoolID{})[0]
	if above.State == Occupied {
		above = lookPastNeighbours(d, above, attached)
	}
	if above.State == Blank && NotAReplacement(was, above.Info(), attached) == nil {
		return above
	}
	d.Release(above.Conn)
	return nil
}
