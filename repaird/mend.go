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
		j := d.mender.request(method)
		d.mender.reconcileAll = true
		adopted, err := d.adopter.AdoptAll(d.view())
		j.update(func(p *progress) { p.report.Adopted = append(p.report.Adopted, adopted...) })
		refused = errors.Join(err, d.adopter.Refusals(d.view()))
		return j, nil
	})
	if err == nil {
		err = d.restoreMargin(ctx)
	}
	return report, errors.Join(err, refused)
}

// restoreMargin ends a repair or a scrub. It narrows the stripes that lack a shard with no member to go to, which no mend
// makes whole. Then it tidies, since an offline command does not stay for a checkpoint that a member lacks.
func (d *Daemon) restoreMargin(ctx context.Context) error {
	v := d.view()
	if v.ReadOnly != nil {
		return nil
	}
	if v.Rewrites().Degraded {
		if _, err := d.command(ctx, func() (*job, error) { return d.converter.retryAll(), nil }, d.converter.step); err != nil {
			return err
		}
		if err := d.begin(func() error { return d.changes.RemoveDrained(d.view()) }); err != nil {
			return err
		}
	}
	return d.store.TidyContext(ctx)
}

// A mender writes the shards that are missing, damaged or on their way out: it
// rebuilds, catches up and drains. One pass serves all members, and a change of
// members begins a new one. The turn guards it.
type mender struct {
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

func newMender(s *shared, changes *members.Changes, sender health.Sender, healed func(int)) *mender {
	return &mender{runner: runner{shared: s}, changes: changes, healed: healed, alerts: rebuildAlerts{sender: sender}}
}

func (m *mender) beginJob() *job {
	if m.idle() {
		m.method, m.reconcileAll = coding.Auto, false
	}
	return m.begin(kindCatchUp)
}

// request has every stripe tried again, by method.
func (m *mender) request(method coding.Method) *job {
	j := m.beginJob()
	m.method, m.pass = method, nil
	m.failed.keepFor("")
	return j
}

func (m *mender) rebuilding() bool { return !m.idle() && m.job.Load().get().kind == kindRebuild }

func (m *mender) step(ctx context.Context, v *view.View) (bool, error) {
	b := v.Backlog()
	if m.idle() && b.Stripes == 0 {
		m.stopped.Store(nil)
		if v.Unreadable == 0 {
			m.alerts.finished(v, Report{})
		}
		return false, nil
	}
	if m.idle() && !m.worthTrying(v, b.Stripes) {
		return false, nil
	}
	j := m.beginJob()
	if v.ReadOnly != nil {
		return true, m.end(ctx, true, v.ReadOnly)
	}
	m.failed.keepFor(v.Membership)
	m.describe(j, v, b)
	var err error
	switch {
	case m.needsPass(v):
		m.beginPass(v, b.Stripes)
		m.margins = b.Margins
		err = m.mendCheckpoint(ctx, j, v)
	case len(m.margins) > 0 && b.Stripes > 0:
		err = m.mendSome(ctx, j, v)
	default:
		return true, m.endPass(ctx, j)
	}
	if err != nil {
		err = m.end(ctx, true, err)
	}
	return true, err
}

// describe names the job after the most serious thing in the backlog.
func (m *mender) describe(j *job, v *view.View, b view.Backlog) {
	kind, detail := kindCatchUp, ""
	if b.Lost > 0 {
		kind, detail = kindRebuild, v.Paths(func(d blockstore.Disk) bool { return d.Leaving || v.Overdue(d) && d.Held > 0 })
		m.alerts.started(v, detail, b.Bytes)
	} else if leaving := v.Paths(func(d blockstore.Disk) bool { return d.Leaving && view.Readable(d) }); leaving != "" {
		kind, detail = kindDrain, leaving
	}
	j.update(func(p *progress) {
		if p.total = p.done + b.Bytes; kind != kindCatchUp {
			p.kind, p.detail = kind, detail
		}
	})
}

// mendCheckpoint goes first, because without a checkpoint of format 1 no file can be found.
func (m *mender) mendCheckpoint(ctx context.Context, j *job, v *view.View) error {
	b := newMendBatch(m.store)
	for _, st := range m.store.CheckpointStripes() {
		if t := m.task(ctx, j, v, b, st, math.MaxInt); t.Run != nil && t.Run() != nil {
			break
		}
	}
	return b.sync()
}

// mendSome goes on with the stripes that have the least margin.
func (m *mender) mendSome(ctx context.Context, j *job, v *view.View) error {
	b := newMendBatch(m.store)
	finished, err := m.walker.Walk(ctx, &m.pass.after, m.walker.Overlap(), func(st *blockstore.Stripe) walk.Task {
		return m.task(ctx, j, v, b, st, m.margins[0])
	})
	if finished {
		m.margins, m.pass.after = m.margins[1:], 0
	}
	return cmp.Or(err, b.sync())
}

func (m *mender) task(ctx context.Context, j *job, v *view.View, b *mendBatch, st *blockstore.Stripe, margin int) walk.Task {
	n := v.NeedOf(st)
	if m.failed.has(st.ID) {
		n.Moves = n.Copies
	}
	if len(n.Moves) == 0 || n.Margin > margin {
		return walk.Task{}
	}
	return walk.Task{Bytes: int64(len(n.Moves)) * st.ShardBytes(), Run: func() error {
		return b.mend(st.ID, n.Moves, m.method, func(done blockstore.Mended, err error) error { return m.mended(ctx, j, st, n, done, err) })
	}}
}

// mended takes note of how a stripe went, and returns a failure that ends the job.
func (m *mender) mended(ctx context.Context, j *job, st *blockstore.Stripe, n view.Need, done blockstore.Mended, err error) error {
	j.update(func(p *progress) {
		p.report.add(done)
		if done.Shards > 0 {
			p.done, p.advanced = p.done+done.Written, true
			p.report.classify(st, n, done, m.method)
		}
	})
	damaged := slices.DeleteFunc(slices.Clone(n.Moves), func(move blockstore.Move) bool { return !st.Damaged.Has(move.Shard) })
	m.healed(min(len(damaged), done.Shards))
	if !errors.Is(err, blockstore.ErrUnreadable) {
		return j.stripeFailed(err)
	}
	if m.failed.add(st.ID) {
		// Its sound shards can still be copied, by the next pass.
		j.update(func(p *progress) { p.advanced = p.advanced || len(n.Copies) > 0 })
		m.rescue(ctx, st)
	}
	return nil
}

// rescue moves what still reads out of a stripe that is past repair, so that
// one bad page does not leave all the rest without redundancy.
func (m *mender) rescue(ctx context.Context, st *blockstore.Stripe) {
	v := m.view()
	mayReturn := func(id blockstore.MemberID) bool { return v.ByID[id].State == blockstore.Absent && !v.ByID[id].Leaving }
	if st.Checkpoint || slices.ContainsFunc(st.Members, mayReturn) {
		return
	}
	if err := m.files.Relocate(ctx, st.ID); err != nil && !errors.Is(err, blockstore.ErrUnreadable) {
		m.log.Warn("the readable part of a damaged stripe could not be moved", "error", err)
	}
}

// endPass ends the job unless another pass may get further.
func (m *mender) endPass(ctx context.Context, j *job) error {
	p := j.get()
	err := m.store.Reconcile(ctx, m.reconcileAll)
	if err == nil && errors.Is(p.failure, blockstore.ErrNoSpace) {
		err = m.store.TidyContext(ctx)
	}
	if err != nil {
		return m.end(ctx, true, err)
	}
	v := m.view()
	left := v.Backlog().Stripes
	untried := len(m.margins) == 0 && p.failure == nil && left > m.failed.count()
	if left > 0 && (p.advanced || m.needsPass(v) || untried && m.pass.conditions != v.Conditions(left)) {
		m.pass, m.reconcileAll = nil, false
		return nil
	}
	if err = m.changes.RemoveDrained(v); left > 0 && p.failure != nil {
		err = errors.Join(fmt.Errorf("%s could not be mended: %w", words.Plural(left, "stripe"), explainFull(p.failure)), err)
	}
	if err = m.end(ctx, left > 0, err); err == nil && m.idle() {
		m.alerts.finished(m.view(), j.get().report)
	}
	return err
}
