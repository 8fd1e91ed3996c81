package repaird

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/repaird/internal/view"
)

// The kinds of job.
const (
	kindRebuild   = "rebuild"
	kindCatchUp   = "catch-up"
	kindDrain     = "drain"
	kindScrub     = "scrub"
	kindConvert   = "convert"
	kindRebalance = "rebalance"
	kindSettle    = "settle"
)

// A job is one run of long work. Its tasks update it, and status reads it, at the same time.
type job struct {
	mu    sync.Mutex // guards state
	state progress
}

// progress is how far a job has come.
type progress struct {
	kind, detail string
	started      time.Time
	done, total  int64
	rateSince    time.Time // the rate is measured from here,
	rateBase     int64     // when this much was done
	report       Report
	failure      error // the first of this pass that concerned only one stripe
	advanced     bool  // in this pass
	ended        bool
	err          error
}

func (j *job) get() progress {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.state
}

func (j *job) update(change func(*progress)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change(&j.state)
}

func (j *job) outcome() (report Report, ended bool, err error) {
	p := j.get()
	return p.report, p.ended, p.err
}

// stripeFailed notes a failure that leaves other stripes worth trying, and returns any that does not.
func (j *job) stripeFailed(err error) error {
	if errors.Is(err, blockstore.ErrReadOnly) {
		return err
	}
	j.update(func(p *progress) {
		if p.failure == nil {
			p.failure = err
		}
	})
	return nil
}

func (j *job) work(now time.Time, paused bool) Work {
	p := j.get()
	r := &p.report
	w := Work{Kind: p.kind, Detail: p.detail, Done: p.done, Total: max(p.total, p.done), Read: r.Read, Decoding: r.Decoding, Traffic: r.Traffic, Network: r.Network}
	if paused {
		w.Detail = strings.TrimSpace(w.Detail + " (paused)")
	}
	if took := now.Sub(p.rateSince); !paused && took >= time.Second/4 && p.done > p.rateBase {
		rate := float64(p.done-p.rateBase) / took.Seconds()
		w.Rate, w.Left = int64(rate), time.Duration(float64(w.Total-w.Done)/rate*float64(time.Second))
	}
	return w
}

// A pass is one walk through the stripes. A job takes as many as get it further.
type pass struct {
	after                  blockstore.StripeID
	membership, conditions string // of the view that it began with
	rewrites               rewriteBatch
}

// A runner runs the jobs of one kind of work, one at a time, and remembers how the last one ended.
// Anyone may load job and stopped. All else needs the turn.
type runner struct {
	*shared
	job     atomic.Pointer[job]   // nil while none runs
	stopped atomic.Pointer[error] // why the last job ended short, if it did

	pass      *pass  // nil until the job's next pass begins
	stoppedIn string // the conditions of the last job's last pass
	retry     view.Retry
}

func (r *runner) idle() bool { return r.job.Load() == nil }

// worthTrying keeps an idle pool quiet: work that stopped short waits for something to change.
func (r *runner) worthTrying(v *view.View, left int64) bool {
	return v.ReadOnly == nil && r.retry.Due(v) && (r.retry.MembersChanged(v) || r.stoppedIn != v.Conditions(left))
}

// begin returns the running job, which it starts if there is none.
func (r *runner) begin(kind string) *job {
	if r.idle() {
		now := r.clock.Now()
		r.pass = nil
		r.job.Store(&job{state: progress{kind: kind, started: now, rateSince: now}})
	}
	return r.job.Load()
}

// needsPass reports that no pass has begun since the members last changed.
func (r *runner) needsPass(v *view.View) bool {
	return r.pass == nil || r.pass.membership != v.Membership
}

func (r *runner) beginPass(v *view.View, left int64) {
	r.pass = &pass{membership: v.Membership, conditions: v.Conditions(left), rewrites: rewriteBatch{shared: r.shared, job: r.job.Load()}}
	r.job.Load().update(func(p *progress) { p.failure, p.advanced = nil, false })
}

// end closes the job once its work is durable, and returns why it fell short,
// if it did. With left, there are stripes that it could do nothing for.
func (r *runner) end(ctx context.Context, left bool, err error) error {
	if ctx.Err() != nil && err != nil {
		return nil // whoever takes the next turn goes on
	}
	j := r.job.Load()
	if failure := r.store.Commit(); err == nil {
		err = failure
	}
	v := r.view()
	r.stoppedIn = ""
	if !r.needsPass(v) {
		r.stoppedIn = r.pass.conditions
	}
	if err != nil || left {
		r.retry.Failed(v, time.Minute)
	} else {
		r.retry = view.Retry{}
	}
	if last := r.stopped.Load(); err != nil && (last == nil || (*last).Error() != err.Error()) {
		r.log.Error("the "+j.get().kind+" has stopped", "error", err)
	}
	files, fileCount := r.damage.exact(v)
	if err == nil {
		r.stopped.Store(nil)
	} else {
		r.stopped.Store(&err)
	}
	r.job.Store(nil)
	j.update(func(p *progress) {
		p.report.Unrecoverable, p.report.Files, p.report.FileCount = v.Unreadable, files, fileCount
		p.report.Took, p.ended, p.err = v.Now.Sub(p.started), true, err
	})
	return err
}

func explainFull(err error) error {
	if errors.Is(err, blockstore.ErrNoSpace) {
		return fmt.Errorf("%w; delete some files or add a disk, and the work goes on", blockstore.ErrNoSpace)
	}
	return err
}
