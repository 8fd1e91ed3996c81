package extract

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// restore sets the owner first, as that clears set-id bits and capabilities, and the times last.
// It fails only for want of room, so that a later run does it again. What else is not taken goes to n.bare.
func (n *node) restore() error {
	parent := n.parent
	var errs []error
	if os.Geteuid() == 0 {
		errs = append(errs, os.NewSyscallError("owner", unix.Fchownat(parent.fd(), n.at, int(n.UID), int(n.GID), unix.AT_SYMLINK_NOFOLLOW)))
	}
	errs = append(errs, n.setXattrs(fmt.Sprintf("/proc/self/fd/%d/%s", parent.fd(), n.at)), os.NewSyscallError("mode", n.chmod(parent)))
	times := []unix.Timespec{timespec(n.Atime), timespec(n.Mtime)}
	errs = append(errs, os.NewSyscallError("times", unix.UtimesNanoAt(parent.fd(), n.at, times, unix.AT_SYMLINK_NOFOLLOW)))
	n.bare = errors.Join(errs...)
	if errors.Is(n.bare, unix.EDQUOT) || errors.Is(n.bare, unix.ENOSPC) && parent.onFullDisk() {
		return n.bare
	}
	return nil
}

// onFullDisk tells a full disk from an xattr that is too large for it, as ext4 gives ENOSPC for both.
func (n *node) onFullDisk() bool {
	const fewBlocks = 32
	var stat unix.Statfs_t
	return unix.Fstatfs(n.fd(), &stat) == nil && stat.Blocks > 0 && stat.Bavail < fewBlocks
}

var aclNames = []string{"system.posix_acl_default", "system.posix_acl_access"}

// setXattrs sets the access control lists last, as they may take away the right to set
// the rest. Lists that the entry inherited from the destination would let others in, and go.
func (n *node) setXattrs(path string) (err error) {
	set := func(name string) {
		err = errors.Join(err, os.NewSyscallError("xattr "+name, unix.Lsetxattr(path, name, n.Xattrs[name], 0)))
	}
	for name := range n.Xattrs {
		if !slices.Contains(aclNames, name) {
			set(name)
		}
	}
	for _, name := range aclNames {
		if _, wanted := n.Xattrs[name]; wanted {
			set(name)
		} else if _, absent := unix.Lgetxattr(path, name, nil); absent == nil {
			err = errors.Join(err, os.NewSyscallError("xattr "+name, unix.Lremovexattr(path, name)))
		}
	}
	return err
}

func (n *node) chmod(parent *node) error {
	mode := n.Mode &^ unix.S_IFMT
	if uid := os.Geteuid(); uid != 0 && int(n.UID) != uid && n.Mode&unix.S_IFMT == unix.S_IFREG {
		mode &^= unix.S_ISUID | unix.S_ISGID // they would lend this user's rights, not the owner's
	}
	switch {
	case n.file != nil:
		return unix.Fchmod(n.fd(), mode)
	case n.Mode&unix.S_IFMT == unix.S_IFLNK:
		return nil
	default:
		return unix.Fchmodat(parent.fd(), n.at, mode, 0)
	}
}

func (n *node) hasMtime() bool {
	info, err := n.file.Stat()
	return err == nil && info.ModTime().Equal(n.Mtime)
}

// keepMtime undoes what new names did to the time of a directory that an earlier run finished.
func (n *node) keepMtime() {
	if n.dated && !n.hasMtime() {
		times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, timespec(n.Mtime)}
		n.bare = os.NewSyscallError("times", unix.UtimesNanoAt(n.parent.fd(), n.Name, times, unix.AT_SYMLINK_NOFOLLOW))
	}
}

func timespec(t time.Time) unix.Timespec {
	spec, err := unix.TimeToTimespec(t)
	if err != nil { // beyond a 32-bit time_t
		return unix.Timespec{Nsec: unix.UTIME_OMIT}
	}
	return spec
}
