package pool

import (
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/place"
)

// holds tells c's own holder from that of a copy of its disks, and from a user who only claims to be it.
func holds(other *control.Client, c *config.Config) bool {
	same := other.Config == c.Path || overlap(other.Disks, c.Disks) ||
		overlap(place.RealAll(append(other.Disks, other.Config)), place.RealAll(append(slices.Clone(c.Disks), c.Path)))
	return same && (other.UID == os.Geteuid() || ownsAny(other.UID, append([]string{c.Path}, c.Disks...)))
}

func overlap(a, b []string) bool {
	return slices.ContainsFunc(a, func(path string) bool { return slices.Contains(b, path) })
}

// ownsAny waits for no hung disk.
func ownsAny(uid int, paths []string) bool {
	answers := make(chan bool, len(paths))
	for _, path := range paths {
		go func() { answers <- ownerOf(path) == uid }()
	}
	timeout := time.After(2 * time.Second)
	for range paths {
		select {
		case owns := <-answers:
			if owns {
				return true
			}
		case <-timeout:
			return false
		}
	}
	return false
}

// ownerOf returns -1 for what cannot be looked at.
func ownerOf(path string) int {
	info, err := os.Stat(path)
	if err != nil {
		return -1
	}
	return int(info.Sys().(*syscall.Stat_t).Uid)
}

// otherUser returns the user whose pool root is about to open, or 0. What root writes to its
// members or its index is private to root, and would shut that user out.
func otherUser(c *config.Config) int {
	uid := ownerOf(c.Path)
	if os.Geteuid() != 0 || uid <= 0 {
		return 0
	}
	var labels []string
	for _, path := range c.Disks {
		labels = append(labels, filepath.Join(path, "crfs.label"))
	}
	if !ownsAny(uid, labels) {
		return 0
	}
	return uid
}
