package repaird

import (
	"context"
	"fmt"
	"time"

	"crfs/blockstore"
)

// startWriting lets a pool that came up short of disks take writes once they are there.
func (d *Daemon) startWriting(_ context.Context, v *view) (bool, error) {
	if d.opts.ReadOnly || v.ReadOnly == nil || !d.starting.open(v) {
		return false, nil
	}
	refusal := d.writable(false)
	if d.starting.shut(d.view(), longestRest); refusal == nil { // else status gives the reason
		d.log.Info("the pool takes writes")
	}
	return refusal == nil, nil
}

// writable starts the pool, unless it takes writes already or was asked not to.
func (d *Daemon) writable(force bool) error {
	if d.opts.ReadOnly {
		return fmt.Errorf("%w: it was mounted so; mount it without --read-only, or unmount it first", blockstore.ErrReadOnly)
	}
	if d.store.Status().ReadOnly == nil {
		return nil
	}
	if err := d.store.StartWriting(force); err != nil {
		return err
	}
	return d.store.Status().ReadOnly
}

// keepReconciling runs beside the other work, because on a large pool it takes minutes.
func (d *Daemon) keepReconciling(ctx context.Context) {
	var g gate
	for ctx.Err() == nil {
		_ = d.reconcileAt(ctx, d.view(), &g) // it logs its failure, and tries again
		select {
		case <-ctx.Done():
		case <-time.After(watchEvery):
		}
	}
}

// reconcile stands in for keepReconciling while the daemon does not Run.
func (d *Daemon) reconcile(ctx context.Context, v *view) (bool, error) {
	if d.running.Load() {
		return false, nil
	}
	err := d.reconcileAt(ctx, v, &d.reconciling)
	return d.store.Status().Degraded > v.Degraded, err
}

// reconcileAt clears away what a crash, or deletes that a member missed, left behind.
func (d *Daemon) reconcileAt(ctx context.Context, v *view, g *gate) error {
	if v.ReadOnly != nil || !g.open(v) {
		return nil
	}
	err := d.store.Reconcile(ctx, false)
	if err != nil && ctx.Err() == nil {
		g.shut(v, longestRest)
		d.log.Warn("the disks could not be compared with the index", "error", err)
	}
	return err
}
