package snapshot

import (
	"slices"
	"testing"
	"time"

	"crfs/cmd/crfs/internal/config"
	"crfs/fs"
)

// A shelf is the snapshots of a backup that is pruned after each run.
type shelf []fs.Snapshot

func (s *shelf) run(wall time.Time, elapsed time.Duration) string {
	next := NextRun(*s, wall, elapsed)
	*s = append(*s, next)
	surplus := RunsAmong(*s).Surplus(config.Snapshots{Daily: 7, Weekly: 4, Monthly: 3})
	*s = slices.DeleteFunc(*s, func(one fs.Snapshot) bool { return slices.Contains(surplus, one.Name) })
	return next.Name
}

func (s shelf) lacks(before shelf) (gone int) {
	for _, one := range before {
		if !slices.Contains(s, one) {
			gone++
		}
	}
	return gone
}

// dailyRuns also has a snapshot that was taken by hand, and one of a schedule.
func dailyRuns() (s shelf, today time.Time) {
	today = time.Date(2026, 1, 1, 3, 0, 0, 0, time.Local)
	s = shelf{{Name: "run-by-hand", Time: today}, {Name: "@GMT-2026.01.01-00.00.00", Time: today, Slot: today}}
	for range 200 {
		today = today.Add(day)
		s.run(today, 0)
	}
	return s, today
}

func TestRunsThinOutAndOtherSnapshotsStay(t *testing.T) {
	s, today := dailyRuns()
	runs := RunsAmong(s)
	if len(s) != len(runs)+2 || len(runs) < 10 || len(runs) > 14 || today.Sub(runs[0].Time) < 59*day {
		t.Errorf("it keeps %v", s)
	}
}

func TestNoClockAndNoNumberOfRunsPrunesThePast(t *testing.T) {
	for name, c := range map[string]struct {
		wall     func(today time.Time, i int64) time.Time
		elapsed  time.Duration
		mostGone int
	}{
		"a run every minute":           {func(d time.Time, i int64) time.Time { return d.Add(time.Duration(i) * time.Minute) }, 0, 0},
		"a clock that stands":          {func(d time.Time, _ int64) time.Time { return d }, 0, 0},
		"one that leaps while it's up": {func(d time.Time, i int64) time.Time { return d.AddDate(int(i), 0, 0) }, time.Minute, 0},
		"one that is behind at every other boot": {func(d time.Time, i int64) time.Time {
			return d.Add(time.Duration(i)*time.Minute).AddDate(-int(i%2)*50, 0, 0)
		}, 0, 0},
		"one that is ahead at every other boot": {func(d time.Time, i int64) time.Time {
			return d.Add(time.Duration(i)*time.Minute).AddDate(int(i%2)*50, 0, 0)
		}, 0, 3},
	} {
		s, today := dailyRuns()
		before := slices.Clone(s)
		for i := range int64(100) {
			if newest := s.run(c.wall(today, i+1), c.elapsed); s[len(s)-1].Name != newest {
				t.Fatalf("%s: the newest run is pruned", name)
			}
		}
		if gone := s.lacks(before); gone > c.mostGone || len(s) > len(before)+recentRuns+1 {
			t.Errorf("%s: %d of %d are gone, and it keeps %d", name, gone, len(before), len(s))
		}
	}
}

func TestTheRunThatCopiesADeletionLeavesTheOneBefore(t *testing.T) {
	for _, rest := range []time.Duration{day, 365 * day} {
		s, today := dailyRuns()
		today = today.Add(time.Hour)
		byHand := s.run(today, time.Hour)
		for i := range 6 {
			today = today.Add(rest)
			s.run(today, rest)
			if !slices.ContainsFunc(s, func(one fs.Snapshot) bool { return one.Name == byHand }) {
				t.Fatalf("with %v between runs, run %d has pruned the last of its day", rest, i+1)
			}
		}
		s.run(today.Add(rest), rest)
		if slices.ContainsFunc(s, func(one fs.Snapshot) bool { return one.Name == byHand }) {
			t.Errorf("with %v between runs, it outlasts the daily ones", rest)
		}
	}
}
