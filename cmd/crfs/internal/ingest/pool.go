// Package ingest moves files from the disks that they lie on into a mounted pool.
package ingest

import (
	"os"
	"path/filepath"

	"crfs/coding"
)

// Room is what a pool can still take, and whether it is fit to hold anyone's only copy.
type Room struct {
	// Unsafe says why the pool is below its full tolerance, or takes no writes. It is empty if neither is so.
	Unsafe  string
	Code    coding.Spec // of the widest new stripe
	Narrows bool        // a stripe spans only the members that have room
	Free    int64       // as df shows it
	Members []Member
	Own     []string // the index, the config and the like, which must stay where they are
}

// A Member is one of the pool's disks.
type Member struct {
	Path       string
	Filesystem uint64
	Spare      int64 // bytes that it can take; negative if its reserve is not free
}

// IsMember reports whether dir holds a label, of whichever pool.
func IsMember(dir string) bool {
	for _, name := range []string{"crfs.label", "crfs.label.copy"} {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return true
		}
	}
	return false
}
