package ingest

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// A dir is a directory below a root that is held open. It is reached one name at a time, so no symbolic
// link is followed, no path is too long, and nothing that is mounted over the root later is touched.
type dir struct {
	parent *dir
	name   string // the whole path of a root
	fd     int    // of a root
}

func openRoot(path string) (*dir, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	return &dir{name: path, fd: fd}, err
}

func (d *dir) closeRoot() { _ = unix.Close(d.fd) } // nothing is written through an O_PATH descriptor

func (d *dir) sub(name string) *dir { return &dir{parent: d, name: name} }

func (d *dir) at(name string) entry { return entry{d, name} }

// self is the entry that names d.
func (d *dir) self() entry {
	if d.parent == nil {
		return d.at(".")
	}
	return d.parent.at(d.name)
}

func (d *dir) path() string {
	if d.parent == nil {
		return d.name
	}
	return filepath.Join(d.parent.path(), d.name)
}

func (d *dir) with(use func(fd int) error) error {
	if d.parent == nil {
		return use(d.fd)
	}
	fd := -1
	err := d.parent.with(func(parent int) (err error) {
		return retry(func() error {
			fd, err = unix.Openat(parent, d.name, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
			return err
		})
	})
	if err != nil {
		return err
	}
	return errors.Join(use(fd), unix.Close(fd))
}

func (d *dir) list() ([]string, error) {
	f, err := d.at(".").read()
	if err != nil {
		return nil, err
	}
	names, err := f.Readdirnames(-1)
	return names, errors.Join(bare(err), f.Close())
}

// An entry is a name in a directory.
type entry struct {
	dir  *dir
	name string
}

func (e entry) path() string { return filepath.Join(e.dir.path(), e.name) }

// with passes a short path to e, for the calls that cannot start at a descriptor.
func (e entry) with(use func(path string) error) error {
	return e.dir.with(func(fd int) error {
		return retry(func() error { return bare(use("/proc/self/fd/" + strconv.Itoa(fd) + "/" + e.name)) })
	})
}

func (e entry) stat() (stat unix.Stat_t, err error) {
	err = e.with(func(path string) error { return unix.Lstat(path, &stat) })
	return stat, err
}

// open does not wait for a writer if a FIFO has taken the name.
func (e entry) open(flags int) (f *os.File, err error) {
	err = e.with(func(path string) error {
		f, err = os.OpenFile(path, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o600)
		return err
	})
	return f, err
}

// read opens e without changing its access time, where that is allowed.
func (e entry) read() (*os.File, error) {
	f, err := e.open(os.O_RDONLY | unix.O_NOATIME)
	if errors.Is(err, unix.EPERM) {
		return e.open(os.O_RDONLY)
	}
	return f, err
}

// to calls unix.Link or the like from e to other.
func (e entry) to(other entry, call func(from, to string) error) error {
	return e.with(func(from string) error { return other.with(func(to string) error { return call(from, to) }) })
}

func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// bare drops the path from an error, as one through /proc would mean nothing to the owner.
func bare(err error) error {
	if pathErr, ok := err.(*fs.PathError); ok { //nolint:errorlint // what wraps it says more, and stays
		return pathErr.Err
	}
	return err
}

func isMissing(err error) bool { return errors.Is(err, fs.ErrNotExist) }

// An inode identifies a file on this host.
type inode struct{ dev, ino uint64 }

func inodeOf(stat *unix.Stat_t) inode { return inode{stat.Dev, stat.Ino} }

func kindOf(stat *unix.Stat_t) uint32 { return stat.Mode & unix.S_IFMT }
