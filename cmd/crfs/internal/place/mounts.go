package place

import (
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// MountOf returns the mount that holds a resolved path, or nil if the table does not say. It touches no disk.
func MountOf(path string) (holder *mountinfo.Info) {
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return !Within(path, m.Mountpoint), false })
	// A mount that was made over another's parent hides it, so the way down follows the parents.
	listed := map[int]bool{}
	for _, m := range mounts {
		listed[m.ID] = true
	}
	for {
		var next *mountinfo.Info
		for _, m := range mounts {
			child := holder == nil && (!listed[m.Parent] || m.Parent == m.ID) || holder != nil && m != holder && m.Parent == holder.ID
			if child && (next == nil || len(m.Mountpoint) <= len(next.Mountpoint)) {
				next = m
			}
		}
		if next == nil {
			return holder
		}
		holder = next
	}
}

// aliases returns a resolved path, and those that lead to the same place through other mounts of its filesystem.
func aliases(path string) []string {
	paths, holder := []string{path}, MountOf(path)
	if holder == nil {
		return paths
	}
	inner := filepath.Join(holder.Root, strings.TrimPrefix(path, holder.Mountpoint))
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { // with no table, none is known
		return m.ID == holder.ID || m.Major != holder.Major || m.Minor != holder.Minor || !Within(inner, m.Root), false
	})
	for _, m := range mounts {
		alias := filepath.Join(m.Mountpoint, strings.TrimPrefix(inner, m.Root))
		if shown := MountOf(alias); shown != nil && shown.ID == m.ID {
			paths = append(paths, alias)
		}
	}
	return paths
}

// OneFilesystem reports whether two absolute paths are known to lie on the same filesystem.
func OneFilesystem(a, b string) bool {
	x, y := MountOf(Real(a)), MountOf(Real(b))
	return x != nil && y != nil && x.Major == y.Major && x.Minor == y.Minor
}

// PoolType is how the mount table names a pool's filesystem.
const PoolType = "fuse.crfs"

// A Pool is a mounted one.
type Pool struct {
	MountPoint, Config string
	User               int // who mounted it
}

// Pools lists the mounted pools, those of all users.
func Pools() (pools []Pool) {
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter(PoolType)) // with no table, none is known
	for _, m := range mounts {
		pools = append(pools, Pool{m.Mountpoint, m.Source, Mounter(m)})
	}
	return pools
}

// Mounter returns the user who made a FUSE mount.
func Mounter(m *mountinfo.Info) int {
	_, rest, _ := strings.Cut(m.VFSOptions, "user_id=")
	id, _, _ := strings.Cut(rest, ",")
	user, _ := strconv.Atoi(id) // the kernel always gives it
	return user
}
