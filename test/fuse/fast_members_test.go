package fuse_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"crfs/test/output"
)

const noSecondCopy = "With one fast disk, recent changes have no second copy"

func TestFastDisksAreExplainedByInit(t *testing.T) {
	t.Parallel()
	one, two := withFast(onDirs(t, 3)), withFast(onDirs(t, 3))
	one.create([]int64{0}).says("on 3 disks", noSecondCopy, "within 4 hours")
	if s := one.status(); s.Fast.Copies != 1 || s.Fast.SettleAfter != 4*3600 || !one.expectDisk(3, output.DiskOnline).Fast {
		t.Errorf("status has %+v and %+v", s.Fast, s.Disks)
	}
	// Two folders on one SSD are no second copy.
	two.create([]int64{0, 0}).says("on one device", "no second copy", "within 4 hours")
	if r := one.run("disk add", "--fast", one.ssd(0)).exits(exitOK).says("on one device", "no second copy"); strings.Contains(r.output(), "can fill it") {
		t.Errorf("a folder on the system's SSD is a fit place:\n%s", r.output())
	}

	apart := withFast(onDirs(t, 3))
	if r := apart.create([]int64{64 * mib, 64 * mib}).says("mirror each other"); strings.Contains(r.output(), "second copy") {
		t.Errorf("with two fast disks:\n%s", r.output())
	}
}

func (p *fastPool) expectFast(disks ...int) {
	p.t.Helper()
	var got, want []string
	for _, row := range p.expectState(output.Healthy).Disks {
		if row.Fast && row.State == output.DiskOnline {
			got = append(got, row.Path)
		}
	}
	for _, i := range disks {
		want = append(want, p.disks[i])
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		p.t.Fatalf("the fast disks are %q, want %q", got, want)
	}
}

func TestFastDisksAreAddedReplacedAndRemoved(t *testing.T) {
	t.Parallel()
	for name, mounted := range map[string]bool{"mounted": true, "unmounted": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := withFast(onDirs(t, 3).init().set(holdRepairs).mount())
			var want []tree
			// change runs a command on a pool with unsettled changes, or on one that has crashed with them.
			change := func(command string, args ...string) result {
				t.Helper()
				if p.status().Fast != nil {
					p.waitRest()
				}
				want = append(want, writeTree(t, p.mnt, uint64(len(want)), 0, 3*mib))
				if !mounted {
					p.crash()
					defer p.mount()
				}
				return p.run(command, args...).exits(exitOK)
			}
			change("disk add", "--fast", p.ssd(128*mib)).says(noSecondCopy)
			p.expectFast(3)
			if r := change("disk add", "--fast", p.ssd(128*mib)); strings.Contains(r.output(), "second copy") {
				t.Errorf("with a second fast disk:\n%s", r.output())
			}
			p.expectFast(3, 4)
			change("disk replace", p.disks[3], p.ssd(128*mib))
			p.expectFast(4, 5)
			change("disk remove", p.disks[4]).says(noSecondCopy)
			p.expectFast(5)
			change("disk remove", p.disks[5])
			if s := p.expectState(output.Healthy); s.Fast != nil || s.Resting {
				t.Errorf("with no fast disk, status has %+v", s.Fast)
			}
			for _, disk := range p.fast {
				if left := filesUnder(p.disks[disk]); len(left) > 0 {
					t.Errorf("a disk that has left holds %q", left)
				}
			}
			p.onHardDisksAlone(func() { expectTree(t, p.mnt, want...) }, 1)
		})
	}
}

func TestFastPoolLosesAndReplacesAHardDiskWhileResting(t *testing.T) {
	t.Parallel()
	p := withFast(onDirs(t, 3).init().set(holdRepairs).mount())
	old := writeTree(t, p.path("old"), 1, 5, 3*mib)
	p.addFast(0)
	fresh := p.writeUnsettled("new", 2)
	p.blank(1)
	p.rebuild()
	p.waitRest()
	p.onHardDisksAlone(func() {
		expectTree(t, p.path("old"), old)
		expectTree(t, p.path("new"), fresh)
	}, 0)
}

// The originals go, so their copies must be on the hard disks.
func TestFastPoolIngestsOntoItsHardDisks(t *testing.T) {
	t.Parallel()
	p := resting(onLoops(t, 3, 128*mib), 128*mib)
	from := p.addLoop(64 * mib)
	p.disks = p.disks[:len(p.disks)-1]
	want := writeTree(t, filepath.Join(from, "photos"), 1, 20, 3*mib)
	p.ingest(exitOK, from)
	if left := ingestLeft(t, from); len(left) > 0 {
		t.Errorf("%q are left", left)
	}
	p.onHardDisksAlone(func() { expectTree(t, p.path("photos"), want) }, 0)
}

func TestFastPoolChangesItsKeysOnTheHardDisksToo(t *testing.T) {
	t.Parallel()
	p := withFast(onDirs(t, 3).initWith("encrypt").mount())
	p.addFast(0)
	first, second := filepath.Join(p.dir, "key"), p.newKeyFile("second", 2)
	p.run("key add", second).exits(exitOK)
	p.waitRest()
	want := p.writeUnsettled("new", 1)
	p.run("key remove", "1", "--key-file", second).exits(exitOK)
	p.crash()
	p.pull(p.fast...)
	check(t, os.RemoveAll(p.index))
	saved := filepath.Join(p.dir, "saved")
	if r := p.run("extract", "--key-file", first, saved); r.code == exitOK {
		t.Errorf("the old key still opens the hard disks:\n%s", r.output())
	}
	p.run("extract", "--key-file", second, saved).exits(exitOK)
	expectTree(t, filepath.Join(saved, "new"), want)
	p.plug(p.fast...)
}
