package index

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"crfs/internal/disk"
)

// Copy fills the new directory to with the index in from, stamp and all, and changes nothing in from.
// It is for a reader that may not, or cannot, write there. An index that does not exist is copied as none.
func Copy(from, to string) (err error) {
	if err := os.Mkdir(to, 0o700); err != nil {
		return err
	}
	source, err := os.OpenRoot(from)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, source.Close()) }()
	lock, err := source.Open(".")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_SH|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("the index %q is %w", from, disk.ErrLocked)
	}
	// Links are left out: the copy is written to, perhaps by root, and they are another user's to make.
	return fs.WalkDir(source.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		switch ours := strings.HasPrefix(name, folderName) || name == ReceiptName; {
		case err != nil || name == ".":
			return err
		case entry.IsDir() && !ours:
			return fs.SkipDir
		case entry.IsDir():
			return os.Mkdir(to+"/"+name, 0o700)
		case entry.Type().IsRegular() && ours:
			return copyFile(source, name, to+"/"+name)
		}
		return nil
	})
}

func copyFile(source *os.Root, name, to string) error {
	in, err := source.OpenFile(name, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	out, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return errors.Join(err, in.Close())
	}
	_, err = io.Copy(out, in)
	return errors.Join(err, out.Close(), in.Close())
}
