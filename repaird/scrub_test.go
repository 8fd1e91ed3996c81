package repaird_test

import (
	"context"
	"testing"
	"time"

	"crfs/internal/alert"
	"crfs/repaird"
)

func TestScrubFindsAndHeals(t *testing.T) {
	t.Parallel()
	r := newRig(t, clay42, sizes(6, 16*mib))
	r.write(8 * mib)
	r.settle()
	disk, names := r.host.Disk(path(2)), r.shardFiles(2)
	for _, name := range names[:10] {
		r.check(disk.Flip(name, 5000))
	}
	r.check(disk.Delete(names[10]))
	r.check(disk.Truncate(names[11], 100))
	got, err := r.Scrub(t.Context())
	r.expect(err == nil && got.Found == 12 && got.Healed == 12 && got.Checked > 11*mib, "%+v, %v", got, err)
	r.expectEvents(alert.DamageFound, 1)
	r.expectEvents(alert.DiskFailing, 1)

	r.restart()
	got, err = r.Scrub(t.Context())
	r.expect(err == nil && got.Found == 0, "the second scrub: %+v, %v", got, err)
	r.expect(len(r.Snapshot().Members[3].Failing) == 1, "the disk's health was forgotten: %+v", r.Snapshot().Members)
	r.expectEvents(alert.DamageFound, 1)
	r.expectEvents(alert.DiskFailing, 1)
	r.survives(0, 1)
}

func TestWhatWasNotedSinceTheLastTurnIsSavedAtTheEnd(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 16*mib))
	r.write(mib)
	r.restart()
	r.SetReadOnly(true) // so that no turn saves the note
	for _, name := range r.shardFiles(0) {
		r.check(r.host.Disk(path(0)).Flip(name, 5000))
	}
	_, _ = r.Scrub(t.Context()) // it finds the damage, and may not mend it
	r.steps(1)
	r.expectEvents(alert.DamageFound, 1)
	r.SetReadOnly(false)
	ended, end := context.WithCancel(t.Context())
	end()
	r.Run(ended)
	r.restart()
	r.SetReadOnly(true)
	r.steps(1)
	r.expectEvents(alert.DamageFound, 1)
}

func TestAReadOnlyScrubWritesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 16*mib))
	r.write(mib)
	r.opts.ReadOnly = true
	r.restart()
	r.ruin(0, r.shardFiles(0)[1])
	before := r.traffic()
	got, err := r.Scrub(t.Context())
	r.expect(err == nil && got.Found == 1 && got.Healed == 0 && r.traffic().Written == before.Written, "%+v, %v", got, err)
}

func TestScrubsRunOnScheduleAndResume(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 16*mib), func(o *repaird.Options) { o.ScrubEvery = time.Hour })
	r.write(8 * mib)
	r.steps(3500)
	r.expect(r.Snapshot().LastScrub == nil && len(r.Snapshot().Work) == 0, "a scrub ran early")
	r.until("most of a scrub", r.working("scrub", 9*mib))
	r.restart()
	before := r.traffic()
	r.settle()
	last, read := r.Snapshot().LastScrub, r.traffic().Read-before.Read
	r.expect(last != nil && last.Checked > 12*mib && read < 5*mib, "after reading %d more bytes: %+v", read, last)
	r.expectQuiet()
}

func TestAScrubEndsThoughTheFilesKeepGrowing(t *testing.T) {
	t.Parallel()
	r := newRig(t, rs21, sizes(3, 64*mib))
	r.write(mib)
	_, _ = r.Scrub(begun())
	for range 100 {
		r.check(r.put(4 * shardBytes))
		r.steps(1)
	}
	r.expect(r.Snapshot().LastScrub != nil, "the scrub is still chasing the writer")
}
