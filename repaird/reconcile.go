package repaird

import (
	"context"
	"time"

	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/watch"
)

// A reconciler has the store clear away what a crash, or deletes that a member missed, left behind.
type reconciler struct {
	*shared
	retry view.Retry // of step; the turn guards it
}

// run works beside the jobs and without the turn, because on a large pool it takes minutes.
func (r *reconciler) run(ctx context.Context) {
	var retry view.Retry
	for ctx.Err() == nil {
		_ = r.reconcile(ctx, r.view(), &retry) // it logs its failure, and tries again
		select {
		case <-ctx.Done():
		case <-time.After(watch.Every):
		}
	}
}

// step does the same for a daemon that does not Run.
func (r *reconciler) step(ctx context.Context, v *view.View) (bool, error) {
	err := r.reconcile(ctx, v, &r.retry)
	return r.store.Status().Degraded > v.Degraded, err
}

func (r *reconciler) reconcile(ctx context.Context, v *view.View, retry *view.Retry) error {
	if v.ReadOnly != nil || !retry.Due(v) {
		return nil
	}
	err := r.store.Reconcile(ctx, false)
	if err != nil && ctx.Err() == nil {
		retry.Failed(v, clock.LongestWait)
		r.log.Warn("the disks could not be compared with the index", "error", err)
	}
	return err
}
