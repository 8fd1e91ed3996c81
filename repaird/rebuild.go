package repaird

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/internal/placement"
	"crfs/repaird/internal/health"
	"crfs/repaird/internal/members"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/walk"
	"crfs/repaird/internal/words"
)

// Repair adopts the replacements that wait, moves the shards of absent members
// to spares or free space if there are any, and returns once all that can be
// mended is durable. Data that is past repair is reported, and is no error.
func (d *Daemon) Repair(ctx context.Context, method coding.Method) (Report, error) {
	var refused error
	report, err := d.command(ctx, func() (*job, error) {
		d.absences.StopWaiting(d.view())
		if err := d.starter.start(d.adopter.HasReplacement(d.view())); err != nil {
			return nil, errors.Join(err, d.adopter.Refusals(d.view()))
		}
		j := d.rebuilder.request(method)
		d.rebuilder.reconcileAll = true
		adopted, err := d.adopter.AdoptAll(d.view())
		j.update(func(p *progress) { p.report.Adopted = append(p.report.Adopted, adopted...) })
		refused = errors.Join(err, d.adopter.Refusals(d.view()))
		return j, nil
	})
	if err == nil || errors.Is(err, blockstore.ErrNoSpace) && d.view().Layout.Rewrites().Degraded {
		err = d.restoreMargin(ctx)
	}
	report.Distrusted = d.store.Distrusted()
	return report, errors.Join(err, refused)
}

// restoreMargin ends a repair or a scrub. It narrows the stripes that lack a shard with no member to go to, which no mend
// makes whole. Then it tidies, since an offline command does not stay for a checkpoint that a member lacks.
func (d *Daemon) restoreMargin(ctx context.Context) error {
	v := d.view()
	if v.ReadOnly != nil {
		return nil
	}
	if v.Layout.Rewrites().Degraded {
		_, err := d.command(ctx, func() (*job, error) { return d.converter.retryAll(), nil }, d.converter.step)
		// Stripes that had to leave a fixed code may find no room to take it again, which is no failure of a repair.
		if left := d.view().Layout; err != nil && (left.Rewrites().Degraded || left.Backlog().Stripes > 0 || !errors.Is(err, blockstore.ErrNoSpace)) {
			return err
		}
		if err := d.begin(func() error { return d.changes.RemoveDrained(d.view()) }); err != nil {
			return err
		}
	}
	if err := d.store.Reconcile(ctx, false); err != nil { // members that have caught up only now give up their older trees
		return err
	}
	return d.store.TidyContext(ctx)
}

// A rebuilder writes the shards that are missing, damaged or on their way out: it
// rebuilds, catches up and drains. One pass serves all members, and a change of
// members begins a new one. The turn guards it.
type rebuilder struct {
	runner
	changes *members.Changes
	healed  func(shards int) // is told of damaged shards that were written anew
	alerts  rebuildAlerts
	failed  failedStripes

	// Of the running job.
	method       coding.Method
	reconcileAll bool  // compare every member with the index at the end of the pass
	margins      []int // the pass walks once for each, the least first
}

func newRebuilder(s *shared, changes *members.Changes, sender health.Sender, healed func(int)) *rebuilder {
	return &rebuilder{runner: runner{shared: s}, changes: changes, healed: healed, alerts: rebuildAlerts{sender: sender}}
}

func (r *rebuilder) beginJob() *job {
	if r.idle() {
		r.method, r.reconcileAll = coding.Auto, false
	}
	return r.begin(kindCatchUp)
}

// request has every stripe tried again, by method.
func (r *rebuilder) request(method coding.Method) *job {
	j := r.beginJob()
	r.method, r.pass = method, nil
	r.failed.keepFor("")
	return j
}

func (r *rebuilder) rebuilding() bool { return !r.idle() && r.job.Load().get().kind == kindRebuild }

func (r *rebuilder) step(ctx context.Context, v *view.View) (bool, error) {
	b := v.Layout.Backlog()
	if r.idle() && b.Stripes == 0 {
		r.stopped.Store(nil)
		if v.Unreadable == 0 {
			r.alerts.finished(v, Report{})
		}
		return false, nil
	}
	if r.idle() && !r.worthTrying(v, b.Stripes) {
		return false, nil
	}
	j := r.beginJob()
	if v.ReadOnly != nil {
		return true, r.end(ctx, true, v.ReadOnly)
	}
	r.failed.keepFor(v.Membership)
	r.describe(j, v, b)
	var err error
	switch {
	case r.needsPass(v):
		r.beginPass(v, b.Stripes)
		r.margins = b.Margins
		err = r.mendCheckpoint(ctx, j, v)
	case len(r.margins) > 0 && b.Stripes > 0:
		err = r.mendSome(ctx, j, v)
	default:
		return true, r.endPass(ctx, j)
	}
	if err != nil {
		err = r.end(ctx, true, err)
	}
	return true, err
}

// describe names the job after the most serious thing in the backlog.
func (r *rebuilder) describe(j *job, v *view.View, b placement.Backlog) {
	kind, detail := kindCatchUp, ""
	if b.Lost {
		kind, detail = kindRebuild, v.Paths(func(d blockstore.Disk) bool { return d.Leaving || v.Overdue(d) && d.Held > 0 })
		r.alerts.started(v, detail, b.Bytes)
	} else if leaving := v.Paths(func(d blockstore.Disk) bool { return d.Leaving && view.Readable(d) }); leaving != "" {
		kind, detail = kindDrain, leaving
	}
	j.update(func(p *progress) {
		p.total = p.done + b.Bytes
		if kind != kindCatchUp {
			p.kind, p.detail = kind, detail
		}
	})
}

// mendCheckpoint goes first, because without a checkpoint of format 1 no file can be found.
func (r *rebuilder) mendCheckpoint(ctx context.Context, j *job, v *view.View) error {
	b := newMendBatch(r.store)
	for _, st := range r.store.CheckpointStripes() {
		if t := r.task(ctx, j, v, b, st, math.MaxInt); t.Run != nil && t.Run() != nil {
			break
		}
	}
	return b.sync()
}

// mendSome goes on with the stripes that have the least margin.
func (r *rebuilder) mendSome(ctx context.Context, j *job, v *view.View) error {
	b := newMendBatch(r.store)
	finished, err := r.walker.Walk(ctx, &r.pass.after, r.walker.Overlap(), func(st *blockstore.Stripe) walk.Task {
		return r.task(ctx, j, v, b, st, r.margins[0])
	})
	if finished {
		r.margins, r.pass.after = r.margins[1:], 0
	}
	return cmp.Or(err, b.sync())
}

func (r *rebuilder) task(ctx context.Context, j *job, v *view.View, b *mendBatch, st *blockstore.Stripe, margin int) walk.Task {
	n := v.Layout.NeedOf(view.Of(st))
	if r.failed.has(st.ID) {
		n.Moves = n.Copies
	}
	if len(n.Moves) == 0 || n.Margin > margin {
		return walk.Task{}
	}
	return walk.Task{Bytes: int64(len(n.Moves)) * st.ShardBytes(), Run: func() error {
		return b.mend(st.ID, n.Moves, r.method, func(done blockstore.Mended, err error) error { return r.mended(ctx, j, st, n, done, err) })
	}}
}

// mended takes note of how a stripe went, and returns a failure that ends the job.
func (r *rebuilder) mended(ctx context.Context, j *job, st *blockstore.Stripe, n placement.Need, done blockstore.Mended, err error) error {
	j.update(func(p *progress) {
		p.report.add(done)
		if done.Shards > 0 {
			p.done, p.advanced = p.done+done.Written, true
			p.report.classify(st, n, done, r.method)
		}
	})
	damaged := slices.DeleteFunc(slices.Clone(n.Moves), func(move blockstore.Move) bool { return !st.Damaged.Has(move.Shard) })
	r.healed(min(len(damaged), done.Shards))
	if !errors.Is(err, blockstore.ErrUnreadable) {
		return j.stripeFailed(err)
	}
	if r.failed.add(st.ID) {
		// Its sound shards can still be copied, by the next pass.
		j.update(func(p *progress) { p.advanced = p.advanced || len(n.Copies) > 0 })
		r.rescue(ctx, st)
	}
	return nil
}

// rescue moves what still reads out of a stripe that is past repair, so that
// one bad page does not leave all the rest without redundancy.
func (r *rebuilder) rescue(ctx context.Context, st *blockstore.Stripe) {
	v := r.view()
	mayReturn := func(id blockstore.MemberID) bool { return v.ByID[id].State == blockstore.Absent && !v.ByID[id].Leaving }
	if st.Checkpoint || slices.ContainsFunc(st.Members, mayReturn) {
		return
	}
	if err := r.files.Relocate(ctx, st.ID); err != nil && !errors.Is(err, blockstore.ErrUnreadable) {
		r.log.Warn("the readable part of a damaged stripe could not be moved", "error", err)
	}
}

// endPass ends the job unless another pass may get further.
func (r *rebuilder) endPass(ctx context.Context, j *job) error {
	p := j.get()
	err := r.store.AwaitDrafts(ctx)
	if err == nil {
		err = r.store.Reconcile(ctx, r.reconcileAll)
	}
	if err == nil && errors.Is(p.failure, blockstore.ErrNoSpace) {
		err = r.store.TidyContext(ctx)
	}
	if err != nil {
		return r.end(ctx, true, err)
	}
	v := r.view()
	left := v.Layout.Backlog().Stripes
	untried := len(r.margins) == 0 && p.failure == nil && left > r.failed.count()
	if left > 0 && (p.advanced || r.needsPass(v) || untried && r.pass.conditions != v.Conditions(left)) {
		r.pass, r.reconcileAll = nil, false
		return nil
	}
	err = r.changes.RemoveDrained(v)
	if left > 0 && p.failure != nil {
		err = errors.Join(fmt.Errorf("%s could not be mended: %w", words.Plural(left, "stripe"), explainFull(p.failure)), err)
	}
	err = r.end(ctx, left > 0, err)
	if err == nil && r.idle() {
		r.alerts.finished(r.view(), j.get().report)
	}
	return err
}
