package extract

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const openFlags = unix.O_NOFOLLOW | unix.O_CLOEXEC

func (w *Writer) create(parent, n *node) (err error) {
	if !validName(n.Name) {
		return fs.ErrInvalid
	} else if use, barred := w.barred[n.path()]; barred {
		return trespass(use)
	}
	switch kind := n.Mode & unix.S_IFMT; {
	case kind == unix.S_IFDIR:
		if err := n.makeDir(parent); err != nil {
			return err
		}
		return w.admit(n)
	case n.Repeat: // it waits until the first name is settled
		return nil
	case exists(parent, n.Name):
		return w.meet(parent, n)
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

// admit readies an open directory for entries.
func (w *Writer) admit(dir *node) error {
	if err := w.bounds.vet(dir); err != nil {
		return err
	}
	return w.watch(dir)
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
	n.file, n.at, n.passing = os.NewFile(uintptr(fd), n.Name), name, true
	return nil
}

// leave ends the writing of an entry. What needs a sync first, or must follow what does, joins the batch.
func (w *Writer) leave(n *node) error {
	var err error
	switch {
	case n.twin != nil:
		return w.failed(n, w.finishTwin(n))
	case n.skipped:
		return w.drop(n)
	case n.isDir() || n.Repeat:
	case n.file != nil:
		if err = n.file.Truncate(n.Size); err == nil {
			n.restore()
		}
		err, n.file = errors.Join(err, n.file.Close()), nil
	default:
		n.restore()
		w.remember(n)
		return nil
	}
	if err != nil {
		return errors.Join(w.failed(n, err), w.drop(n))
	}
	return w.enqueue(n)
}

// drop closes what is open of an entry, and removes it if it has only a passing name.
func (w *Writer) drop(n *node) (err error) {
	if n.file != nil {
		err = n.file.Close()
	}
	if n.passing {
		err = errors.Join(err, os.NewSyscallError("remove "+n.at, unix.Unlinkat(n.parent.fd(), n.at, 0)))
	}
	return w.failed(n, err)
}
