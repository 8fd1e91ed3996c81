package repaird

import (
	"fmt"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/internal/smart"
)

// A Snapshot is what the daemon knows beyond the store's status.
type Snapshot struct {
	Work      []Work
	Members   map[blockstore.MemberID]Condition
	Others    []Other
	LastScrub *ScrubReport // nil if none has finished

	Stranded int64 // bytes of free space that only a rebalance makes usable

	DamagedFiles []string // the first of them
	DamagedCount int64
	Warnings     []string // about work that has stopped short
}

// Work is the progress of a long job, in bytes.
type Work struct {
	Kind   string // rebuild, catch-up, drain, scrub, convert or rebalance
	Detail string

	Done, Total             int64
	Read, Decoding, Traffic int64         // as in a Report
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
}

// Snapshot touches no member.
func (d *Daemon) Snapshot() Snapshot {
	v := d.view()
	snap := Snapshot{Members: map[blockstore.MemberID]Condition{}, Stranded: v.stranded()}
	snap.DamagedFiles, snap.DamagedCount = d.damagedFiles(v, false)
	shard, newcomers := d.shardBytes(v), v.newcomers()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, t := range []*trade{&d.mending, &d.converting, &d.balancing, &d.scrubbing} {
		if t.job != nil {
			snap.Work = append(snap.Work, t.job.progress(v.now))
		} else if t.stuck != nil && v.ReadOnly == nil {
			snap.Warnings = append(snap.Warnings, t.stuck.Error())
		}
	}
	for _, m := range v.Disks {
		snap.Members[m.Member] = Condition{d.mending.job != nil && newcomers[m.Member], d.failing(v, m), d.member(m.Member).smart}
	}
	for _, s := range d.listed() {
		if _, attached := v.attachedAt(s.path); !attached && s.found.State != "" {
			snap.Others = append(snap.Others, d.describe(v, s, shard))
		}
	}
	if last := d.notes.LastScrub; !last.Finished.IsZero() {
		snap.LastScrub = &last
	}
	return snap
}

func (j *job) progress(now time.Time) Work {
	r := &j.report
	w := Work{Kind: j.kind, Detail: j.detail, Done: j.done, Total: max(j.total, j.done), Read: r.Read, Decoding: r.Decoding, Traffic: r.Traffic}
	if took := now.Sub(j.started); took >= time.Second/4 && j.done > j.resumedAt {
		rate := float64(j.done-j.resumedAt) / took.Seconds()
		w.Rate, w.Left = int64(rate), time.Duration(float64(w.Total-w.Done)/rate*float64(time.Second))
	}
	return w
}

// newcomers returns the members that mending is sure to write to.
func (v *view) newcomers() map[blockstore.MemberID]bool {
	found := map[blockstore.MemberID]bool{}
	for _, g := range v.Groups {
		st := specimen(g)
		if len(v.needOf(st).moves) == 0 {
			continue
		}
		for _, m := range v.takers {
			certain := len(v.takers) <= g.Code.N || m.Replaces != 0 && slices.Contains(st.Members, m.Replaces)
			found[m.Member] = found[m.Member] || certain && !slices.Contains(st.Members, m.Member)
		}
	}
	return found
}

// describe adds to what was found at a site why it waits.
func (d *Daemon) describe(v *view, s *site, shard int64) Other {
	o := Other{s.found, slices.Contains(d.spares, s.path)}
	_, replacement := v.replacedBy(s.found)
	switch why := d.whyNotAdopted(v, s, shard); {
	case s.refusal != nil:
		o.Detail = s.refusal.Error()
	case why != nil:
		o.Detail = why.Error()
	case o.HotSpare && o.State == blockstore.Blank && !slices.ContainsFunc(v.Disks, func(m blockstore.Disk) bool { return mounted(s, m) }):
		o.Detail = "no disk is mounted there, so it will not be used"
	case !replacement:
		o.Replaces = 0
	case v.ReadOnly != nil || !d.running.Load():
		o.Detail = "a replacement; crfs repair adopts it"
	case d.opts.Threshold > 1 && v.Margin > 0:
		o.Detail = fmt.Sprintf("a replacement; the rebuild waits for %d (repair.threshold)", d.opts.Threshold)
	default:
		o.Detail = fmt.Sprintf("a replacement; it is adopted after %v (repair.delay)", d.opts.Delay)
	}
	return o
}

const (
	maxDamagedFiles = 100
	// damageLife bounds how long a renamed file goes by its old name.
	damageLife = 10 * time.Second
	// damagePatience is how long a status waits for their names.
	damagePatience = 2 * time.Second
)

// damage caches the damaged files, which take a scan of the whole index to find.
type damage struct {
	key   string
	at    time.Time
	took  time.Duration
	files []string
	count int64
}

// damagedFiles spends at most a tenth of the time scanning, and does not wait
// long for a scan while the daemon runs, unless the answer must be exact.
func (d *Daemon) damagedFiles(v *view, exact bool) ([]string, int64) {
	if v.Unreadable == 0 {
		return nil, 0
	}
	key := fmt.Sprint(v.roll, v.Unreadable)
	d.mu.Lock()
	known, scan := d.damage, d.damageScan
	age := v.now.Sub(known.at)
	stale := known.key != key || age > damageLife
	begin := stale && (exact || scan == nil && (known.took < time.Second || age >= 10*known.took))
	if begin {
		scan = make(chan struct{})
		d.damageScan = scan
	}
	d.mu.Unlock()
	if begin {
		d.spawn(func() { d.scanDamage(key, scan) })
	}
	if stale && scan != nil {
		var patience <-chan time.Time
		if !exact && d.running.Load() {
			patience = time.After(damagePatience)
		}
		select {
		case <-scan:
		case <-patience:
		}
		d.locked(func() { known = d.damage })
	}
	return slices.Clone(known.files), known.count
}

func (d *Daemon) scanDamage(key string, done chan struct{}) {
	defer close(done)
	start := d.now()
	files, n, err := d.files.Damaged(maxDamagedFiles)
	if err != nil {
		d.log.Warn("the damaged files could not be named", "error", err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.damage = (damage{key, d.now(), d.now().Sub(start), files, int64(n)}); d.damageScan == done {
		d.damageScan = nil
	}
}
