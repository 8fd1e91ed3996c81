// Package stamp tells that something has happened at a path, without waking the disk under it.
package stamp

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"crfs/internal/remote"
)

// A Stamp differs whenever another directory is at a path, or the names in it
// have changed. A path that is missing has the stamp of the directory above it,
// since a blank disk mounted there can replace a member that was a folder on its disk.
type Stamp struct {
	Sum        uint64 // 0 if the path cannot be looked at
	MountPoint bool
}

// Op asks another host for the stamp of a path.
const Op = remote.Op[remote.Name, Stamp]("stamp")

// Of asks only for what the kernel keeps in memory of a directory in steady use. It hangs if the mount does.
func Of(path string) Stamp {
	const mask = unix.STATX_INO | unix.STATX_BTIME | unix.STATX_CTIME | unix.STATX_MTIME | unix.STATX_MNT_ID | unix.STATX_MNT_ID_UNIQUE
	var st unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_NO_AUTOMOUNT, mask, &st)
	if errors.Is(err, unix.EINTR) {
		return Of(path)
	} else if above := filepath.Dir(path); errors.Is(err, unix.ENOENT) && above != path {
		return Stamp{Sum: Of(above).Sum}
	} else if err != nil {
		return Stamp{}
	}
	sum := xxh3.HashString(fmt.Sprint(st.Mnt_id, st.Dev_major, st.Dev_minor, st.Ino, st.Btime, st.Ctime, st.Mtime))
	return Stamp{sum, st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0}
}
