package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/location"
)

// OwnsAny reports whether the user owns one of the paths.
func OwnsAny(uid int, paths []string) bool {
	for owner := range askEach(paths, ownerOf) {
		if owner == uid {
			return true
		}
	}
	return false
}

// askEach yields the answers as they come, and waits for no hung disk.
func askEach[T any](paths []string, ask func(path string) T) iter.Seq[T] {
	return func(yield func(T) bool) {
		answers := make(chan T, len(paths))
		for _, path := range paths {
			go func() { answers <- ask(path) }()
		}
		timeout := time.After(2 * time.Second)
		for range paths {
			select {
			case answer := <-answers:
				if !yield(answer) {
					return
				}
			case <-timeout:
				return
			}
		}
	}
}

// ownerOf returns -1 for what cannot be looked at.
func ownerOf(path string) int {
	info, err := os.Stat(path)
	if err != nil {
		return -1
	}
	return int(info.Sys().(*syscall.Stat_t).Uid)
}

// An ownership is what one member's files show of who owns the pool.
type ownership struct {
	user    int  // who owns its label, or -1
	rootsIn bool // root has written to its journal
	kept    bool // its filesystem keeps owners, and does not make them up from a mount option
}

func ownershipOf(path string) ownership {
	c := ownership{user: ownerOf(filepath.Join(path, place.Label))}
	segments, _ := os.ReadDir(filepath.Join(path, place.Journal)) // a member that cannot be read shows nothing
	c.rootsIn = slices.ContainsFunc(segments, func(e fs.DirEntry) bool { return ownerOf(filepath.Join(path, place.Journal, e.Name())) == 0 })
	if m := place.MountOf(place.Real(path)); m != nil {
		c.kept = slices.Contains([]string{"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "jfs", "tmpfs", "overlay"}, m.FSType)
	}
	return c
}

// otherUser returns the user whose pool root is about to open, or 0. What root writes to its
// members or its index is private to root, and would shut that user out. Where root has written
// already, that has happened, and the pool is root's.
func otherUser(c *config.Config) (user int) {
	if os.Geteuid() != 0 {
		return 0
	}
	configOwner := ownerOf(c.Path)
	for found := range askEach(location.Local(c.Disks), ownershipOf) {
		if found.user > 0 && found.rootsIn {
			return 0
		} else if found.user > 0 && (found.kept || found.user == configOwner) {
			user = found.user
		}
	}
	return user
}

// MayWrite refuses root a pool that is a user's.
func MayWrite(c *config.Config) error {
	if user := otherUser(c); user != 0 {
		return notRoots(user, c)
	}
	return nil
}

func notRoots(user int, c *config.Config) error {
	return fmt.Errorf("the pool is user %d's, who could not read what root writes; run this as that user, or make the pool root's for good with: %s",
		user, report.Command(slices.Concat([]string{"chown", "-RH", "root", c.Path}, location.Local(c.Disks))...))
}

var errNotYours = errors.New("the pool is another user's; run this with sudo, or as that user")

// MountedByOther reports a pool whose daemon this user cannot reach, though its disks may be readable.
func MountedByOther(c *config.Config) error {
	for _, m := range place.Pools() {
		if os.Geteuid() != 0 && m.User != os.Geteuid() && m.Config == c.Path {
			return fmt.Errorf("%w: user %d has mounted it at %q: %w", fs.ErrPermission, m.User, m.MountPoint, errNotYours)
		}
	}
	return nil
}
