package fuse_test

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// A posixCase works in a directory of its own. What it returns is checked at once, and again after a remount.
type posixCase func(t *testing.T, at posixDir) (verify func(t *testing.T))

type posixDir string

func (d posixDir) join(name string) string { return filepath.Join(string(d), name) }

// healthyAndPulled runs body twice on a pool that it has yet to mount, the second time without the last disk.
func healthyAndPulled(t *testing.T, build func(*testing.T) *pool, body func(*testing.T, *pool)) {
	t.Parallel()
	for _, name := range []string{"healthy", "pulled"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := build(t)
			if name == "pulled" {
				p.pull(len(p.disks) - 1)
			}
			body(t, p)
		})
	}
}

func threeDirs(t *testing.T) *pool { return onDirs(t, 3).init() }

func runPosixCases(t *testing.T, cases map[string]posixCase, mountFlags ...string) {
	healthyAndPulled(t, threeDirs, func(t *testing.T, p *pool) { runPosixCasesOn(t, p.mount(mountFlags...), cases, mountFlags) })
}

// runPosixCasesOn shares one pool among the cases. Whatever stat showed must be the same from the disks.
func runPosixCasesOn(t *testing.T, p *pool, cases map[string]posixCase, mountFlags []string) {
	verifiers := map[string]func(*testing.T){}
	for _, name := range slices.Sorted(maps.Keys(cases)) {
		t.Run(name, func(t *testing.T) {
			check(t, os.Mkdir(p.path(name), 0o755))
			if verify := cases[name](t, posixDir(p.path(name))); verify != nil {
				verify(t)
				verifiers[name] = verify
			}
		})
	}
	before := posixSnapshot(t, p.mnt)
	p.remount(mountFlags...)
	after := posixSnapshot(t, p.mnt)
	for path, was := range before {
		if after[path] != was {
			t.Errorf("%q was\n%+v\nand after a remount is\n%+v", path, was, after[path])
		}
	}
	for name, verify := range verifiers {
		t.Run(name+" after a remount", verify)
	}
}

func posixSnapshot(t *testing.T, dir string) map[string]unix.Stat_t {
	all := map[string]unix.Stat_t{}
	check(t, filepath.WalkDir(dir, func(path string, _ os.DirEntry, err error) error {
		st := posixStat(t, path)
		st.Dev = 0
		all[path] = st
		return err
	}))
	return all
}

func posixStat(t *testing.T, path string) (st unix.Stat_t) {
	t.Helper()
	check(t, os.NewSyscallError("lstat "+path, unix.Lstat(path, &st)))
	return st
}

func posixEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func posixFails(t *testing.T, want syscall.Errno, err error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got %v, want %v", err, want)
	}
}

// posixOpen makes the file if need be, and closes it when the test ends.
func posixOpen(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|flags, 0o644)
	check(t, err)
	t.Cleanup(func() {
		if err := f.Close(); err != nil && !errors.Is(err, os.ErrClosed) {
			t.Error(err)
		}
	})
	return f
}

func posixWrite(t *testing.T, path, text string) {
	t.Helper()
	check(t, os.WriteFile(path, []byte(text), 0o644))
}

func TestPosixNames(t *testing.T) {
	runPosixCases(t, map[string]posixCase{
		"hard links": posixHardLinks, "special files": posixSpecialFiles, "any name": posixAnyName,
		"rename": posixRename, "modes": posixModes, "times": posixTimes, "xattrs": posixXattrs,
		"listing": posixListing, "removed directory": posixRemovedDirectory,
	})
}

func posixHardLinks(t *testing.T, at posixDir) func(*testing.T) {
	posixWrite(t, at.join("a"), "old")
	check(t, errors.Join(os.Link(at.join("a"), at.join("b")), os.Link(at.join("a"), at.join("c")), os.Remove(at.join("a"))))
	posixWrite(t, at.join("b"), "new")
	check(t, os.Rename(at.join("b"), at.join("c"))) // does nothing, as both are one file
	return func(t *testing.T) {
		expectFile(t, at.join("c"), []byte("new"))
		b, c := posixStat(t, at.join("b")), posixStat(t, at.join("c"))
		posixEqual(t, "the inode", b.Ino, c.Ino)
		posixEqual(t, "the link count", b.Nlink, 2)
	}
}

func posixSpecialFiles(t *testing.T, at posixDir) func(*testing.T) {
	target := strings.Repeat("x/", 2047) + "x"
	check(t, os.Symlink(target, at.join("link")))
	check(t, unix.Mkfifo(at.join("fifo"), 0o600))
	check(t, unix.Mknod(at.join("socket"), unix.S_IFSOCK|0o600, 0))
	return func(t *testing.T) {
		got, err := os.Readlink(at.join("link"))
		check(t, err)
		posixEqual(t, "the target", got, target)
		entries, err := os.ReadDir(string(at))
		check(t, err)
		posixEqual(t, "the listing", fmt.Sprint(entries), "[p fifo L link S socket]")
		posixEqual(t, "the socket's mode", posixStat(t, at.join("socket")).Mode, unix.S_IFSOCK|0o600)
	}
}

func posixAnyName(t *testing.T, at posixDir) func(*testing.T) {
	var name []byte
	for b := range 256 {
		if b != 0 && b != '/' {
			name = append(name, byte(b))
		}
	}
	longest := string(name) + "x"
	posixWrite(t, at.join(longest), "text")
	posixFails(t, syscall.ENAMETOOLONG, os.WriteFile(at.join(longest+"x"), nil, 0o644))
	posixFails(t, syscall.ENAMETOOLONG, os.Rename(at.join(longest), at.join(longest+"x")))
	return func(t *testing.T) { expectFile(t, at.join(longest), []byte("text")) }
}

func posixRename(t *testing.T, at posixDir) func(*testing.T) {
	check(t, errors.Join(os.MkdirAll(at.join("a/sub"), 0o755), os.MkdirAll(at.join("b/empty"), 0o755)))
	posixFails(t, syscall.ENOTEMPTY, unix.Rename(at.join("b"), at.join("a")))
	check(t, unix.Rename(at.join("a/sub"), at.join("b/empty")))
	posixWrite(t, at.join("target"), "old")
	posixWrite(t, at.join("source"), "new")
	posixFails(t, syscall.EEXIST, unix.Renameat2(unix.AT_FDCWD, at.join("source"), unix.AT_FDCWD, at.join("target"), unix.RENAME_NOREPLACE))
	replaced := posixOpen(t, at.join("target"), 0)
	check(t, os.Rename(at.join("source"), at.join("target")))
	check(t, unix.Fadvise(int(replaced.Fd()), 0, 0, unix.FADV_DONTNEED))
	old, err := io.ReadAll(replaced)
	check(t, err)
	posixEqual(t, "the replaced file", string(old), "old")
	return func(t *testing.T) {
		expectFile(t, at.join("target"), []byte("new"))
		posixEqual(t, "a's link count", posixStat(t, at.join("a")).Nlink, 2)
		posixEqual(t, "b's link count", posixStat(t, at.join("b")).Nlink, 3)
	}
}

func posixModes(t *testing.T, at posixDir) func(*testing.T) {
	check(t, unix.Mkdir(at.join("sticky"), 0o1700))
	posixWrite(t, at.join("all"), "")
	check(t, unix.Chmod(at.join("all"), 0o7777))
	return func(t *testing.T) {
		posixEqual(t, "the directory's mode", posixStat(t, at.join("sticky")).Mode, unix.S_IFDIR|0o1700)
		posixEqual(t, "the file's mode", posixStat(t, at.join("all")).Mode, unix.S_IFREG|0o7777)
	}
}

func posixTimes(t *testing.T, at posixDir) func(*testing.T) {
	want := []unix.Timespec{{Sec: -86400, Nsec: 123456789}, {Sec: 1 << 35, Nsec: 999999999}}
	// The times are set while the file is still open, as cp -p does.
	f := posixOpen(t, at.join("file"), 0)
	_, err := f.WriteString("text")
	check(t, errors.Join(err, unix.UtimesNano(f.Name(), want), f.Close(), unix.UtimesNano(string(at), want)))
	return func(t *testing.T) {
		expectFile(t, f.Name(), []byte("text"))
		for _, path := range []string{f.Name(), string(at)} {
			st := posixStat(t, path)
			posixEqual(t, "atime and mtime", [2]unix.Timespec{st.Atim, st.Mtim}, [2]unix.Timespec(want))
		}
	}
}

func posixXattrs(t *testing.T, at posixDir) func(*testing.T) {
	path, big := at.join("file"), randomBytes(1, 64*kib)
	posixWrite(t, path, "")
	check(t, errors.Join(unix.Setxattr(path, "user.big", big, unix.XATTR_CREATE), unix.Setxattr(path, "user.empty", nil, 0)))
	posixFails(t, syscall.EEXIST, unix.Setxattr(path, "user.big", nil, unix.XATTR_CREATE))
	posixFails(t, syscall.ENODATA, unix.Setxattr(path, "user.none", nil, unix.XATTR_REPLACE))
	posixFails(t, syscall.ENODATA, unix.Removexattr(path, "user.none"))
	_, err := unix.Getxattr(path, "user.big", make([]byte, 10))
	posixFails(t, syscall.ERANGE, err)
	return func(t *testing.T) {
		buf := make([]byte, 64*kib)
		size, err := unix.Getxattr(path, "user.big", nil)
		check(t, err)
		_, err = unix.Getxattr(path, "user.big", buf)
		check(t, err)
		posixEqual(t, "the value's being whole", size == len(big) && slices.Equal(buf, big), true)
		n, err := unix.Listxattr(path, buf)
		check(t, err)
		posixEqual(t, "the list", string(buf[:n]), "user.big\x00user.empty\x00")
	}
}

// posixListing replaces each name that it meets by a new one, which must neither hide a name nor go on for ever.
func posixListing(t *testing.T, at posixDir) func(*testing.T) {
	const files = 1000
	for i := range files {
		posixWrite(t, at.join(fmt.Sprint(i)), "")
	}
	dir, err := os.Open(string(at))
	check(t, err)
	met := 0
	for ; met <= files; met++ {
		names, err := dir.Readdirnames(1)
		if errors.Is(err, io.EOF) {
			break
		}
		check(t, errors.Join(err, os.Link(at.join(names[0]), at.join(names[0]+"+")), os.Remove(at.join(names[0]))))
	}
	posixEqual(t, "the number of names met", met, files)
	_, err = dir.Seek(0, io.SeekStart)
	check(t, err)
	names, err := dir.Readdirnames(0)
	check(t, errors.Join(err, dir.Close()))
	posixEqual(t, "the number of names after rewinding", len(names), files)
	return nil
}

func posixRemovedDirectory(t *testing.T, at posixDir) func(*testing.T) {
	check(t, os.Mkdir(at.join("dir"), 0o755))
	dir, err := os.Open(at.join("dir"))
	check(t, errors.Join(err, os.Remove(at.join("dir"))))
	var st unix.Stat_t
	check(t, unix.Fstat(int(dir.Fd()), &st))
	posixEqual(t, "the link count", st.Nlink, 0)
	posixFails(t, syscall.ENOENT, unix.Mkdirat(int(dir.Fd()), "x", 0o755))
	check(t, dir.Close())
	return nil
}
