package fuse_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"crfs/test/output"
)

// memberFiles lists what lies in these folders of every disk.
func (p *pool) memberFiles(folders ...string) (paths []string) {
	for _, disk := range p.disks {
		for _, folder := range folders {
			paths = append(paths, filesUnder(filepath.Join(disk, folder))...)
		}
	}
	return paths
}

func except(paths, known []string) []string {
	return slices.DeleteFunc(paths, func(path string) bool { return slices.Contains(known, path) })
}

// keepCopies copies directories of an unmounted pool, and returns what puts the copies in their place.
func keepCopies(t *testing.T, dirs ...string) (restore func()) {
	t.Helper()
	drawer := scratch(t)
	for i, dir := range dirs {
		replaceDir(t, filepath.Join(drawer, fmt.Sprint(i)), dir)
	}
	return func() {
		t.Helper()
		for i, dir := range dirs {
			replaceDir(t, dir, filepath.Join(drawer, fmt.Sprint(i)))
		}
	}
}

// forceCheckpoint grows the journal until a checkpoint has replaced all that it held. It writes no file data.
func (p *pool) forceCheckpoint() {
	p.t.Helper()
	old := slices.DeleteFunc(p.memberFiles("journal"), func(path string) bool { return totalSize([]string{path}) == 0 })
	for i := range 80 {
		check(p.t, errors.Join(unix.Setxattr(p.mnt, "user.filler", randomBytes(uint64(i), 60*kib), 0), syncPath(p.mnt)))
	}
	waitFor(p.t, "a checkpoint", func() bool { return totalSize(old) == 0 })
}

// createEmpty makes so many empty files under dir, a thousand to a folder, and returns their paths.
func createEmpty(t *testing.T, dir string, count int) (paths []string) {
	t.Helper()
	for i := range count {
		path := fmt.Sprintf("%s/%d/%d", dir, i/1000, i)
		if i%1000 == 0 {
			check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		}
		check(t, unix.Mknod(path, unix.S_IFREG|0o644, 0))
		paths = append(paths, path)
	}
	check(t, syncPath(dir))
	return paths
}

func expectNames(t *testing.T, dir string, paths []string) {
	t.Helper()
	if found := filesUnder(dir); !slices.Equal(slices.Sorted(slices.Values(found)), slices.Sorted(slices.Values(paths))) {
		t.Fatalf("%s lists %d files, which are not the %d that were made", dir, len(found), len(paths))
	}
}

// This is what another user's mount leaves behind: the newest files are there, and may not be read.
func TestUnreadableJournalIsNotItsEnd(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(t, func() {
		p := onDirs(t, 3).init().mount()
		first := writeTree(t, p.mnt, 1, 5, 2*mib)
		p.unmount()
		known, restoreIndex := p.memberFiles("journal", "shards"), keepCopies(t, p.index)
		p.mount()
		second := writeTree(t, p.mnt, 2, 5, 2*mib)
		p.unmount()
		restoreIndex()

		theirs := except(p.memberFiles("journal", "shards"), known)
		for _, path := range theirs {
			check(t, os.Chmod(path, 0))
		}
		for _, command := range []string{"status", "scrub", "repair"} {
			if r := p.run(command); r.code == exitOK {
				t.Errorf("%s succeeds, and cannot have read the journal:\n%s", command, r.output())
			}
		}
		for _, path := range theirs {
			check(t, os.Chmod(path, 0o600))
		}
		p.mount()
		expectTree(t, p.mnt, first, second)
	})
}

func TestStatusWeakensNoGuard(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 4).init(codeFlags("rs")...).mount()
	writeTree(t, p.mnt, 1, 5, 2*mib)
	p.pull(2, 3)
	p.waitDisks(output.DiskAbsent, 2, 3)
	writeTree(t, p.mnt, 2, 5, 2*mib)
	// The host's index learns of these commits at an unmount. The next one is only on the disks.
	p.remount("--force")
	check(t, writeDurably(p.path("newest"), []byte("x")))
	p.kill()
	check(t, detach(p.mnt))
	p.status()

	p.pull(0, 1)
	p.plug(2, 3)
	if r := p.run("repair"); r.code == exitOK {
		t.Errorf("repair calls the older half healthy:\n%s", r.output())
	}
	if p.tryMount().code == exitOK {
		if _, err := os.Stat(p.path("large-2")); err != nil {
			t.Errorf("the older half shows the older tree: %v", err)
		}
		expectReadOnly(t, p)
		p.unmount()
	}
	p.plug(0, 1)
	p.mount()
	expectFile(t, p.path("newest"), []byte("x"))
}

func TestUnnamedShardsStayWhileAStripeIsUnreadable(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	want := writeTree(t, p.mnt, 1, 0, 2*mib)
	p.unmount()
	// A slip with mv gives the stripe's shards the names of another.
	moves := map[string]string{}
	for _, path := range p.memberFiles("shards") {
		moves[path] = path[:len(path)-len("ff.00")] + "ff" + filepath.Ext(path)
		check(t, os.Rename(path, moves[path]))
	}
	p.run("scrub").exits(exitUnreadable)
	p.run("repair").exits(exitUnreadable)
	for path, moved := range moves {
		check(t, os.Rename(moved, path))
	}
	p.run("scrub").exits(exitOK)
	p.mount()
	expectTree(t, p.mnt, want)
}

// With every checkpoint gone, the host's index is the last place that has the names.
func TestIndexOutlivesARebuildThatFails(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	names := createEmpty(t, p.path("names"), 20)
	p.forceCheckpoint()
	p.unmount()
	restoreDisks, restoreIndex := keepCopies(t, p.disks...), keepCopies(t, p.index)
	p.mount().forceCheckpoint()
	p.unmount()
	loseCheckpoints := func() {
		for _, path := range p.memberFiles("checkpoints", "shards") {
			check(t, os.Remove(path))
		}
	}

	restoreIndex()
	loseCheckpoints()
	if r := p.run("scrub"); r.code == exitOK {
		t.Fatalf("an index that is older than the journal needs a checkpoint, and yet:\n%s", r.output())
	}
	restoreDisks()
	loseCheckpoints()
	p.mount()
	expectNames(t, p.path("names"), names)
}

func TestEachDiskAloneListsEveryName(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	names := createEmpty(t, p.path("names"), 500)
	p.forceCheckpoint()
	p.unmount()
	p.expectNamesOnEachDisk("names", names)
}

// expectNamesOnEachDisk mounts each disk of an unmounted pool by itself, with no index.
func (p *pool) expectNamesOnEachDisk(dir string, names []string) {
	t := p.t.(*testing.T)
	t.Helper()
	for _, disk := range p.all() {
		others := slices.Delete(p.all(), disk, disk+1)
		p.pull(others...)
		check(t, os.RemoveAll(p.index))
		p.mount("--read-only")
		expectNames(t, p.path(dir), names)
		p.unmount()
		p.plug(others...)
	}
}

func TestDamagedCheckpointIsWrittenAnew(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	names := createEmpty(t, p.path("names"), 500)
	p.forceCheckpoint()
	p.unmount()
	p.pull(1)
	// No copy is whole, but the index is.
	for _, path := range p.memberFiles("checkpoints", "shards") {
		flipByte(t, path, min(4*kib+20, totalSize([]string{path})-1))
	}
	p.run("scrub")
	check(t, os.RemoveAll(p.index))
	p.mount()
	expectNames(t, p.path("names"), names)
}
