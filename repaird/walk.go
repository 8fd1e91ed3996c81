package repaird

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"crfs/blockstore"
)

const (
	// slice is how long a turn lasts, and so how soon more urgent work gets one.
	slice = 2 * time.Second
	// batch is how many stripe records are fetched at once.
	batch = 256
	// overlap is how many stripes are worked on at once, so that reading, coding and writing overlap.
	overlap = 3
	// lull is how long the foreground must be idle before work stops giving way.
	lull = 500 * time.Millisecond
)

// A task is the work on one stripe; the zero task is none.
type task struct {
	bytes int64
	run   func() error // an error ends the job
}

// walk runs the tasks of the stripes after *after, for one slice of time, and
// reports whether it came to the end. All up to *after are done when it returns.
func (d *Daemon) walk(ctx context.Context, after *blockstore.StripeID, width int, pick func(*blockstore.Stripe) task) (finished bool, err error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(width)
	defer func() {
		if failure := group.Wait(); err == nil {
			err = failure
		}
	}()
	for deadline := d.now().Add(slice); d.now().Before(deadline) && ctx.Err() == nil; {
		stripes, err := d.store.Stripes(*after, batch)
		if err != nil || len(stripes) == 0 {
			return err == nil, err
		}
		for _, st := range stripes {
			if d.opts.Serial {
				*after = st.ID
				if t := pick(st); t.run != nil {
					return false, t.run()
				}
				continue
			}
			if !d.pace.wait(ctx, deadline) {
				return false, nil
			}
			*after = st.ID
			if t := pick(st); t.run != nil {
				if err := d.launch(group, t); err != nil {
					return false, err
				}
			}
		}
	}
	return false, nil
}

// launch runs a task at full speed or, while files are in use, alone and with a rest after it.
func (d *Daemon) launch(group *errgroup.Group, t task) error {
	d.pace.charge(t.bytes, d.opts.Rate)
	if time.Since(d.files.Activity().Last) > lull {
		group.Go(t.run)
		return nil
	}
	start := time.Now()
	err := t.run()
	d.pace.rest(time.Since(start))
	return err
}

// pace says when the next stripe may be begun.
type pace struct{ next time.Time }

// wait reports whether the next stripe may be begun before the deadline.
func (p *pace) wait(ctx context.Context, deadline time.Time) bool {
	if wait := min(time.Until(p.next), time.Until(deadline)); wait > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		}
	}
	return ctx.Err() == nil && time.Now().Before(deadline)
}

func (p *pace) charge(bytes, rate int64) {
	if rate > 0 {
		p.next = time.Now().Add(time.Duration(float64(bytes) / float64(rate) * float64(time.Second)))
	}
}

// rest leaves the disks to the foreground for three fifths of the time. A spin-up earns no long rest.
func (p *pace) rest(worked time.Duration) {
	if next := time.Now().Add(min(worked*3/2, slice)); next.After(p.next) {
		p.next = next
	}
}
