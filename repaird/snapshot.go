package repaird

import (
	"time"

	"crfs/blockstore"
	"crfs/internal/smart"
	"crfs/repaird/internal/rest"
	"crfs/repaird/internal/watch"
)

// A Snapshot is what the daemon knows beyond the store's status.
type Snapshot struct {
	Work      []Work
	Members   map[blockstore.MemberID]Condition
	Others    []Other
	LastScrub *ScrubReport // nil if none has finished
	NextScrub time.Time    // zero if none is scheduled
	Paused    bool         // see Pause

	// Redundancy is how many more members may fail, as events give it: a faulted one counts as failed.
	Redundancy int

	// Of a pool with fast members.
	SettleAfter time.Duration
	Copies      int   // of what is unsettled
	Restless    error // why it stays awake, if that is for more than the work in hand

	Stranded int64 // bytes of free space that only a rebalance makes usable

	DamagedFiles []string // the first of them
	DamagedCount int64
	Warnings     []string // about work that has stopped short
}

// Work is the progress of a long job, in bytes.
type Work struct {
	Kind   string // rebuild, catch-up, drain, scrub, convert, rebalance or settle
	Detail string

	Done, Total             int64
	Read, Decoding, Traffic int64         // as in a Report
	Network                 int64         // likewise
	Rate                    int64         // a second
	Left                    time.Duration // 0 while there is no estimate
}

// A Condition is how a member is doing.
type Condition struct {
	Rebuilding bool     // it is getting shards that it lacks
	Failing    []string // the signs that it is going bad
	SMART      smart.Report
}

// An Other is a listed path at which no member is attached.
type Other struct {
	blockstore.Disk
	HotSpare bool
	Unfit    error // why a blank disk cannot replace the absent member in whose place it is
}

// Snapshot touches no member.
func (d *Daemon) Snapshot() Snapshot {
	v := d.view()
	snap := Snapshot{
		Members: map[blockstore.MemberID]Condition{}, Stranded: v.Layout.Stranded(), Redundancy: v.Redundancy(),
		NextScrub: d.scrubber.next(v.Now), Paused: d.walker.Paused(),
	}
	snap.DamagedFiles, snap.DamagedCount = d.damage.recent(v, d.running.Load())
	if v.Rest.Leaders > 0 {
		snap.SettleAfter, snap.Copies, snap.Restless = d.settler.policy.After(v), rest.Copies(v.Disks), d.settler.restless(v)
	}
	if j := d.settler.job.Load(); j != nil {
		snap.Work = append(snap.Work, j.work(v.Now, false))
	} else if why := d.settler.stopped.Load(); why != nil && v.ReadOnly == nil {
		snap.Warnings = append(snap.Warnings, (*why).Error())
	}
	for _, r := range d.runners() {
		if j := r.job.Load(); j != nil {
			snap.Work = append(snap.Work, j.work(v.Now, snap.Paused))
		} else if why := r.stopped.Load(); why != nil && v.ReadOnly == nil {
			snap.Warnings = append(snap.Warnings, (*why).Error())
		}
	}
	newcomers := v.Layout.Newcomers()
	for _, m := range v.Disks {
		signs, report := d.monitor.Health(v, m)
		snap.Members[m.Member] = Condition{!d.rebuilder.idle() && newcomers[m.Member], signs, report}
	}
	for _, dir := range d.watcher.Dirs() {
		if _, attached := v.AttachedAt(dir.Path); !attached && dir.Found.State != "" {
			snap.Others = append(snap.Others, Other{d.adopter.Describe(v, dir, d.running.Load()), dir.Role == watch.HotSpare, d.adopter.Unfit(v, dir)})
		}
	}
	if last := d.scrubber.last.Get(); !last.Finished.IsZero() {
		snap.LastScrub = &last
	}
	return snap
}

func (d *Daemon) runners() []*runner {
	return []*runner{&d.rebuilder.runner, &d.conformer.runner, &d.converter.runner, &d.rebalancer.runner, &d.scrubber.runner}
}
