// Package ingest moves files from the disks that they lie on into a mounted pool.
//
// Files move in batches, and each batch goes through these steps in turn:
//
//  1. Copy each file into the pool's staging folder, or an annex of that under a folder's settings, noting the sum of what was read.
//  2. Have the pool put all of that on its disks and empty its cache.
//  3. Read each copy back, and compare its sum and its attributes.
//  4. Link the copy to its names. No name in the pool is ever replaced or removed.
//  5. Have the pool make the names durable, give the files their folders' tolerance, and
//     confirm that it is at its full tolerance.
//  6. Delete each source file that the rule in release.go lets go, and then its copy's link in the staging folder.
//
// So at any moment each file is whole under its name in a source, or in the pool, or in both. A second run
// needs no record of the first: it empties the staging folder, and takes an equal file of the same name for the copy.
package ingest

import (
	"crfs/coding"
	"crfs/internal/crypt"
	"crfs/internal/placement"
)

// A Pool is a mounted pool, and the way to its daemon.
type Pool struct {
	MountPoint string
	Room       func() (Room, error)
	// Seal returns once all that was written is durable and in no cache, and says how that left the pool.
	Seal      func() (Room, error)
	Rebalance func() error
	Keys      func() (crypt.List, error) // an empty list if the pool is not encrypted

	// Secure returns once the files with these inodes have the tolerance that their folders ask for.
	Secure func([]uint64) error
	// Row says where the files of a Laying can go, and Lay stores its columns there.
	Row func(Laying) (placement.Row, error)
	Lay func(Laying) error
}

// Room is what a pool can still take, and whether it is fit to hold anyone's only copy.
type Room struct {
	// Unsafe says why the pool is below its full tolerance, or takes no writes. It is empty if neither is so.
	Unsafe    string
	Device    uint64      // of the daemon's mount
	Code      coding.Spec // of the widest new stripe
	Narrows   bool        // a stripe spans only the members that have room
	Free      int64       // as df shows it
	Stranded  int64       // that a rebalance would add to Free
	InNarrow  int64       // data in stripes that are narrower than Code
	Members   []Member
	Spreading placement.Spreading // of those over their domains
	Folders   []Folder
	Own       []string // the index, the config and the like, which must stay where they are

	FarInMemory []string // the members that lie in the memory of other hosts
}

// paths are the members' as the daemon has them, whatever the config says by now.
func (r *Room) paths() (paths []string) {
	for _, m := range r.Members {
		paths = append(paths, m.Path)
	}
	return paths
}

// A Member is one of the pool's disks.
type Member struct {
	ID         placement.MemberID
	Path       string
	Filesystem uint64
	Spare      int64 // bytes that it can take; negative if its reserve is not free
	Narrow     int64 // bytes that it holds of narrow stripes
}
