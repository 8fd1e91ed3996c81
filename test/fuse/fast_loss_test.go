package fuse_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"crfs/test/output"
)

// stranded returns a crashed 4+2 pool, whose fast disks alone hold the folder "new" and the deletion of "old".
func stranded(t *testing.T, fast ...int64) (p *fastPool, old, fresh tree, settled output.Status) {
	t.Helper()
	p = withFast(onDirs(t, 6))
	p.create(fast)
	old = writeTree(t, p.set(holdRepairs).mount().path("old"), 1, 10, 2*mib)
	p.settle()
	check(t, os.RemoveAll(p.path("old")))
	fresh = p.writeUnsettled("new", 2)
	settled = p.status()
	p.crash()
	return p, old, fresh, settled
}

func expectAbsent(t *testing.T, path string) {
	t.Helper()
	_, err := os.Lstat(path)
	posixFails(t, syscall.ENOENT, err)
}

func TestFastDisksAreAllLost(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		fast               []int64
		gone               []int
		keepIndex, mounted bool
	}{
		"with two hard disks and the index": {[]int64{0, 0}, []int{1, 4}, false, true},
		"alone":                             {[]int64{0}, nil, true, true},
		"and given up while unmounted":      {[]int64{0}, []int{2}, true, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, old, fresh, settled := stranded(t, c.fast...)
			p.pull(append(c.gone, p.fast...)...)
			if !c.keepIndex {
				check(t, os.RemoveAll(p.index))
			}
			expectSettled := func() {
				t.Helper()
				expectTree(t, p.path("old"), old)
				expectAbsent(t, p.path("new"))
			}
			p.mount()
			expectSettled()
			posixFails(t, syscall.EROFS, os.Mkdir(p.path("refused"), 0o755))
			p.run("status").says("Changes since", "settle", "--force")
			if s := p.status(); s.Fast.Missing == "" || !s.Fast.Settled.Equal(settled.Fast.Settled) {
				t.Errorf("status has %+v, and the pool settled at %v", s.Fast, settled.Fast.Settled)
			}
			p.run("settle").exits(exitFailed).says("--force")
			if !c.mounted {
				p.unmount()
			}
			p.follow("changes_missing", nil)
			if !c.mounted {
				p.mount()
			}
			expectSettled()
			after := writeTree(t, p.path("after"), 3, 5, mib)

			// The fast disks turn up.
			p.plug(p.fast...)
			p.waitDisks(output.DiskForked, p.fast...)
			p.remount()
			expectSettled()
			saved := filepath.Join(p.dir, "saved")
			line := strings.Replace(p.waitProblem("disk_forked").Command, "DEST", saved, 1)
			p.paste(line).exits(exitOK)
			expectTree(t, filepath.Join(saved, "new"), fresh)
			expectAbsent(t, filepath.Join(saved, "after"))
			p.waitExit()

			p.plug(c.gone...)
			for _, disk := range p.fast {
				emptyDir(t, p.disks[disk])
			}
			p.mount().rebuild()
			p.waitRest()
			expectSettled()
			expectTree(t, p.path("after"), after)
		})
	}
}

func TestFastDiskThatWasOnlyAwayBringsItsChangesBack(t *testing.T) {
	t.Parallel()
	p, old, fresh, _ := stranded(t, 0)
	p.pull(p.fast...)
	expectTree(t, p.mount().path("old"), old)
	p.run("repair").exits(exitFailed).says("--force")
	p.plug(p.fast...)
	p.waitDisks(output.DiskNewer, p.fast...)
	p.remount()
	expectTree(t, p.path("new"), fresh)
	expectAbsent(t, p.path("old"))
	p.waitRest()
	p.expectState(output.Healthy)
}

func TestFastPoolIsImportedOnAnotherHost(t *testing.T) {
	t.Parallel()
	p, old, fresh, _ := stranded(t, 0)
	all := p.disks
	p.disks = all[:len(p.hard)]
	p.importAnew().says("on 6 disks", "are missing", "settle --force")
	expectTree(t, p.mount().path("old"), old)
	p.unmount()

	p.disks = all
	p.importAnew().says("on 6 disks")
	saved := filepath.Join(p.dir, "saved")
	p.run("extract", saved).exits(exitOK)
	expectTree(t, filepath.Join(saved, "new"), fresh)
	p.run("settle").exits(exitOK).says("The hard disks hold everything")
	p.onHardDisksAlone(func() { expectTree(t, p.path("new"), fresh) }, 0, 5)
}

func TestFastDisksMirrorThroughAPowerCut(t *testing.T) {
	t.Parallel()
	for lost := range 2 {
		t.Run(fmt.Sprint("without ", lost), func(t *testing.T) {
			t.Parallel()
			p := resting(onLoops(t, 3, 256*mib), 512*mib, 512*mib)
			if s := p.status(); s.Fast.Copies != 2 || s.Fast.SettleAfter != 24*3600 {
				t.Errorf("status has %+v", s.Fast)
			}
			fresh, writers := p.writeUnsettled("new", 1), newCrashWriters(t, p.pool)
			crashUnderLoad(t, writers, 15, func() { p.expectUnsettled(); p.powerCut() })
			p.pull(p.fast[lost])
			verify := func() {
				expectTree(t, p.path("new"), fresh)
				for _, w := range writers {
					w.verify(t)
				}
			}
			if lost == 1 { // and the host's receipt
				check(t, os.RemoveAll(p.index))
			}
			p.mount()
			verify()
			if lost == 1 {
				p.follow("changes_missing", nil)
			}
			p.waitAwake(p.disks[p.fast[lost]])
			check(t, writeDurably(p.path("more"), []byte("more")))
			p.plug(p.fast[lost])
			p.onHardDisksAlone(verify, 0)
		})
	}
}

func TestFastDiskAloneHoldsThroughAPowerCut(t *testing.T) {
	t.Parallel()
	p := resting(onLoops(t, 3, 256*mib), 512*mib)
	writers := newCrashWriters(t, p.pool)
	crashUnderLoad(t, writers, 15, func() { p.expectUnsettled(); p.powerCut() })
	verify := func() {
		for _, w := range writers {
			w.verify(t)
		}
	}
	p.pull(1)
	check(t, os.RemoveAll(p.index))
	p.mount()
	verify()
	p.waitAllSettled()
	p.onHardDisksAlone(verify)
}
