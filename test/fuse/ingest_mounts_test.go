package fuse_test

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// cover mounts an empty filesystem at path, and returns how to take it away.
func cover(t *testing.T, path string) (uncover func()) {
	t.Helper()
	check(t, unix.Mount("tmpfs", path, "tmpfs", 0, ""))
	return func() { check(t, unix.Unmount(path, unix.MNT_DETACH)) }
}

func TestIngestTakesNothingElseForThePool(t *testing.T) {
	t.Parallel()
	needRoot(t)
	p, from, photo := onDirs(t, 3).init().mount(), scratch(t), []byte("the only copy")
	defer cover(t, from)() // a source on the mount point's own filesystem would be refused for that
	check(t, os.Mkdir(filepath.Join(from, "album"), 0o755))
	writeEntry(t, filepath.Join(from, "album/photo"), photo, 0o644)
	refused := func(why string, args ...string) {
		t.Helper()
		p.run("ingest", args...).exits(exitFailed).says(why)
		expectFile(t, filepath.Join(from, "album/photo"), photo)
	}

	check(t, os.Mkdir(p.path("album"), 0o755))
	func() {
		defer cover(t, p.path("album"))()
		tool(t, "cp", "-a", filepath.Join(from, "album/photo"), p.path("album"))
		refused("another filesystem is mounted there", from)
		refused("another filesystem is mounted there", "--into", "album", filepath.Join(from, "album"))
	}()

	writeEntry(t, p.path("album/photo"), nil, 0o644)
	func() {
		twin := filepath.Join(scratch(t), "twin")
		tool(t, "cp", "-a", filepath.Join(from, "album/photo"), twin)
		check(t, unix.Mount(twin, p.path("album/photo"), "", unix.MS_BIND, ""))
		defer func() { check(t, unix.Unmount(p.path("album/photo"), unix.MNT_DETACH)) }()
		refused("is on another filesystem", from)
	}()

	func() {
		defer cover(t, p.mnt)()
		refused("does not show the pool", from)
	}()

	busy, err := os.Open(p.path("album"))
	check(t, err)
	check(t, unix.Unmount(p.mnt, unix.MNT_DETACH))
	refused("does not show the pool", from)
	check(t, busy.Close())
	p.waitExit()
	cliExpectEmpty(t, p.mnt)
}
