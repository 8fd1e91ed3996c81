package fuse_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"crfs/test/output"
)

func replaceDir(t *testing.T, dir, with string) {
	t.Helper()
	check(t, os.RemoveAll(dir))
	tool(t, "cp", "-a", with, dir)
}

// flipIndex flips bytes all over those of the index's files whose names end in suffix.
func flipIndex(t *testing.T, p *pool, suffix string) {
	t.Helper()
	files := slices.DeleteFunc(filesUnder(p.index), func(path string) bool { return !strings.HasSuffix(path, suffix) })
	if len(files) == 0 {
		t.Fatalf("the index has no file named *%s", suffix)
	}
	for _, path := range files {
		for off, size := int64(9), totalSize([]string{path}); off < min(size, mib); off += 997 {
			flipByte(t, path, off)
		}
	}
}

// expectIndexSound proves that nothing live was freed and that nothing wrong reached the disks.
func expectIndexSound(t *testing.T, p *pool, want ...tree) {
	t.Helper()
	expectTree(t, p.mnt, want...)
	p.run("scrub").exits(exitOK)
	p.fsck()
	p.unmount()
	check(t, os.RemoveAll(p.index))
	p.mount()
	expectTree(t, p.mnt, want...)
	p.expectState(output.Healthy)
}

func TestIndexHarmedBetweenMounts(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(t *testing.T, p *pool, earlier string){
		"deleted":          func(t *testing.T, p *pool, _ string) { check(t, os.RemoveAll(p.index)) },
		"behind":           func(t *testing.T, p *pool, earlier string) { replaceDir(t, p.index, earlier) },
		"flipped-tables":   func(t *testing.T, p *pool, _ string) { flipIndex(t, p, ".sst") },
		"flipped-manifest": func(t *testing.T, p *pool, _ string) { flipIndex(t, p, "MANIFEST") },
		"truncated": func(t *testing.T, p *pool, _ string) {
			for _, path := range filesUnder(p.index) {
				check(t, os.Truncate(path, totalSize([]string{path})/2))
			}
		},
		"foreign": func(t *testing.T, p *pool, _ string) {
			other := onDirs(t, 3).init().mount()
			writeTree(t, other.mnt, 9, 10, kib)
			other.unmount()
			replaceDir(t, p.index, other.index)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := onDirs(t, 3).init().mount()
			first := writeTree(t, p.mnt, 1, 40, 2*mib)
			p.unmount()
			earlier := filepath.Join(p.dir, "earlier")
			replaceDir(t, earlier, p.index)
			p.mount()
			second := writeTree(t, p.mnt, 2, 40, 2*mib)
			p.unmount()
			harm(t, p, earlier)
			p.mount()
			expectIndexSound(t, p, first, second)
		})
	}
}

func TestIndexHarmedWhileMounted(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(*testing.T, *pool){
		"deleted": func(t *testing.T, p *pool) { check(t, os.RemoveAll(p.index)) },
		"flipped": func(t *testing.T, p *pool) { flipIndex(t, p, ".sst") },
		"truncated": func(t *testing.T, p *pool) {
			for _, path := range filesUnder(p.index) {
				if strings.HasSuffix(path, ".sst") {
					check(t, os.Truncate(path, 0))
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := onDirs(t, 3).init().mount()
			first := writeTree(t, p.mnt, 1, 400, 2*mib)
			p.remount()
			harm(t, p)
			second := writeTree(t, p.mnt, 2, 40, 2*mib)
			expectIndexSound(t, p, first, second)
		})
	}
}

func TestIndexDiskFull(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3)
	host := filepath.Join(p.dir, "host")
	p.mountTmpfs(host, "80m")
	p.index = filepath.Join(host, "index")
	p.init().mount()
	before := writeTree(t, p.mnt, 1, 20, mib)

	filler := exhaust(t, host)
	// The journal is the truth, so a few more changes are safe without the index.
	during := writeTree(t, p.mnt, 2, 20, mib)
	expectTree(t, p.mnt, before, during)
	p.crfs("unmount", p.mnt)
	if code := p.waitExit(); code != exitOK && code != exitFailed || strings.Contains(p.log(), "SIGBUS") {
		t.Fatalf("the daemon crashed with exit code %d", code)
	}
	p.tryMount().exits(exitFailed).says(p.index, "full")

	check(t, os.Remove(filler))
	p.mount()
	expectIndexSound(t, p, before, during)
}

func TestImportOnAnotherHost(t *testing.T) {
	t.Parallel()
	old := onDirs(t, 6).init(codeFlags("clay")...).mount()
	want := writeTree(t, old.mnt, 1, 100, 18*mib)
	old.kill()
	check(t, errors.Join(detach(old.mnt), os.Remove(old.config), os.RemoveAll(old.index)))

	p := onDirs(t, 4)
	for i, from := range []int{5, 0, 3, 2} {
		check(t, syscall.Rename(old.disks[from], p.disks[i]))
	}
	p.run("import", append([]string{"--index", p.index}, p.disks...)...).exits(exitOK)
	p.mount()
	expectTree(t, p.mnt, want)
	more := writeTree(t, p.mnt, 2, 5, mib)
	p.remount()
	expectTree(t, p.mnt, want, more)
	p.expectState(output.Degraded)
}
