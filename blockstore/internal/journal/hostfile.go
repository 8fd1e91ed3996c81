package journal

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"crfs/blockstore/internal/format"
)

// identify returns what no copy of a file has, or zero if its filesystem does not say.
// The inode's number alone would not do, as the next file may get it.
func identify(f *os.File) format.FileID {
	const mask = unix.STATX_INO | unix.STATX_BTIME
	var st unix.Statx_t
	if err := unix.Statx(int(f.Fd()), "", unix.AT_EMPTY_PATH, mask, &st); err != nil || st.Mask&mask != mask || st.Btime.Sec == 0 {
		return format.FileID{}
	}
	return format.FileID{Inode: st.Ino, Born: uint64(st.Btime.Sec*1e9) + uint64(st.Btime.Nsec)}
}

func readOnHost(name string) ([]byte, format.FileID, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, format.FileID{}, err
	}
	id := identify(f)
	data, err := io.ReadAll(f)
	return data, id, errors.Join(err, f.Close())
}

// replaceOnHost puts a new file in the place of name, and leaves nothing of the old one.
func replaceOnHost(name string, content func(format.FileID) []byte) (err error) {
	dir, temp := filepath.Dir(name), name+format.TempSuffix
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := createOnHost(temp, content); err != nil {
		return err
	}
	old, err := os.OpenFile(name, os.O_WRONLY|unix.O_NOFOLLOW, 0)
	if err == nil {
		defer func() { err = errors.Join(err, emptyIfLinked(old), old.Close()) }()
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.Rename(temp, name); err != nil {
		return err
	}
	return syncOnHost(dir)
}

func createOnHost(name string, content func(format.FileID) []byte) error {
	if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(content(identify(f)))
	return errors.Join(err, f.Sync(), f.Close())
}

// emptyIfLinked is for a backup that is made of hard links, which could bring back the very same file.
func emptyIfLinked(f *os.File) error {
	var st unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &st); err != nil || st.Nlink == 0 {
		return err
	}
	return errors.Join(f.Truncate(0), f.Sync())
}

func syncOnHost(name string) error {
	f, err := os.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
