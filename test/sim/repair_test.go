package sim

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/internal/disk/simdisk"
	"crfs/repaird"
)

func (w *world) startDaemon(scrubEvery time.Duration) {
	opts := repaird.Options{
		Paths: w.config.members(), Spares: slices.Clone(w.config.spares), Save: w.saveConfig, Log: w.log(), Serial: true,
		AutoReplace: true, Threshold: 1 + w.rng.IntN(2), Delay: w.seconds(), SpareAfter: w.seconds(), ScrubEvery: scrubEvery,
	}
	w.daemon = repaird.New(w.store, w.fs, adjust(w, opts, func(f feature) func(*repaird.Options) { return f.daemonOptions }))
}

// seconds are of the daemon's time, in which a step takes one.
func (w *world) seconds() time.Duration {
	return pick(w, []time.Duration{0, 0, time.Second, 5 * time.Second})
}

func (w *world) saveConfig(disks, spares []string, _ coding.Spec) error {
	if w.down {
		return simdisk.ErrDown
	}
	w.logf("  config: %v, spares %v", disks, spares)
	if len(spares) < len(w.config.spares) {
		w.count("reshape: hot spare taken")
	}
	w.config = config{
		disks: slices.DeleteFunc(slices.Clone(disks), isFast), spares: slices.Clone(spares),
		fast: slices.DeleteFunc(slices.Clone(disks), func(path string) bool { return !isFast(path) }),
	}
	return nil
}

// runDaemon lets it work for a while. Its errors are not the world's, as it tries again; heal holds it to the outcome.
func (w *world) runDaemon() {
	before := w.heldByAbsent()
	for range 1 + w.scaled(4) {
		if w.stepDaemon(); w.down {
			return
		}
	}
	if w.heldByAbsent() < before && w.store.Status().Degraded == 0 && len(w.pulled) > 0 {
		w.count("reshape: spared onto free space")
	}
	w.checkRedundancy()
}

func (w *world) stepDaemon() {
	asleep := w.asleep()
	if _, err := w.daemon.Step(context.Background()); err != nil {
		w.logf("  failed: %v", err)
	}
	if w.down {
		return
	}
	if asleep != w.asleep() {
		w.count(map[bool]string{false: "rest: by the daemon", true: "settle: by the daemon"}[asleep])
	}
	for _, work := range w.daemon.Snapshot().Work {
		w.count("daemon: " + work.Kind)
	}
}

// heldByAbsent counts the shards on members that are away and have no replacement.
func (w *world) heldByAbsent() (bytes int64) {
	for _, d := range w.store.Status().Disks {
		if d.State == blockstore.Absent && !d.Leaving {
			bytes += d.Held
		}
	}
	return bytes
}

// heal ends all faults, and requires a repair to leave the pool whole.
func (w *world) heal() {
	if w.relieve(); w.down {
		return
	}
	w.enter("repair")
	w.calm()
	for _, path := range w.config.members() {
		if w.host.Disk(path) == nil || w.nameless(path) || w.disowned(path) {
			w.note("fault: disk swapped for a blank", path)
			w.host.Blank(path)
		}
	}
	if !w.repair() || (w.rotten || w.oneIn(8)) && !w.scrub() {
		return
	}
	// That scrub may only have finished one that had passed the stripe before it rotted.
	if w.rotten && !w.scrub() {
		return
	}
	status := w.store.Status()
	w.checkHealthy(status)
	w.checkSettled("a repair")
	w.checkCopies("journal")
	w.faults = faults{tolerance: w.tolerance, narrowest: w.narrowest}
	if !slices.ContainsFunc(status.Groups, func(g blockstore.Group) bool { return !converted(status, g) }) && w.excuse(w.store.Commit()) {
		w.tolerance, w.narrowest, w.reshaping = status.Code.Tolerance(), status.Rule.Narrowest(), slices.ContainsFunc(status.Disks, leaving)
	}
	if w.down {
		return
	}
	w.whole = nil
	w.checkFormat()
	w.checkRedundancy()
	w.enter("compaction")
	w.undisturbed = true
	defer func() { w.undisturbed = false }()
	if w.compact() {
		w.checkInodes()
	}
	if w.tidy(); w.down {
		return
	}
	if len(w.harmed) == 0 {
		w.checkReserves()
	}
	// Only now is it sure that an upgrade has written its checkpoint.
	if !w.reshaping {
		w.whole = w.memberDisks()
	}
	// A full member may go without the checkpoint.
	if !w.tight {
		w.checkCopies("checkpoints")
	}
	w.checkOrphans()
	w.eachFeature(func(f feature) func() { return f.healed })
	w.count("done: repair to full health")
}

// nameless reports a disk whose labels disagree, with no shard or journal left to decide between them. Its owner empties it.
func (w *world) nameless(path string) bool {
	d := w.host.Disk(path)
	evidence := func(name string) bool { return strings.Contains(name, "/") }
	return slices.Contains(w.harmed, d) && !slices.ContainsFunc(d.Files(), evidence) && w.store.Inspect(path).State == blockstore.Occupied
}

// disowned reports a disk that has come back after the pool finished removing it. Its owner empties it.
func (w *world) disowned(path string) bool {
	return w.lossy && w.store.Inspect(path).State == blockstore.Removed
}

func (w *world) memberDisks() (disks []*simdisk.Disk) {
	for _, d := range w.store.Status().Disks {
		disks = append(disks, w.host.Disk(d.Path))
	}
	return disks
}

func (w *world) repair() bool {
	report, err := w.daemon.Repair(context.Background(), pick(w, []coding.Method{coding.Auto, coding.Auto, coding.Cooperative, coding.Decode}))
	if w.down {
		return false
	}
	// Files written during a drain may take the room that it was to use, and those written while the
	// smallest member was away may be more than it holds. Deleting them must let the repair finish.
	if w.tight && errors.Is(err, blockstore.ErrNoSpace) && (w.hurt || slices.ContainsFunc(w.store.Status().Disks, leaving)) {
		if w.deleteAll(); w.down {
			return false
		}
		w.enter("repair")
		if report, err = w.daemon.Repair(context.Background(), coding.Auto); w.down {
			return false
		}
	}
	w.must(err, "repair")
	if report.Unrecoverable > 0 {
		w.failf("repair gives up on %d stripes, of %q", report.Unrecoverable, report.Files)
	}
	w.tally.add(tally{
		"repair: stripes by cooperation": int(report.Cooperative), "repair: stripes by decoding": int(report.Decoded),
		"repair: stripes by copying": int(report.Copied), "repair: blanks adopted": len(report.Adopted),
	})
	return true
}

func (w *world) scrub() bool {
	w.enter("scrub")
	report, err := w.daemon.Scrub(context.Background())
	if w.down {
		return false
	}
	w.must(err, "scrub")
	if report.Unrecoverable > 0 {
		w.failf("scrub gives up on %d stripes, of %q", report.Unrecoverable, report.Files)
	}
	if report.Found > 0 && !w.unscrubbed && !w.rotten {
		w.failf("scrub finds damage that nobody did: %+v", report)
	}
	w.unscrubbed = false
	w.tally["repair: healed by a scrub"] += int(report.Healed)
	return true
}

func (w *world) checkHealthy(status blockstore.Status) {
	for _, d := range status.Disks {
		if d.State != blockstore.Online {
			w.failf("after a repair %s is %s: %s; what is there: %+v", d.Path, d.State, d.Detail, w.store.Inspect(d.Path))
		}
	}
	if status.ReadOnly != nil || status.Degraded > 0 || status.Margin < w.bearable() {
		w.failf("after a repair %d stripes are degraded, the margin is %d, and writes get %v", status.Degraded, status.Margin, status.ReadOnly)
	}
}
