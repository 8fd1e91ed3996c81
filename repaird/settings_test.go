package repaird_test

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"crfs/internal/alert"
	"crfs/internal/disk/simdisk"
)

func TestAPauseHoldsUpARebuildUntilResumeOrARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs22, sizes(4, 16*mib))
	r.write(4 * mib)
	for disk, goOn := range []func(){func() { r.Resume() }, r.restart} {
		r.blank(disk)
		r.until("the rebuild", r.working("rebuild", 1))
		r.check(r.Pause(t.Context()))
		left := r.store.Status().Degraded
		r.steps(100)
		r.expect(left > 0 && r.store.Status().Degraded == left && r.Snapshot().Paused, "the rebuild went on: %+v", r.Snapshot())
		goOn()
		r.settle()
		r.expectWhole(4)
	}
	r.survives(2, 3)
}

func TestReconfigure(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 16*mib))
	r.write(mib)
	r.host.Add(path(3), 16*mib)
	r.pull(0)
	r.settle()
	r.expect(r.Snapshot().NextScrub.IsZero(), "a scrub is scheduled")

	opts := r.opts
	opts.Paths, opts.Spares = []string{path(0), path(1)}, []string{path(2), path(3)}
	opts.SpareAfter, opts.ScrubEvery, opts.FullPercent = time.Second, time.Minute, 1
	r.Reconfigure(opts)
	r.steps(100)
	r.expectWhole(3)
	r.expect(slices.Equal(r.opts.Paths, []string{path(1), path(2), path(3)}) && len(r.opts.Spares) == 0, "%q, %q", r.opts.Paths, r.opts.Spares)
	snap := r.Snapshot()
	r.expect(snap.LastScrub != nil && snap.NextScrub.Equal(snap.LastScrub.Finished.Add(time.Minute)), "%+v", snap)
	r.expectEvents(alert.NearlyFull, 1)
}

func TestAFaultedDisksEventAgreesWithTheStatus(t *testing.T) {
	t.Parallel()
	for _, disks := range []int{4, 5} {
		r := newRig(t, rs22, sizes(disks, 16*mib))
		r.write(mib)
		r.host.SetHook(func(c simdisk.Call) error {
			if c.Path == path(0) && c.Op == simdisk.OpWrite {
				return syscall.EIO
			}
			return nil
		})
		r.check(r.put(1)) // too small for a stripe, so that none lacks a shard yet
		r.check(r.store.Commit())
		r.steps(1)
		r.write(mib)
		want := fmt.Sprintf("%d more may fail", r.Snapshot().Redundancy)
		r.expect(want == "1 more may fail" && strings.Contains(r.events[0].Message, want), "status says %s, after %+v", want, r.events)
	}
}

func TestAFailingDiskIsReportedAgainWhenItGetsWorse(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 16*mib))
	r.write(2 * mib)
	rot := func() {
		for _, name := range r.shardFiles(0)[:10] {
			r.check(r.host.Disk(path(0)).Flip(name, 5000))
		}
		r.check(second(r.Scrub(t.Context())))
		r.steps(1)
	}
	rot()
	rot()
	r.expectEvents(alert.DiskFailing, 1)
	r.restart()
	r.settle()
	r.expectEvents(alert.DiskFailing, 1)
	rot()
	r.expectEvents(alert.DiskFailing, 2)
}
