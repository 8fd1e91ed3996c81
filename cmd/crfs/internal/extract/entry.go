package extract

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"crfs/cmd/crfs/internal/report"
)

const (
	maxName   = 255
	openFlags = unix.O_NOFOLLOW | unix.O_CLOEXEC
)

func (w *Writer) create(parent, n *node) (err error) {
	if !validName(n.Name) {
		return fs.ErrInvalid
	} else if use, barred := w.barred[w.path()]; barred {
		return trespass(use)
	}
	switch kind := n.Mode & unix.S_IFMT; {
	case kind == unix.S_IFDIR:
		if err := n.makeDir(parent); err != nil {
			return err
		}
		return w.bounds.vet(n)
	case exists(parent, n.Name):
		return w.meet(parent, n)
	case n.Repeat:
		return w.link(parent, n)
	case kind == unix.S_IFREG:
		return n.makeFile(parent)
	case kind == unix.S_IFLNK:
		err = unix.Symlinkat(n.Target, parent.fd(), n.Name)
	default:
		err = unix.Mknodat(parent.fd(), n.Name, kind|0o600, int(n.Device))
	}
	if err == nil {
		n.at = n.Name
	}
	return err
}

func exists(dir *node, name string) bool {
	return unix.Fstatat(dir.fd(), name, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW) == nil
}

// makeDir enters a directory that exists, so that a second run adds what the first could not read.
func (n *node) makeDir(parent *node) error {
	if err := unix.Mkdirat(parent.fd(), n.Name, 0o700); err == nil {
		n.at = n.Name
	} else if !errors.Is(err, fs.ErrExist) {
		return err
	}
	fd, err := unix.Openat(parent.fd(), n.Name, openFlags|unix.O_DIRECTORY, 0)
	if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		return fs.ErrExist
	} else if err != nil {
		return err
	}
	n.file = os.NewFile(uintptr(fd), n.Name)
	return nil
}

// makeFile uses a passing name, so that a file under its own name is always whole.
func (n *node) makeFile(parent *node) error {
	name := "." + rand.Text()[:10] + partialSuffix
	fd, err := unix.Openat(parent.fd(), name, openFlags|unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	n.file, n.at = os.NewFile(uintptr(fd), n.Name), name
	return nil
}

func partialName(name string) string {
	return name[:min(len(name), maxName-len(partialSuffix))] + partialSuffix
}

func (w *Writer) link(parent, n *node) error {
	first := w.first[n.Inode]
	if first == nil {
		return errors.New("it is a hard link to a file that was not saved")
	}
	dir, err := unix.Openat(w.open[0].fd(), ".", openFlags|unix.O_PATH, 0)
	for i := 0; i < len(first.dirs) && err == nil; i++ {
		above := dir
		dir, err = unix.Openat(above, first.dirs[i], openFlags|unix.O_PATH|unix.O_DIRECTORY, 0)
		err = errors.Join(err, unix.Close(above))
	}
	if err != nil {
		return err
	}
	name := n.Name
	if first.partial {
		name = partialName(name)
		w.Damaged++
		w.report("is a hard link to a damaged file; saved as %s", report.Quote(name))
	}
	return errors.Join(unix.Linkat(dir, first.name, parent.fd(), name, 0), unix.Close(dir))
}

func (w *Writer) finish(parent, n *node) error {
	if n.twin != nil {
		return w.finishTwin(parent, n)
	}
	regular := n.Mode&unix.S_IFMT == unix.S_IFREG && n.file != nil
	var err error
	if regular && !n.skipped {
		err = n.file.Truncate(n.Size)
	}
	if n.at != "" && !n.skipped {
		w.restore(parent, n)
	}
	if n.file != nil {
		err = errors.Join(err, n.file.Close())
	}
	if regular && !n.skipped && err == nil {
		err = w.name(parent, n)
	}
	if regular && (n.skipped || err != nil) {
		return errors.Join(err, unix.Unlinkat(parent.fd(), n.at, 0))
	}
	if err == nil && !n.skipped {
		w.remember(parent, n)
	}
	return err
}

func (w *Writer) remember(parent, n *node) {
	isDir := n.Mode&unix.S_IFMT == unix.S_IFDIR
	if n.twin != nil || isDir && n.at == "" {
		w.Kept++
	} else {
		w.Entries++
	}
	if n.Links > 1 && !n.Repeat && !isDir {
		var stat unix.Stat_t
		names, name := w.names(), cmp.Or(n.at, n.Name)
		_ = unix.Fstatat(parent.fd(), name, &stat, unix.AT_SYMLINK_NOFOLLOW) // without its number, no other name passes for a link to it
		w.first[n.Inode] = &named{names[:len(names)-1], name, stat.Ino, n.lost > 0 && n.twin == nil}
	}
}

// name gives a written file its own name, or one that shows that it is damaged.
func (w *Writer) name(parent, n *node) error {
	name := n.Name
	if n.lost > 0 {
		name = partialName(name)
		w.report("%s of %s cannot be read; saved as %s, with zeros there", report.Bytes(n.lost), report.Bytes(n.Size), report.Quote(name))
	}
	err := unix.Renameat2(parent.fd(), n.at, parent.fd(), name, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) { // NFS and most FUSE filesystems lack the flag
		if err = fs.ErrExist; !exists(parent, name) {
			err = unix.Renameat(parent.fd(), n.at, parent.fd(), name)
		}
	}
	if err == nil {
		n.at = name
	}
	return err
}

// restore sets the owner first, as that clears set-id bits and capabilities, and the times last.
func (w *Writer) restore(parent, n *node) {
	var errs []error
	if os.Geteuid() == 0 {
		errs = append(errs, os.NewSyscallError("owner", unix.Fchownat(parent.fd(), n.at, int(n.UID), int(n.GID), unix.AT_SYMLINK_NOFOLLOW)))
	}
	errs = append(errs, n.setXattrs(fmt.Sprintf("/proc/self/fd/%d/%s", parent.fd(), n.at)), os.NewSyscallError("mode", n.chmod(parent)))
	times := []unix.Timespec{timespec(n.Atime), timespec(n.Mtime)}
	errs = append(errs, os.NewSyscallError("times", unix.UtimesNanoAt(parent.fd(), n.at, times, unix.AT_SYMLINK_NOFOLLOW)))
	if err := errors.Join(errs...); err != nil {
		if w.Bare++; w.Bare <= maxBareReports {
			w.report("saved without its %v", err)
		}
	}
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

// maxBareReports keeps a destination such as exFAT from drowning the reports of damage.
const maxBareReports = 10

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

func timespec(t time.Time) unix.Timespec {
	spec, err := unix.TimeToTimespec(t)
	if err != nil { // beyond a 32-bit time_t
		return unix.Timespec{Nsec: unix.UTIME_OMIT}
	}
	return spec
}
