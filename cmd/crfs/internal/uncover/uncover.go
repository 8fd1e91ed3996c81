// Package uncover rescues a member that was written to a bare mount point, and is now hidden by the
// disk that was mounted over it. The member's files move onto that disk.
package uncover

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/vet"
	"crfs/internal/disk"
	"crfs/internal/location"
)

// The copy grows under one name, and takes the other once it is whole and durable. Only then
// is the hidden member deleted, so a move can be cut short anywhere and run again.
const (
	partName  = "crfs-uncover.part"
	wholeName = "crfs-uncover"
)

// ErrTaken reports a hidden member whose disk holds a member already. Both are left as they are.
var ErrTaken = errors.New("the disk holds a member already")

// Hides reports whether a member is known to lie beneath the mount over path.
func Hides(path string) bool {
	if location.IsFar(path) {
		return false
	}
	hidden, err := place.Beneath(place.Real(path))
	if err != nil {
		return false
	}
	defer hidden.Close() //nolint:errcheck // only looked at
	return exists(hidden, place.Label)
}

// CutShort reports whether a name in a member's directory is that of the copy that a move has left there.
func CutShort(name string) bool { return name == partName || name == wholeName }

func exists(dir *os.Root, name string) bool {
	_, err := dir.Lstat(name)
	return err == nil
}

// Move brings the member beneath a listed path up onto the disk that is mounted there, and reports whether there was one.
// force accepts a disk that holds another member.
func Move(listed string, pool vet.Pool, force bool) (moved bool, err error) {
	path := place.Real(listed)
	hidden, err := place.Beneath(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, hidden.Close()) }()
	if exists(hidden, place.Label) && !place.IsMember(path) || isCopied(path) {
		top := place.MountOf(path)
		pool.Trial = top != nil && place.InMemory(filepath.Dir(top.Mountpoint)) // beneath all that is stacked there
		if err := pool.Disk(listed); err != nil {
			return false, fmt.Errorf("%w. The member that is hidden there is as it was: unmount what hides it", err)
		}
	}
	// Once the hidden member has lost its label, the copy is all there is.
	if exists(hidden, place.Label) && !place.IsMember(path) && !force {
		if err := Spread(pool.Config.Disks).MayMove(listed, vet.Resting(listed, nearest(path)), max(pool.Config.Tolerate, 1)); err != nil {
			return false, fmt.Errorf("%w. The member that is hidden at %q is as it was", err, listed)
		}
	}
	return move(hidden, path)
}

// Spread says what the members at the listed paths rest on, hidden or not.
func Spread(listed []string) (s vet.Spread) {
	for _, path := range listed {
		if place.IsMember(path) {
			s = append(s, vet.Resting(path, path))
		} else if top := place.MountOf(place.Real(path)); top != nil && Hides(path) {
			s = append(s, vet.Resting(path, filepath.Dir(top.Mountpoint)))
		}
	}
	return s
}

// nearest returns path, or the first directory above it that exists.
func nearest(path string) string {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nearest(filepath.Dir(path))
	}
	return path
}

func isCopied(path string) bool {
	_, err := os.Lstat(filepath.Join(path, wholeName))
	return err == nil
}

func move(hidden *os.Root, path string) (moved bool, err error) {
	copied := isCopied(path)
	if !copied && !exists(hidden, place.Label) {
		return false, nil
	}
	if !copied && place.IsMember(path) {
		return false, ErrTaken
	}
	if err := os.MkdirAll(path, 0o755); err != nil {
		return false, err
	}
	top, err := os.OpenRoot(path)
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, top.Close()) }()
	for _, dir := range []*os.Root{hidden, top} {
		held, lockErr := lock(dir)
		if lockErr != nil {
			return false, fmt.Errorf("%q: %w", path, lockErr)
		}
		defer func() { err = errors.Join(err, held.Close()) }()
	}
	if copied && exists(hidden, place.Label) {
		if err := forgetCopy(hidden, top); err != nil {
			return false, fmt.Errorf("%q: %w", path, err)
		}
		copied = false
	}
	if !copied {
		if err := copyUp(hidden, top); err != nil {
			return false, fmt.Errorf("%q: %w; the hidden member is as it was", path, err)
		}
	}
	if err := finish(hidden, top); err != nil {
		return false, fmt.Errorf("%q: %w; delete nothing there, and run the command again", path, err)
	}
	return true, nil
}

// lock takes the lock that an open pool has on a member. That keeps out a mount, and a second move.
func lock(dir *os.Root) (*os.File, error) {
	f, err := dir.Open(".")
	if err != nil {
		return nil, err
	}
	// Any other failure is a filesystem without locks, on which a pool goes without too.
	if errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		return nil, errors.Join(disk.ErrLocked, f.Close())
	}
	return f, nil
}

// forgetCopy gives up a whole copy of a member that still has its label, and so may have been written to since.
func forgetCopy(hidden, top *os.Root) error {
	ours, err := hidden.ReadFile(place.Label)
	if err != nil {
		return err
	}
	theirs, err := top.ReadFile(filepath.Join(wholeName, place.Label))
	if err != nil || !bytes.Equal(ours, theirs) {
		return errors.Join(fmt.Errorf("the disk that is mounted there holds %q, which is no copy of the hidden member; both are as they were", wholeName), err)
	}
	return errors.Join(top.Rename(wholeName, partName), flush(top))
}

func names(dir *os.Root, name string) (list []string, err error) {
	entries, err := fs.ReadDir(dir.FS(), name)
	for _, entry := range entries {
		list = append(list, entry.Name())
	}
	return list, err
}

func copyUp(hidden, top *os.Root) error {
	present, err := names(top, ".")
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(present, func(name string) bool { return name != partName && name != "lost+found" }); i >= 0 {
		return fmt.Errorf("the disk that is mounted there holds %q, and must be empty", present[i])
	}
	if err := top.RemoveAll(partName); err != nil {
		return err
	}
	err = fs.WalkDir(hidden.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if name == "lost+found" {
			return fs.SkipDir
		}
		return copyEntry(hidden, top, name, entry)
	})
	if err := errors.Join(err, flush(top)); err != nil {
		return errors.Join(err, top.RemoveAll(partName))
	}
	return errors.Join(top.Rename(partName, wholeName), flush(top))
}

func copyEntry(hidden, top *os.Root, name string, entry fs.DirEntry) error {
	info, err := entry.Info()
	to := filepath.Join(partName, name)
	switch {
	case err != nil:
	case entry.IsDir():
		err = top.Mkdir(to, info.Mode().Perm())
	case entry.Type().IsRegular():
		err = copyFile(hidden, top, name, to, info.Mode().Perm())
	default:
		err = fmt.Errorf("the hidden directory holds %q, which is no file of a member", name)
	}
	if err != nil {
		return err
	}
	if name == "." { // the pool's user must be able to write to the disk's own directory
		to = "."
		if err := narrow(top, info.Mode()); !harmless(err) {
			return err
		}
	}
	owner := info.Sys().(*syscall.Stat_t)
	if err := top.Lchown(to, int(owner.Uid), int(owner.Gid)); !harmless(err) {
		return err
	}
	return nil
}

// narrow leaves the disk's own directory no more open than the hidden one.
func narrow(top *os.Root, hidden fs.FileMode) error {
	info, err := top.Stat(".")
	if err != nil {
		return err
	}
	return top.Chmod(".", info.Mode().Perm()&hidden|0o700)
}

// harmless reports success, or the refusal of a filesystem such as exFAT, which has no owners or modes.
func harmless(err error) bool {
	return err == nil || errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported)
}

func copyFile(hidden, top *os.Root, from, to string, mode fs.FileMode) error {
	in, err := hidden.Open(from)
	if err != nil {
		return err
	}
	out, err := top.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return errors.Join(err, in.Close())
	}
	_, err = io.Copy(out, in)
	// syncfs does not reach the daemon of a FUSE filesystem.
	return errors.Join(err, out.Sync(), out.Close(), in.Close())
}

// finish deletes from the hidden directory what has been copied, and puts the copy in its place.
func finish(hidden, top *os.Root) error {
	copied, err := names(top, wholeName)
	if err != nil {
		return err
	}
	// The labels go first, so that no pool takes what is half deleted for its member.
	for _, doomed := range [][]string{{place.LabelCopy}, {place.Label}, copied} {
		for _, name := range doomed {
			if err := hidden.RemoveAll(name); err != nil {
				return err
			}
		}
		if err := flush(hidden); err != nil {
			return err
		}
	}
	for _, name := range copied {
		if err := top.Rename(filepath.Join(wholeName, name), name); err != nil {
			return err
		}
	}
	return errors.Join(top.Remove(wholeName), flush(top))
}

func flush(dir *os.Root) error {
	f, err := dir.Open(".")
	if err != nil {
		return err
	}
	err = os.NewSyscallError("syncfs", unix.Syncfs(int(f.Fd())))
	if failure := f.Sync(); !errors.Is(failure, unix.EINVAL) && !errors.Is(failure, errors.ErrUnsupported) {
		err = errors.Join(err, failure)
	}
	return errors.Join(err, f.Close())
}
