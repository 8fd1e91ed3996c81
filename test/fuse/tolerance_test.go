package fuse_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"crfs/test/output"
)

// expectExactOrEIO expects every name to be listed, and every file to read
// right or fail with EIO. It returns the files that fail.
func expectExactOrEIO(t *testing.T, dir string, want tree) (lost []string) {
	t.Helper()
	if listed := strings.Count(tool(t, "find", dir, "-mindepth", "1", "-ls"), "\n"); listed != len(want) {
		t.Errorf("%d names are listed, want %d", listed, len(want))
	}
	for name, e := range want {
		found, err := readEntry(filepath.Join(dir, name))
		if errors.Is(err, syscall.EIO) {
			lost = append(lost, name)
		} else if err != nil || found != e {
			t.Errorf("%s is %v with error %v, want %v or EIO", name, found, err, e)
		}
	}
	return lost
}

func TestTooManyDisksLostWhileMounted(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 4, 128*mib).init(codeFlags("mscr")...).set(`repair.delay = "0s"`).mount()
	want := writeTree(t, p.mnt, 1, 40, 20*mib)
	p.remount()
	p.pull(0, 1, 2)
	p.waitDisks(output.DiskAbsent, 0, 1, 2)
	if lost := expectExactOrEIO(t, p.mnt, want); !slices.Contains(lost, "large-1") {
		t.Errorf("only %q fail", lost)
	}
	expectReadOnly(t, p)
	p.waitStatus("the damaged file's name", func(s output.Status) bool { return slices.Contains(s.DamagedFiles, "/large-1") })
	p.run("status").exits(exitUnreadable).says("large-1")

	p.plug(0, 1, 2)
	p.waitState(output.Healthy)
	expectTree(t, p.mnt, want)
	more := writeTree(t, p.mnt, 2, 5, mib)
	p.remount()
	expectTree(t, p.mnt, want, more)
}

func TestOneStripePastTheTolerance(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init(codeFlags("rs")...).mount()
	check(t, writeDurably(p.path("unlucky"), mixedBytes(9, 20*mib)))
	want := readTree(t, p.mnt)
	p.remount()
	rest := writeTree(t, p.mnt, 1, 20, 2*mib)
	p.unmount()
	shards := []string{p.shardFiles(0)[0], p.shardFiles(1)[0]}
	saved := [][]byte{contentOf(t, shards[0]), contentOf(t, shards[1])}
	check(t, errors.Join(os.Remove(shards[0]), os.Remove(shards[1])))

	p.mount()
	p.run("scrub").exits(exitUnreadable).says("unlucky")
	if s := p.expectState(output.Damaged); !slices.Equal(s.DamagedFiles, []string{"/unlucky"}) {
		t.Errorf("status names %q", s.DamagedFiles)
	}
	if _, err := os.ReadFile(p.path("unlucky")); !errors.Is(err, syscall.EIO) {
		t.Errorf("reading the damaged file gave %v, want EIO", err)
	}
	p.unmount()

	member, rescued := readTree(t, p.disks[2]), filepath.Join(p.dir, "rescued")
	p.run("extract", rescued).exits(exitUnreadable).says("unlucky")
	expectTree(t, p.disks[2], member)
	found := readTree(t, rescued)
	for name, e := range rest {
		if found[name] != e {
			t.Errorf("extract saved %s as %v, want %v", name, found[name], e)
		}
	}

	overwrite(t, shards[0], saved[0])
	overwrite(t, shards[1], saved[1])
	p.run("scrub").exits(exitOK)
	p.mount()
	expectTree(t, p.mnt, want, rest)
}

func TestDeletingTheDamagedFileHealsThePool(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init(codeFlags("rs")...).mount()
	check(t, writeDurably(p.path("unlucky"), mixedBytes(9, 10*mib)))
	p.unmount()
	check(t, errors.Join(os.Remove(p.shardFiles(0)[0]), os.Remove(p.shardFiles(1)[0])))
	p.mount()
	p.waitState(output.Damaged)
	check(t, os.Remove(p.path("unlucky")))
	p.waitState(output.Healthy)
}

func TestTooFewDisksAtMount(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 6).init(codeFlags("rs")...).mount()
	want := writeTree(t, p.mnt, 1, 20, 18*mib)
	p.unmount()
	p.pull(1, 3, 5)
	p.tryMount().exits(exitFailed).says(p.disks[1], p.disks[3], p.disks[5])
	p.run("mount", "--daemon", p.mnt).exits(exitFailed).says(p.disks[1], p.disks[3], p.disks[5])
	p.run("status").exits(exitUnreadable).says(p.disks[1], p.disks[3], p.disks[5])

	p.mount("--read-only")
	expectExactOrEIO(t, p.mnt, want)
	p.unmount()

	p.plug(1, 3, 5)
	p.mount()
	p.expectState(output.Healthy)
	expectTree(t, p.mnt, want)
}

// A second fault turns up during the rebuild, and only the replaced disk can make it good.
func TestReplacedDiskStillSavesAStripe(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init(codeFlags("rs")...).set(`repair.delay = "0s"`).mount()
	want := writeTree(t, p.mnt, 1, 10, 18*mib)
	p.unmount()
	old := filepath.Join(p.dir, "old")
	check(t, errors.Join(os.Rename(p.disks[0], old), os.Mkdir(p.disks[0], 0o755), os.Remove(p.shardFiles(1)[0])))
	p.run("repair").exits(exitUnreadable).says("large-1")

	config := strings.Replace(string(contentOf(t, p.config)), "disks = [", "disks = ["+strconv.Quote(old)+",", 1)
	overwrite(t, p.config, []byte(config))
	p.run("repair").exits(exitOK)
	check(t, os.RemoveAll(old))
	p.pull(2)
	p.mount()
	expectTree(t, p.mnt, want)
}

// A rescue copy of a dying disk has zeros where it could not be read.
func TestHolesInDifferentPlacesOfEveryShard(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init(codeFlags("rs")...).mount()
	want := writeTree(t, p.mnt, 1, 0, 4*mib)
	p.unmount()
	for disk := range p.disks {
		path := p.shardFiles(disk)[0]
		shard := contentOf(t, path)
		clear(shard[(10+2*disk)*4*kib:][:8*kib])
		overwrite(t, path, shard)
	}
	p.mount("--read-only")
	expectTree(t, p.mnt, want)
	p.unmount()
	p.run("scrub").exits(exitOK)
	p.pull(0)
	p.mount()
	expectTree(t, p.mnt, want)
}

func TestLookingWritesNothing(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().set(`repair.delay = "0s"`).mount()
	want := writeTree(t, p.mnt, 1, 10, 2*mib)
	p.kill()
	p.blank(0)
	flipByte(t, filepath.Join(p.disks[1], "crfs.label"), 20)
	before := []tree{{}, readTree(t, p.disks[1]), readTree(t, p.disks[2])}

	p.run("status").exits(exitDegraded)
	p.fsck()
	p.run("extract", filepath.Join(p.dir, "rescued")).exits(exitOK)
	p.mount("--read-only")
	expectTree(t, p.mnt, want)
	p.unmount()
	for disk, path := range p.disks {
		expectTree(t, path, before[disk])
	}
}
