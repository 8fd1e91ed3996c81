package fuse_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/zeebo/xxh3"

	"crfs/test/output"
)

func TestFastPoolSettlesForEachCause(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		logged string
		cause  func(*fastPool)
	}{
		"time": {"waited for fast.settle_after", func(p *fastPool) {
			p.set(`fast.settle_after = "1s"`).run("reload").exits(exitOK)
		}},
		"command": {"crfs settle was run", func(p *fastPool) { p.run("settle").exits(exitOK).says("Settled", "They rest now") }},
		"scrub":   {"a command needs the hard disks", func(p *fastPool) { p.run("scrub").exits(exitOK) }},
		"awake":   {"awake anyway", func(p *fastPool) { readTree(p.t, p.path("old")) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := withFast(onDirs(t, 3).init().mount())
			old := writeTree(t, p.path("old"), 1, 0, 9*mib)
			p.addFast(0)
			fresh, text := p.writeUnsettled("new", 2), randomBytes(3, 100*kib)
			open, err := os.Create(p.path("open"))
			check(t, err)
			_, err = open.Write(text)
			check(t, err)

			c.cause(p)
			p.waitAllSettled()
			if !strings.Contains(p.log(), c.logged) {
				t.Errorf("the log does not say %q", c.logged)
			}
			p.crash()
			_ = open.Close() // its daemon is dead
			p.onHardDisksAlone(func() {
				expectTree(t, p.path("old"), old)
				expectTree(t, p.path("new"), fresh)
				expectFile(t, p.path("open"), text)
			}, 1)
		})
	}
}

func TestFastSettleAlsoSavesWhatAnAwakePoolHasInMemory(t *testing.T) {
	t.Parallel()
	p := withFast(onDirs(t, 3))
	p.create([]int64{0})
	p.pull(p.fast...)
	check(t, os.WriteFile(p.mount().path("unsynced"), []byte("text"), 0o644))
	p.run("settle").exits(exitOK).says("They stay awake")
	p.crash()
	expectFile(t, p.mount().path("unsynced"), []byte("text"))
}

// Disks that take no writes stand for ones that are still spinning up.
func TestFastPoolTakesWritesWhileItsHardDisksSpinUp(t *testing.T) {
	t.Parallel()
	p := resting(onLoops(t, 3, 64*mib), 128*mib)
	before := writeTree(t, p.mnt, 1, 0, mib)
	for _, disk := range p.hard {
		check(t, p.loop(disk).Stall())
	}
	p.set(`fast.settle_after = "1s"`).run("reload").exits(exitOK)
	p.waitStatus("settling to begin", func(s output.Status) bool { return len(s.Work) > 0 })
	during := writeTree(t, p.mnt, 2, 5, 9*mib)
	p.resume(p.hard)
	p.waitAllSettled()
	p.expectState(output.Healthy)
	p.onHardDisksAlone(func() { expectTree(t, p.mnt, before, during) }, 0)
}

// Unmounting also shows the order, as no background work follows that could mend it.
func TestFastPoolSettlesInOrderAtUnmount(t *testing.T) {
	t.Parallel()
	const block, blocks = 16 * kib, 1280
	p := withFast(onDirs(t, 3).initWith("", "--code", "rs").mount())
	p.addFast(0)
	data := randomBytes(1, blocks*block)
	f, err := os.Create(p.path("download"))
	check(t, err)
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(blocks) {
		copy(data[i*block:], fmt.Sprintf("block %05d.", i))
		_, err := f.WriteAt(data[i*block:][:block], int64(i*block))
		check(t, err)
	}
	check(t, errors.Join(f.Sync(), f.Close()))
	p.expectUnsettled()
	p.unmount()
	p.run("status").exits(exitOK).says("the hard disks hold everything")

	found, mark := 0, regexp.MustCompile(`block \d{5}\.`)
	for _, path := range p.hardShards() {
		marks := mark.FindAllString(string(contentOf(t, path)), -1)
		if found += len(marks); !slices.IsSorted(marks) {
			t.Errorf("%s holds %q", path, marks)
		}
	}
	if found < blocks*9/10 { // a page's end may cut a mark
		t.Errorf("the hard disks hold %d of %d blocks", found, blocks)
	}
	p.pull(p.fast...)
	check(t, os.RemoveAll(p.index))
	expectFile(t, p.mount().path("download"), data)
	check(t, writeDurably(p.path("more"), data[:kib]))
}

func TestFastPoolSettlesByEachFoldersSettings(t *testing.T) {
	t.Parallel()
	p := withFast(onLoops(t, 4, 128*mib))
	p.create([]int64{256 * mib}, "--tolerate", "1")
	p.set(holdRepairs).mount()
	p.setFolder("photos", "--tolerate", "2")
	p.setFolder("films", "--layout", "one-disk")
	p.waitRest()
	var photos, films tree
	p.expectAsleep("writing to the folders", func() {
		photos = writeTree(t, p.path("photos"), 1, 10, 9*mib)
		films, _ = writeFilms(t, p.path("films"), 6)
	})
	p.settle()
	if row := p.folderRow("/photos"); row.Pending || row.Redundancy != 2 {
		t.Errorf("the photos: %+v", row)
	}
	p.onHardDisksAlone(func() { expectTree(t, p.path("photos"), photos) }, 0, 2)
	// A read-only mount has no cache.
	p.mount("--read-only")
	p.expectOnOneDisk("once settled", films)
}

func TestFastDiskIsOutgrownByACopy(t *testing.T) {
	t.Parallel()
	p := resting(onDirs(t, 3), 64*mib)
	want := writeTreeOf(t, randomBytes, p.mnt, 1, 10, 100*mib)
	if !strings.Contains(p.log(), "the fast disks are full") {
		t.Error("the pool has not settled for want of room")
	}
	if left := spaceFree(t, p.disks[p.fast[0]]); left < 8*mib {
		t.Errorf("the fast disk has %d bytes left for other programs", left)
	}
	p.settle()
	p.expectState(output.Healthy)
	p.onHardDisksAlone(func() { expectTree(t, p.mnt, want) }, 0)
}

// The fast disk could take more than the hard disks can.
func TestFastPoolHasRoomToSettleAllThatItAccepts(t *testing.T) {
	t.Parallel()
	p := resting(onLoops(t, 3, 64*mib), 256*mib)
	want, data := tree{}, randomBytes(1, mib)
	for i := 0; ; i++ {
		name := fmt.Sprint(i)
		err := os.WriteFile(p.path(name), data, 0o644)
		if errors.Is(err, syscall.ENOSPC) {
			_ = os.Remove(p.path(name)) // it may not have been made
			break
		}
		check(t, err)
		want[name] = entry{mode: 0o644, size: mib, hash: xxh3.Hash(data)}
	}
	check(t, syncPath(p.mnt))
	if len(want) < 50 {
		t.Errorf("the pool took only %d MiB", len(want))
	}
	p.waitAwake("short of room")
	p.onHardDisksAlone(func() { expectTree(t, p.mnt, want) }, 2)

	emptyDir(t, p.mount().mnt)
	p.waitRest()
}

func TestFastPoolSettlesWhenRemountedReadOnly(t *testing.T) {
	t.Parallel()
	needRoot(t)
	p := withFast(onDirs(t, 3))
	p.create([]int64{0})
	n := withFstab(p.pool, "defaults")
	n.run(0, "mount mnt").exits(exitOK)
	p.waitRest()
	n.run(0, "echo text >mnt/file; mount -o remount,ro mnt").exits(exitOK)
	if s := p.status(); s.Unsettled != 0 || !s.Fast.Settled.IsZero() {
		t.Errorf("%d bytes are unsettled, and status has %+v", s.Unsettled, s.Fast)
	}
	n.run(0, "umount mnt").exits(exitOK)
	p.onHardDisksAlone(func() { expectFile(t, p.path("file"), []byte("text\n")) })
}
