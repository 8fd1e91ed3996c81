package fuse_test

import (
	"testing"

	"golang.org/x/sys/unix"

	"crfs/test/output"
)

func TestWhatIsMountedInAMembersPlaceByMistakeIsNotAdopted(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 3, 96*mib).init().set(`repair.delay = "0s"`).mount()
	want := writeTree(t, p.mnt, 1, 3, mib)
	stranger := onLoops(t, 1, 96*mib).disks[0]
	leftAlone := func(why, source, kind string, flags uintptr) {
		t.Helper()
		check(t, unix.Mount(source, p.disks[2], kind, flags, ""))
		defer func() { check(t, unix.Unmount(p.disks[2], unix.MNT_DETACH)) }()
		p.run("repair").exits(exitDegraded)
		p.run("status").says(why)
	}
	leftAlone("mounted over another disk", stranger, "", unix.MS_BIND)
	p.waitState(output.Healthy)
	p.pull(2)
	leftAlone("lies in memory", "tmpfs", "tmpfs", 0)
	p.plug(2)
	p.waitState(output.Healthy)
	expectWithout(t, p, 0, want)
}
