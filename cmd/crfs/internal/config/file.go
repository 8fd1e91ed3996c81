package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"crfs/cmd/crfs/internal/place"

	"golang.org/x/sys/unix"
)

const maxFileSize = 256 << 10

// A file is a config file's text, with what it takes to write it back as it was saved.
type file struct {
	path   string // absolute, as the user named it
	target string // with symlinks followed
	text   string
	form   form
	info   fs.FileInfo
}

func readFile(path string) (*file, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	f := &file{path: path}
	raw, err := f.read()
	if errors.Is(err, fs.ErrNotExist) {
		return nil, notFoundError(path + ": no such config file; make one with crfs init or crfs import")
	}
	if err != nil {
		return nil, fmt.Errorf("read the config: %w", err)
	}
	if f.text, f.form, err = decode(raw); err != nil {
		return nil, f.errorAt(strings.Count(f.text, "\n")+1, err)
	}
	return f, nil
}

func (f *file) read() (raw []byte, err error) {
	if f.target, err = filepath.EvalSymlinks(f.path); err != nil {
		return nil, err
	}
	if f.info, err = os.Stat(f.target); err != nil {
		return nil, err
	}
	if !f.info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file; name the pool's %s", f.path, fileName)
	}
	in, err := os.Open(f.target)
	if err != nil {
		return nil, err
	}
	raw, err = io.ReadAll(io.LimitReader(in, maxFileSize+1))
	if len(raw) > maxFileSize {
		err = fmt.Errorf("%s is over %d KiB, too large for a config file", f.path, maxFileSize>>10)
	}
	return raw, errors.Join(err, in.Close())
}

func (f *file) errorAt(line int, err error) error {
	return fmt.Errorf("%s: line %d: %w", f.path, line, err)
}

// save replaces the file that any symlinks lead to, keeping its form, mode and owner.
func (f *file) save() error {
	raw, err := f.form.encode(f.text)
	if err != nil {
		return err
	}
	return writeAtomically(f.target, raw, f.copyAccess, os.Rename)
}

func (f *file) copyAccess(to *os.File) error {
	if stat, ok := f.info.Sys().(*syscall.Stat_t); ok {
		// Only root may give a file away; for anyone else the group is the most that can be kept.
		for _, uid := range []int{int(stat.Uid), -1} {
			if err := to.Chown(uid, int(stat.Gid)); !isRefusal(err) {
				return errors.Join(err, chmod(to, f.info.Mode().Perm()))
			}
		}
	}
	return chmod(to, f.info.Mode().Perm())
}

// chmod lets a filesystem without modes, such as a Raspberry Pi's FAT boot partition, hold the config.
func chmod(f *os.File, mode fs.FileMode) error {
	if err := f.Chmod(mode); !isRefusal(err) {
		return err
	}
	return nil
}

func isRefusal(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported)
}

// writeAtomically leaves either the old state or all of data at path, even across a power cut.
func writeAtomically(path string, data []byte, setAccess func(*os.File) error, rename func(from, to string) error) error {
	temp, err := os.CreateTemp(filepath.Dir(path), ".crfs-config-*")
	if err != nil {
		return err
	}
	_, err = temp.Write(data)
	if err = errors.Join(err, setAccess(temp), temp.Sync(), temp.Close()); err == nil {
		err = rename(temp.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp.Name()))
	}
	return place.Sync(filepath.Dir(path))
}

func renameNoReplace(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOSYS) {
		return err
	}
	// NFS and many FUSE filesystems take no flags.
	if _, err := os.Lstat(to); err == nil {
		return fs.ErrExist
	}
	return os.Rename(from, to)
}
