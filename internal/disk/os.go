package disk

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// OS is the Host of real directories.
type OS struct{}

// An osDir reaches every name through the descriptor of the directory, never
// through its path, which after an unmount leads to the bare mount point.
type osDir struct {
	descriptor
	path string
	volume
	pins pins
}

// Open implements Host.
func (OS) Open(name string) (Dir, error) {
	abs, err := filepath.Abs(name)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	fd, err := openAt(unix.AT_FDCWD, abs, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, pathError("open", abs, err)
	}
	return newDir(fd, abs)
}

// OpenBeneath is Open for a relative name within the directory at an absolute path. No symlink and no ".." leads out of that.
func OpenBeneath(top, name string) (Dir, error) {
	abs := filepath.Join(top, name)
	root, err := os.OpenRoot(top)
	if err != nil {
		return nil, err
	}
	defer root.Close() //nolint:errcheck // nothing is written through it
	dir, err := root.OpenFile(name, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, pathError("open", abs, errors.Unwrap(err))
	}
	defer dir.Close() //nolint:errcheck // likewise
	fd, err := unix.FcntlInt(dir.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, pathError("open", abs, err)
	}
	return newDir(fd, abs)
}

func newDir(fd int, abs string) (Dir, error) {
	vol, err := findVolume(fd)
	if err != nil {
		discard(fd)
		return nil, pathError("open", abs, err)
	}
	d := &osDir{descriptor: descriptor{fd: fd}, path: abs, volume: vol}
	d.pins.holdLinks(abs)
	return d, nil
}

// at calls do with the directory that holds name, and the last element of name.
func (d *osDir) at(op, name string, do func(parent int, base string) error) error {
	err := d.acquire()
	if err == nil {
		err = walk(d.fd, name, do)
		d.release()
	}
	if err != nil {
		return pathError(op, d.join(name), err)
	}
	return nil
}

func (d *osDir) join(name string) string { return filepath.Join(d.path, name) }

// walk descends one element at a time, so that no symlink leads out of the member.
func walk(parent int, name string, do func(parent int, base string) error) error {
	first, rest, nested := strings.Cut(name, "/")
	if first == "" || first == ".." {
		return fs.ErrInvalid
	}
	if !nested {
		return do(parent, name)
	}
	child, err := openAt(parent, first, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if err != nil {
		return err
	}
	defer discard(child)
	return walk(child, rest, do)
}

func (d *osDir) open(name string, flags int) (fd int, err error) {
	err = d.at("open", name, func(parent int, base string) error {
		fd, err = openAt(parent, base, flags|unix.O_NOFOLLOW)
		return err
	})
	return fd, err
}

// Create unlinks an old file rather than truncate it: it may be a link to
// something else, or open in a reader.
func (d *osDir) Create(name string) (File, error) {
	// O_TRUNC tells object-store mounts that the file can be streamed.
	const flags = unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL | unix.O_TRUNC
	var fd int
	err := d.at("create", name, func(parent int, base string) (err error) {
		fd, err = openAt(parent, base, flags)
		if !errors.Is(err, unix.EEXIST) {
			return err
		}
		err = unlinkAt(parent, base, 0)
		if err == nil || errors.Is(err, unix.ENOENT) {
			fd, err = openAt(parent, base, flags)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return newFile(fd, d.join(name), true, d.volume)
}

// Open passes O_NONBLOCK so that a FIFO in a file's place cannot hang it.
func (d *osDir) Open(name string) (File, error) {
	fd, err := d.open(name, unix.O_RDONLY|unix.O_NONBLOCK)
	if err != nil {
		return nil, err
	}
	return newFile(fd, d.join(name), false, d.volume)
}

func (d *osDir) Mkdir(name string) error {
	return d.at("mkdir", name, func(parent int, base string) error {
		err := retry(func() error { return unix.Mkdirat(parent, base, 0o700) })
		if !errors.Is(err, unix.EEXIST) {
			return err
		}
		fd, err := openAt(parent, base, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW)
		if err == nil {
			discard(fd)
		}
		return err
	})
}

func (d *osDir) List(name string) ([]string, error) {
	fd, err := d.open(name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	dir := os.NewFile(uintptr(fd), d.join(name))
	_ = setFlags(fd, 0) // at worst the listing updates an access time
	names, err := dir.Readdirnames(0)
	if err := errors.Join(err, dir.Close()); err != nil {
		return nil, err
	}
	slices.Sort(names)
	return names, nil
}

func (d *osDir) Rename(from, to string) error {
	return d.at("rename", from, func(parent int, base string) error {
		if path.Dir(from) != path.Dir(to) {
			return unix.EXDEV
		}
		return retry(func() error { return unix.Renameat(parent, base, parent, path.Base(to)) })
	})
}

func (d *osDir) Remove(name string) error {
	return d.at("remove", name, func(parent int, base string) error {
		if err := unlinkAt(parent, base, 0); !errors.Is(err, unix.EISDIR) {
			return err
		}
		return unlinkAt(parent, base, unix.AT_REMOVEDIR)
	})
}

func unlinkAt(parent int, name string, flags int) error {
	return retry(func() error { return unix.Unlinkat(parent, name, flags) })
}

func (d *osDir) SyncDir(name string) error {
	fd, err := d.open(name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer discard(fd)
	if err := retry(func() error { return unix.Fsync(fd) }); !unsupported(err) {
		return pathError("sync", d.join(name), err)
	}
	return nil
}

func unsupported(err error) bool {
	return errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOTSUP) || errors.Is(err, unix.ENOSYS)
}

func (d *osDir) Lock() error {
	return d.at("lock", ".", func(fd int, _ string) error {
		err := retry(func() error { return unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) })
		switch {
		case d.closed(): // Close may have unlocked first
			unlock(fd)
			return fs.ErrClosed
		case errors.Is(err, unix.EWOULDBLOCK):
			return ErrLocked
		case unsupported(err), errors.Is(err, unix.ENOLCK), errors.Is(err, unix.EBADF):
			return nil // network filesystems refuse in all these ways
		}
		return err
	})
}

// unlock fails only where locking does.
func unlock(fd int) { _ = unix.Flock(fd, unix.LOCK_UN) }

// Close unlocks explicitly, because a hung call keeps the descriptor open.
func (d *osDir) Close() error {
	if err := d.shut(); err != nil {
		return pathError("close", d.path, err)
	}
	unlock(d.fd)
	idle := d.pins.takeAll()
	if d.leave() {
		idle = append(idle, d.fd)
	}
	discardSoon(idle...)
	return nil
}
