package fuse_test

import (
	"slices"
	"testing"
	"time"

	"crfs/test/output"
)

// withShare returns a 2+1 pool whose first disk can hang, holding data on it in every role.
func withShare(t *testing.T, timeout string) (*pool, *share, tree) {
	t.Helper()
	p := newPool(t)
	s := p.addShare()
	p.addDir()
	p.addDir()
	p.init(codeFlags("rs")...).set(`disk_timeout = "`+timeout+`"`, `repair.delay = "0s"`).mount()
	want := writeTree(t, p.mnt, 1, 10, 25*mib)
	p.remount()
	return p, s, want
}

func TestDiskThatTakes15SecondsToSpinUp(t *testing.T) {
	t.Parallel()
	p, s, before := withShare(t, "30s")
	check(t, s.hang())
	awake := make(chan error, 1)
	time.AfterFunc(15*time.Second, func() { awake <- s.resume() })
	expectTree(t, p.mnt, before)
	during := writeTree(t, p.mnt, 2, 10, 9*mib)
	check(t, <-awake)

	status := p.expectState(output.Healthy)
	if slices.ContainsFunc(status.Events, func(e output.Event) bool { return e.Disk != "" }) {
		t.Errorf("a slow disk raised events: %+v", status.Events)
	}
	p.expectBlameOnly()
	p.unmount()
	p.pull(1)
	p.mount()
	expectTree(t, p.mnt, before, during)
}

// The timeout outlasts the test, so the reads can only have gone around the disk.
func TestHungDiskIsReadAround(t *testing.T) {
	t.Parallel()
	p, s, want := withShare(t, "10m")
	check(t, s.hang())
	rescue := time.AfterFunc(patience, func() { _ = s.resume() }) // the test then fails
	expectTree(t, p.mnt, want)
	p.status()
	if !rescue.Stop() {
		t.Error("the reads waited for the disk")
	}
	check(t, s.resume())
}

func TestDiskThatHangsForGood(t *testing.T) {
	t.Parallel()
	p, s, before := withShare(t, "8s")
	check(t, s.hang())
	during := writeTree(t, p.mnt, 2, 10, 9*mib)
	p.expectState(output.Degraded)
	expectTree(t, p.mnt, before, during)
	p.crfs("unmount", p.mnt).exits(exitOK)

	// The old daemon cannot end while a call of its hangs, and must not keep the next one out.
	stuck := p.daemon
	p.daemon = nil
	p.mount()
	expectTree(t, p.mnt, before, during)
	check(t, s.resume())
	waitFor(t, "the old daemon to end", stuck.hasEnded)
	p.waitState(output.Healthy)
}

func TestDiskWhoseWritesHang(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 3, 128*mib).init().set(`disk_timeout = "8s"`, `repair.delay = "0s"`).mount()
	before := writeTree(t, p.mnt, 1, 10, 2*mib)
	check(t, p.loop(0).Stall())
	during := writeTree(t, p.mnt, 2, 10, 9*mib)
	p.expectState(output.Degraded)

	check(t, p.loop(0).Resume())
	p.waitState(output.Healthy)
	p.unmount()
	p.pull(1)
	p.mount()
	expectTree(t, p.mnt, before, during)
}
