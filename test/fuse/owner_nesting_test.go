package fuse_test

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// bindElsewhere shows dir at a new path, until undo is called or the test ends.
func (p *pool) bindElsewhere(dir string) (path string, undo func()) {
	p.t.Helper()
	path, err := os.MkdirTemp(p.dir, "bound")
	check(p.t, err)
	check(p.t, unix.Mount(dir, path, "", unix.MS_BIND, ""))
	undo = func() { _ = unix.Unmount(path, unix.MNT_DETACH) } // the second call finds nothing mounted
	p.t.Cleanup(undo)
	return path, undo
}

func TestAFolderInsideAnotherPoolsMemberIsRefused(t *testing.T) {
	t.Parallel()
	needRoot(t)
	other, p, fresh := onDirs(t, 2).init(), onDirs(t, 2).init(), onDirs(t, 1)
	inner, link := filepath.Join(other.disks[0], "a", "b"), filepath.Join(p.dir, "link")
	check(t, os.MkdirAll(inner, 0o755))
	check(t, os.Symlink(inner, link))
	bound, _ := p.bindElsewhere(inner)
	for _, path := range []string{inner, link, bound} {
		for _, r := range []result{
			fresh.run("init", "--index", fresh.index, fresh.disks[0], path),
			fresh.run("init", "--index", fresh.index, "--keep-files", fresh.disks[0], path),
			p.run("disk add", path),
			p.run("disk replace", p.disks[0], path),
		} {
			r.exits(exitFailed).says(other.disks[0], "is a member of a pool")
		}
	}
	cliExpectEmpty(t, inner, fresh.disks[0])
}

func TestAPoolIsNotItsOwnDisk(t *testing.T) {
	t.Parallel()
	needRoot(t)
	p := onDirs(t, 2).init().mount()
	check(t, os.Mkdir(p.path("inner"), 0o755))
	bound, undo := p.bindElsewhere(p.path("inner"))
	p.run("disk add", bound).exits(exitFailed).says("the pool's own filesystem")
	p.run("disk replace", p.disks[0], bound).exits(exitFailed).says("the pool's own filesystem")
	cliExpectEmpty(t, bound)
	undo()
}
