package repaird

import (
	"context"
	"errors"
	"fmt"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/repaird/internal/notes"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/walk"
)

// Rebalance moves the fewest shards that make all the pool's space usable.
func (d *Daemon) Rebalance(ctx context.Context) (Report, error) {
	return d.command(ctx, func() (*job, error) {
		if err := d.starter.start(false); err != nil {
			return nil, err
		}
		return d.rebalancer.request()
	}, d.converter.step, d.rebalancer.step)
}

// A rebalancer moves shards to the members that have more room than new stripes could use. The turn guards it.
type rebalancer struct {
	runner
	wanted  *notes.Note[bool]
	balance view.Balance // of the pass
}

func newRebalancer(s *shared) *rebalancer {
	return &rebalancer{runner: runner{shared: s}, wanted: notes.Open[bool](s.book, "rebalancing")}
}

func (r *rebalancer) request() (*job, error) {
	if err := r.view().CanRebalance(); err != nil {
		return nil, fmt.Errorf("cannot rebalance: %w", err)
	}
	if err := r.wanted.Commit(true); err != nil {
		return nil, err
	}
	return r.begin(kindRebalance), nil
}

func (r *rebalancer) step(ctx context.Context, v *view.View) (bool, error) {
	if r.idle() && (!r.wanted.Get() || !r.retry.Due(v) || v.CanRebalance() != nil) {
		return false, nil
	}
	j := r.begin(kindRebalance)
	finished, err := false, v.CanRebalance()
	if err == nil && r.needsPass(v) {
		err = r.measure(j)
	} else if err == nil {
		finished, err = r.walker.Walk(ctx, &r.pass.after, walk.Overlap, func(st *blockstore.Stripe) walk.Task { return r.task(j, v, st) })
	}
	if err == nil && !finished {
		return true, nil
	}
	if err == nil {
		err = errors.Join(r.wanted.Commit(false), r.store.Tidy(), explainFull(j.get().failure))
	}
	return true, r.end(ctx, false, err)
}

// measure begins a pass, with the members' room as it is once their dead shards are gone.
func (r *rebalancer) measure(j *job) error {
	if err := r.store.Tidy(); err != nil {
		return err
	}
	v := r.view()
	r.beginPass(v, 0)
	r.balance = v.Balance()
	j.update(func(p *progress) { p.total = p.done + r.balance.BytesToMove(v) })
	return nil
}

func (r *rebalancer) task(j *job, v *view.View, st *blockstore.Stripe) walk.Task {
	moves := r.balance.Moves(v, st)
	if len(moves) == 0 {
		return walk.Task{}
	}
	return walk.Task{Bytes: int64(len(moves)) * st.ShardBytes(), Run: func() error {
		done, err := r.store.Mend(st.ID, moves, coding.Auto)
		j.update(func(p *progress) {
			p.report.add(done)
			p.report.Copied, p.done = p.report.Stripes, p.done+done.Written
		})
		return j.stripeFailed(err)
	}}
}
