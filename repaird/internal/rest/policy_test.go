package rest

import (
	"errors"
	"testing"
	"time"

	"crfs/blockstore"
	"crfs/internal/disk"
	"crfs/repaird/internal/view"
)

var start = time.Unix(1e9, 0)

// poolAt returns a view with a fast member on each of the filesystems.
func poolAt(after time.Duration, filesystems ...uint64) *view.View {
	v := &view.View{Now: start.Add(after)}
	for i, id := range filesystems {
		v.Disks = append(v.Disks, blockstore.Disk{Member: blockstore.MemberID(i + 1), ID: string(rune('a' + i)), State: blockstore.Online, Fast: true, Info: disk.Info{Filesystem: id}})
	}
	return v
}

func TestAChangeWaitsLongerOnlyWithASecondCopy(t *testing.T) {
	for _, c := range []struct {
		filesystems []uint64
		set, want   time.Duration
	}{{[]uint64{1}, 0, AloneFor}, {[]uint64{1, 1}, 0, AloneFor}, {[]uint64{1, 2}, 0, MirroredFor}, {[]uint64{1, 2}, time.Minute, time.Minute}} {
		var p Policy
		p.SetAfter(c.set)
		due := func(after time.Duration, changed time.Time) error {
			v := poolAt(after, c.filesystems...)
			v.Rest.Changed = changed
			return p.Due(v)
		}
		const idle = 100 * time.Hour
		if err := errors.Join(due(0, time.Time{}), due(idle, time.Time{}), due(idle, start), due(idle+c.want-time.Second, start)); err != nil {
			t.Errorf("%+v settles early: %v", c, err)
		}
		if err := due(idle+c.want, start); !errors.Is(err, errOld) {
			t.Errorf("%+v does not settle in time: %v", c, err)
		}
	}
}

func TestDisksThatAreAwakeAnywayTakeWhatWaits(t *testing.T) {
	var p Policy
	due := func(now, changed, used time.Duration) bool {
		v := poolAt(now, 1)
		v.Rest.Changed, v.Rest.Used = start.Add(changed), start.Add(used)
		return errors.Is(p.Due(v), errAwake)
	}
	const s = time.Second
	switch {
	case due(3*s, 2*s, s):
		t.Error("a write after the read has the pool settle")
	case due(100*s, 2*s, 4*s):
		t.Error("disks that may sleep again are woken")
	case !due(101*s, 2*s, 100*s):
		t.Error("it does not settle")
	case due(110*s, 105*s, 109*s) || !due(101*s+awakeGap, 105*s, 130*s):
		t.Error("beside a long read it does not settle at intervals")
	}
}

func TestAFastMemberIsDistrustedAfterANewError(t *testing.T) {
	var p Policy
	distrusted := func(after time.Duration, errs int64) bool {
		v := poolAt(after, 1)
		v.Disks[0].ChecksumErrors = errs
		return p.Distrust(v) != nil
	}
	if distrusted(0, 3) || !distrusted(time.Second, 4) || !distrusted(distrustFor, 4) || distrusted(distrustFor+time.Second, 4) {
		t.Error("it is not distrusted for just the hour after its error")
	}
}

func TestThePoolRestsOnceNothingNeedsItsDisks(t *testing.T) {
	var p Policy
	var now time.Duration
	u := Use{Stripe: 100}
	// secondsToRest counts those in which the filesystem finishes its work, until the pool may rest.
	secondsToRest := func() (seconds int) {
		for ; seconds < 100 && !p.MayRest(poolAt(now), true, u); seconds++ {
			now, u.Tidied = now+time.Second, u.Tidied+1
		}
		p.Rested()
		return seconds
	}
	expect := func(what string, want int) {
		t.Helper()
		if got := secondsToRest(); got != want {
			t.Errorf("%s it rests after %d s, not %d", what, got, want)
		}
	}
	expect("when idle", 1)
	u.Written += heavyStripes * u.Stripe
	expect("after light writing", 1)
	u.Written += 10 * u.Stripe
	expect("after heavy writing", int(heavyFor/time.Second)+1)
	u.Written += 10 * u.Stripe
	p.Hurry()
	expect("when the owner asks", 1)
	p.StayAwake(start.Add(now + 20*time.Second))
	expect("when it is to stay awake", 21)
	release := p.Hold()
	expect("while it is held", 100)
	release()
	if p.MayRest(poolAt(now), true, u) || p.MayRest(poolAt(now+time.Hour), true, u) {
		t.Error("it rests while the filesystem is still compacting")
	}
}

func TestSettlingYieldsToACopyButNeverStops(t *testing.T) {
	var p Policy
	p.SetAfter(time.Hour)
	u := Use{Stripe: 100}
	// steps counts those that settling takes in a minute, if it asks once a second.
	steps := func(from time.Duration, full bool, perSecond int64) (count int) {
		for now := from; now < from+time.Minute; now += time.Second {
			v := poolAt(now, 1)
			v.Rest.Full, u.Written = full, u.Written+perSecond
			if !p.Yields(v, u) {
				count++
			}
		}
		return count
	}
	if got := steps(0, true, 1000); got < 5 || got > 7 {
		t.Errorf("beside a copy it takes %d steps", got)
	}
	for what, got := range map[string]int{
		"for another cause":  steps(time.Minute, false, 1000),
		"beside light use":   steps(5*time.Minute, true, 0),
		"once it is overdue": steps(time.Hour, true, 1000),
	} {
		if got != 60 {
			t.Errorf("%s it takes %d steps", what, got)
		}
	}
}
