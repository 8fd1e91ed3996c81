package fuse_test

import (
	"testing"

	"crfs/test/output"
)

func TestAPauseLastsUntilResumeOrTheNextMount(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().set(`repair.delay = "0s"`)
	p.run("pause").exits(exitFailed).says("not mounted")
	p.mount()
	want := writeTree(t, p.mnt, 1, 10, 8*mib)
	for disk, goOn := range []func(){func() { p.run("resume").exits(exitOK) }, func() { p.remount() }} {
		p.run("pause").exits(exitOK).says("paused")
		p.blank(disk)
		s := p.waitStatus("the adoption", func(s output.Status) bool {
			return len(s.Disks) == 4 && rowOf(s, p.disks[disk], output.DiskOnline) != nil
		})
		if !s.Paused || s.State != output.Degraded || len(s.Work) > 0 {
			t.Fatalf("a paused pool works:\n%s", p.run("status").output())
		}
		p.run("status").says("paused", "crfs resume")
		goOn()
		p.waitSettled(3)
	}
	p.pull(2)
	p.remount()
	expectTree(t, p.mnt, want)
}
