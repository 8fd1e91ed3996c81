package fuse_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"crfs/test/output"
)

func TestFastDiskThatFailsLosesNothingThatIsStillThere(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		fast       []int64
		size       int // of what is unsettled
		fail, cure func(*fastPool, int)
	}{
		"read-only": {[]int64{128 * mib}, 9 * mib,
			func(p *fastPool, disk int) { p.turnReadOnly(disk) },
			func(p *fastPool, disk int) { p.pull(disk); p.plug(disk) }},
		"pulled, with all in memory": {[]int64{128 * mib}, 20 * kib,
			func(p *fastPool, disk int) { p.pull(disk) },
			func(p *fastPool, disk int) { p.plug(disk) }},
		"pulled, one of two": {[]int64{128 * mib, 128 * mib}, 9 * mib,
			func(p *fastPool, disk int) { p.pull(disk) },
			func(p *fastPool, disk int) { p.plug(disk) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := resting(onDirs(t, 3), c.fast...)
			before, ssd := writeTree(t, p.mnt, 1, 0, c.size), p.fast[0]
			p.expectUnsettled()
			c.fail(p, ssd)
			after := writeTree(t, p.mnt, 2, 10, 9*mib)
			p.waitAwake(p.disks[ssd])
			expectTree(t, p.mnt, before, after)
			p.crash()
			c.cure(p, ssd)
			p.onHardDisksAlone(func() { expectTree(t, p.mnt, before, after) }, 1)
			p.mount().waitRest()
			p.expectState(output.Healthy)
		})
	}
}

// turnReadOnly does what ext4 does on an error, which needs no file to be closed.
func (p *pool) turnReadOnly(disk int) {
	p.t.Helper()
	tool(p.t, "mount", "-o", "remount,errors=remount-ro", p.disks[disk])
	check(p.t, os.WriteFile(filepath.Join("/sys/fs/ext4", filepath.Base(p.loop(disk).Device()), "trigger_fs_error"), []byte("test"), 0))
}

func TestFastDiskVanishesWithTheOnlyCopy(t *testing.T) {
	t.Parallel()
	for name, force := range map[string]bool{"and returns": false, "and is given up": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := withFast(onDirs(t, 3).init().set(holdRepairs).mount())
			old := writeTree(t, p.path("old"), 1, 5, mib)
			p.addFast(128 * mib)
			fresh := p.writeUnsettled("new", 2)
			p.pull(p.fast...)
			p.waitProblem("changes_missing")
			posixFails(t, syscall.EROFS, os.Mkdir(p.path("refused"), 0o755))
			expectTree(t, p.path("old"), old)
			if force {
				p.paste(p.waitProblem("changes_missing").Command).exits(exitUnreadable).says("/new/large-2")
				check(t, writeDurably(p.path("more"), []byte("more")))
				p.expectState(output.Damaged)
				expectExactOrEIO(t, p.path("new"), fresh)
			}
			p.plug(p.fast...)
			p.waitState(output.Healthy)
			p.waitAllSettled()
			check(t, writeDurably(p.path("more"), []byte("more")))
			p.unmount()
			p.onHardDisksAlone(func() { expectTree(t, p.path("new"), fresh) }, 0)
		})
	}
}

func TestFastDiskIsFilledByAnotherProgram(t *testing.T) {
	t.Parallel()
	p := withFast(onDirs(t, 3).init().mount())
	system := p.ssd(96 * mib)
	p.disks[p.fast[0]] = filepath.Join(system, "crfs")
	check(t, os.Mkdir(p.disks[p.fast[0]], 0o755))
	p.run("disk add", "--fast", p.disks[p.fast[0]]).exits(exitOK)
	p.waitRest()
	before := p.writeUnsettled("before", 1)
	filler := exhaust(t, system)
	log := appendDurably(t, p.path("log"), 20)
	after := writeTree(t, p.path("after"), 2, 10, 5*mib)
	p.waitAllSettled()

	check(t, os.Remove(filler))
	p.waitRest()
	p.expectState(output.Healthy)
	p.onHardDisksAlone(func() {
		expectTree(t, p.path("before"), before)
		expectTree(t, p.path("after"), after)
		expectFile(t, p.path("log"), log)
	}, 0)
}

func TestFastDiskHasRotted(t *testing.T) {
	t.Parallel()
	for name, fast := range map[string][]int64{"the only one": {0}, "one of two": {0, 0}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := resting(onDirs(t, 3), fast...)
			want := p.writeUnsettled("new", 1)
			for _, path := range p.shardFiles(p.fast[0]) {
				if totalSize([]string{path}) > 4*mib {
					flipByte(t, path, 3*mib)
				}
			}
			if len(fast) == 1 {
				p.run("settle").exits(exitUnreadable).says("/new/large-1")
				check(t, os.Remove(p.path("new/large-1")))
				delete(want, "large-1")
			}
			p.run("settle").exits(exitOK).says("They stay awake")
			p.onHardDisksAlone(func() { expectTree(t, p.path("new"), want) }, 0)
		})
	}
}
