package fuse_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func cliStat(t *testing.T, path string) (stat unix.Stat_t) {
	t.Helper()
	check(t, unix.Lstat(path, &stat))
	return stat
}

func cliWriteOddFiles(t *testing.T, dir string) {
	at := func(name string) string { return filepath.Join(dir, name) }
	check(t, os.MkdirAll(at("shut"), 0o755))
	check(t, os.WriteFile(at("shut/\xff\n"), []byte("odd"), 0o644))
	check(t, os.Link(at("shut/\xff\n"), at("link")))
	check(t, syscall.Mkfifo(at("fifo"), 0o640))
	check(t, os.WriteFile(at("sparse"), []byte("start"), 0o644))
	check(t, os.Truncate(at("sparse"), 1<<40))
	if os.Geteuid() == 0 {
		check(t, os.Chown(at("link"), 12, 34))
	}
	check(t, unix.Chmod(at("link"), 0o4750))
	check(t, os.Chtimes(at("shut"), time.Unix(1, 2), time.Unix(3, 4)))
	check(t, unix.Chmod(at("shut"), 0o1750))
}

func TestExtractKeepsEverything(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	check(t, os.Mkdir(p.path("tree"), 0o755))
	want := writeTree(t, p.path("tree"), 1, 30, 9*mib)
	cliWriteOddFiles(t, p.path("odd"))
	mounted, offline := filepath.Join(p.dir, "a"), filepath.Join(p.dir, "b")
	p.run("extract", mounted).exits(exitOK)
	p.run("extract", mounted).exits(exitOK).says("Saved 0 items", "There already")
	p.run("extract", p.path("inside")).exits(exitFailed).says("inside the mount point")
	p.unmount()
	p.pull(0)
	before := readTree(t, p.disks[1])
	p.run("extract", offline, "/tree/", "odd", "odd/link").exits(exitOK)
	expectTree(t, p.disks[1], before)

	p.mount()
	for _, dest := range []string{mounted, offline} {
		expectTree(t, filepath.Join(dest, "tree"), want)
		for _, name := range []string{"shut", "shut/\xff\n", "link", "fifo", "sparse"} {
			a, b := cliStat(t, p.path("odd", name)), cliStat(t, filepath.Join(dest, "odd", name))
			if a.Mode != b.Mode || a.Uid != b.Uid || a.Gid != b.Gid || a.Mtim != b.Mtim || b.Blocks > 64 ||
				name != "shut" && (a.Size != b.Size || a.Nlink != b.Nlink) {
				t.Errorf("%q was %+v, and is %+v", name, a, b)
			}
		}
	}
	if _, err := os.Stat(p.path("inside")); err == nil {
		t.Error("a refused extract made its destination")
	}
}

func TestExtractLeavesTheDestinationAlone(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init().mount()
	dest, outside := scratch(t), scratch(t)
	check(t, os.Mkdir(p.path("dir"), 0o755))
	for _, name := range []string{"dir/file", "old", "trap", "new"} {
		check(t, os.WriteFile(p.path(name), []byte("pool"), 0o644))
	}
	check(t, os.WriteFile(filepath.Join(dest, "old"), []byte("mine"), 0o644))
	check(t, os.Symlink(outside, filepath.Join(dest, "dir")))
	check(t, os.Symlink(filepath.Join(outside, "file"), filepath.Join(dest, "trap")))
	p.run("extract", dest).exits(exitFailed).says("/old: not saved", "/dir: not saved", "/trap: not saved")
	expectFile(t, filepath.Join(dest, "old"), []byte("mine"))
	expectFile(t, filepath.Join(dest, "new"), []byte("pool"))
	cliExpectEmpty(t, outside)
	p.run("extract", dest, "missing").exits(exitFailed).says(`"missing"`)
	p.run("extract", filepath.Join(p.disks[0], "x")).exits(exitFailed).says("inside the disk")
}

func TestExtractMarksDamagedFiles(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	const name = "big\x1b[31m"
	data := mixedBytes(1, 24*mib)
	check(t, writeDurably(p.path(name), data))
	check(t, os.Link(p.path(name), p.path("link")))
	p.unmount()
	p.pull(0, 1)
	dest := scratch(t)
	if r := p.run("extract", dest).exits(exitUnreadable).says(`big\x1b`, "/link"); strings.Contains(r.output(), "\x1b") {
		t.Errorf("a name reaches the terminal raw: %q", r.output())
	}
	if entries, err := os.ReadDir(dest); err != nil || len(entries) != 2 || entries[1].Name() != "link.crfs-partial" {
		t.Fatalf("the destination holds %v (%v)", entries, err)
	}
	got, err := os.ReadFile(filepath.Join(dest, name+".crfs-partial"))
	check(t, err)
	saved := 0
	for i := range data {
		if got[i] != 0 && got[i] != data[i] {
			t.Fatalf("byte %d is wrong", i)
		}
		if i%mib == 0 && bytes.Equal(got[i:i+kib], data[i:i+kib]) {
			saved++
		}
	}
	if saved < 4 {
		t.Errorf("only about %d MiB were saved from the disk that is left", saved)
	}
	p.run("import", "-c", p.config+"2", "--index", p.index+"2", p.disks[2]).exits(exitUnreadable).says("cannot be read")
	p.plug(0, 1)
	p.run("extract", dest).exits(exitOK)
	expectFile(t, filepath.Join(dest, name), data)
}

func TestASecondExtractComparesWhatIsThere(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init().mount()
	dest := scratch(t)
	for _, name := range []string{"same", "data", "hole", "gone"} {
		check(t, os.WriteFile(p.path(name), []byte("pool"), 0o644))
		check(t, os.Truncate(p.path(name), mib))
	}
	check(t, os.Link(p.path("same"), p.path("link")))
	check(t, os.Symlink("same", p.path("symlink")))
	p.run("extract", dest).exits(exitOK)
	tool(t, "sh", "-ec", `cd "$0"; rm gone link; ln -sf data symlink
		printf x | dd of=data conv=notrunc; printf x | dd of=hole conv=notrunc bs=1 seek=500000`, dest)
	p.run("extract", dest).exits(exitFailed).says("/data: not saved", "/hole: not saved", "/symlink: not saved", "Saved 2 items", "the same: 1 item", "whole: 3 items")
	if cliStat(t, filepath.Join(dest, "link")).Ino != cliStat(t, filepath.Join(dest, "same")).Ino {
		t.Error("the hard link was not made again")
	}
}
