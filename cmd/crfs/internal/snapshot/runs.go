package snapshot

import (
	"slices"
	"strings"
	"time"

	"crfs/cmd/crfs/internal/config"
	"crfs/fs"
)

const (
	// runPrefix sets a backup's runs apart from the snapshots of a schedule, so that neither prunes the other's.
	runPrefix = "run-"
	runLayout = runPrefix + "2006.01.02-15.04.05"
	// recentRuns is how many runs of the last day stay beside the daily ones.
	recentRuns = 4
)

// Runs are the snapshots that a backup's runs have become, in the order of their taking.
type Runs []fs.Snapshot

func isRun(s fs.Snapshot) bool { return !s.Slot.IsZero() && strings.HasPrefix(s.Name, runPrefix) }

// RunsAmong picks them out of all of a backup's snapshots.
func RunsAmong(all []fs.Snapshot) Runs {
	return slices.DeleteFunc(slices.Clone(all), func(s fs.Snapshot) bool { return !isRun(s) })
}

// NextRun returns the snapshot for a run that begins at wall. Its slot goes by a clock of the backup's own, which never
// steps back. That advances by elapsed, if the host has measured that since the newest run, and else by the wall clock.
func NextRun(all []fs.Snapshot, wall time.Time, elapsed time.Duration) fs.Snapshot {
	next := fs.Snapshot{Time: wall, Slot: wall}
	if runs := RunsAmong(all); len(runs) > 0 {
		if elapsed <= 0 {
			elapsed = runs.before(wall)
		}
		next.Slot = runs[len(runs)-1].Slot.Add(elapsed)
	}
	for at := wall.UTC(); ; at = at.Add(time.Second) {
		next.Name = at.Format(runLayout)
		if !slices.ContainsFunc(all, func(s fs.Snapshot) bool { return s.Name == next.Name }) {
			return next
		}
	}
}

// before returns how long before wall the nearest run was. So a clock that is wrong now and then gains nothing by coming right again.
func (r Runs) before(wall time.Time) time.Duration {
	gaps := []time.Duration{}
	for _, s := range r {
		if !s.Time.After(wall) {
			gaps = append(gaps, wall.Sub(s.Time))
		}
	}
	if len(gaps) == 0 {
		return 0
	}
	return min(slices.Min(gaps), longestRest)
}

// Surplus returns the names of those that keep has no place for. Each period keeps its first, so no number of runs in a day pushes out the past.
// The shortest also keep their last, or the run that copies a deletion would prune the only one that has the files.
func (r Runs) Surplus(keep config.Snapshots) []string {
	tiers := tiersOf(keep)
	if len(tiers) == 0 {
		return nil
	}
	recent, last := r[max(len(r)-recentRuns, 0):], r.lastOfEach(tiers[0])
	return slices.DeleteFunc(surplus(r, tiers), func(name string) bool {
		return slices.Contains(last, name) || keep.Daily > 0 && slices.ContainsFunc(recent, func(s fs.Snapshot) bool { return s.Name == name && r[len(r)-1].Slot.Sub(s.Slot) < day })
	})
}

// lastOfEach names the last run of each period that the tier keeps.
func (r Runs) lastOfEach(t tier) (names []string) {
	for i, s := range slices.Backward(r) {
		if len(names) < t.count && (i == len(r)-1 || t.parts(s.Slot, r[i+1].Slot)) {
			names = append(names, s.Name)
		}
	}
	return names
}
