package extract

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// A twin is an entry that the destination has already, from an earlier run perhaps. It is compared, and never written.
type twin struct {
	file     *os.File // of a regular file
	compared int64    // the end of what the pool has sent
	filled   bool     // it has data where the pool has sent none
}

// meet takes what lies under n's name for its twin, or fails with fs.ErrExist if that is something else.
func (w *Writer) meet(parent, n *node) error {
	var stat unix.Stat_t
	kind := n.Mode & unix.S_IFMT
	if unix.Fstatat(parent.fd(), n.Name, &stat, unix.AT_SYMLINK_NOFOLLOW) != nil || stat.Mode&unix.S_IFMT != kind {
		return fs.ErrExist
	}
	t := new(twin)
	var same bool
	switch first := w.first[n.Inode]; {
	case n.Repeat:
		same = first != nil && first.inode == stat.Ino
	case kind == unix.S_IFREG:
		var err error
		t.file, err = openTwin(parent, n.Name, n.Size)
		same = err == nil
	case kind == unix.S_IFLNK:
		target := make([]byte, len(n.Target)+1)
		size, err := unix.Readlinkat(parent.fd(), n.Name, target)
		same = err == nil && string(target[:size]) == n.Target
	default:
		same = uint64(stat.Rdev) == n.Device //nolint:unconvert // 32 bits on some platforms
	}
	if !same {
		return fs.ErrExist
	}
	n.twin = t
	return nil
}

// openTwin opens a regular file of the given size, and fails with fs.ErrExist for all else.
func openTwin(dir *node, name string, size int64) (*os.File, error) {
	var stat unix.Stat_t
	if unix.Fstatat(dir.fd(), name, &stat, unix.AT_SYMLINK_NOFOLLOW) != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG || stat.Size != size {
		return nil, fs.ErrExist
	}
	fd, err := unix.Openat(dir.fd(), name, openFlags|unix.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fs.ErrExist
	}
	spareAtime(fd)
	return os.NewFile(uintptr(fd), name), nil
}

// spareAtime keeps reading from changing the access time that an earlier run restored.
func spareAtime(fd int) {
	_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFL, unix.O_NOATIME) // refused for the files of others
}

func (t *twin) compare(data []byte, offset int64) error {
	if err := t.skipHole(offset); err != nil {
		return err
	}
	t.compared = max(t.compared, offset+int64(len(data)))
	theirs := make([]byte, len(data))
	if _, err := t.file.ReadAt(theirs, offset); err != nil && !errors.Is(err, io.EOF) {
		return err
	} else if err != nil || !bytes.Equal(data, theirs) {
		return fs.ErrExist
	}
	return nil
}

// skipHole checks that the twin has zeros up to end, without reading its own holes.
func (t *twin) skipHole(end int64) error {
	var buf []byte
	for at := t.compared; at < end && !t.filled; at += int64(len(buf)) {
		next, err := t.file.Seek(at, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || err == nil && next >= end {
			break
		} else if err == nil {
			at = next
		}
		buf = make([]byte, min(end-at, pieceBytes))
		if _, err := t.file.ReadAt(buf, at); err != nil {
			return err
		}
		t.filled = slices.ContainsFunc(buf, func(b byte) bool { return b != 0 })
	}
	return nil
}

// finishTwin allows the twin data where the pool has lost its own: it was saved before that.
func (w *Writer) finishTwin(n *node) (err error) {
	if t := n.twin; t.file != nil && n.skipped {
		return t.file.Close()
	} else if t.file != nil {
		err = errors.Join(t.skipHole(n.Size), t.file.Close())
	}
	switch {
	case err != nil || n.skipped:
		return err
	case n.lost > 0:
		w.report(n, "cannot be read in full; the copy in the destination agrees with the rest, and was left as it is")
	case n.twin.filled:
		return fs.ErrExist
	}
	w.remember(n)
	return nil
}
