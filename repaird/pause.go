package repaird

import (
	"context"
	"time"

	"crfs/repaird/internal/view"
)

// pausePoll is how soon a command that waits notices the end of a pause.
const pausePoll = 100 * time.Millisecond

// Pause holds up all rebuilding, draining, converting, rebalancing and scrubbing,
// and returns once the stripes in hand are done. Commands that start such work wait for Resume.
// Watching, adoption and alerts go on.
//
// A pause is not kept in the pool, so that a forgotten one cannot outlast a restart.
func (d *Daemon) Pause(ctx context.Context) error {
	d.walker.SetPaused(true)
	return d.worker.withTurn(ctx, func() error { return nil })
}

// Resume ends a pause, if there is one.
func (d *Daemon) Resume() {
	if !d.walker.Paused() {
		return
	}
	for _, r := range d.runners() {
		if j := r.job.Load(); j != nil {
			j.update(func(p *progress) { p.rateSince, p.rateBase = d.clock.Now(), p.done })
		}
	}
	d.walker.SetPaused(false)
	d.worker.wake.Raise()
}

func (d *Daemon) unlessPaused(job step) step {
	return func(ctx context.Context, v *view.View) (bool, error) {
		if d.walker.Paused() {
			return false, nil
		}
		return job(ctx, v)
	}
}

func (d *Daemon) waitWhilePaused(ctx context.Context) {
	for d.walker.Paused() && ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-time.After(pausePoll):
		}
	}
}
