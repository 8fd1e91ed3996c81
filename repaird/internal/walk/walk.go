// Package walk goes through the stripes in order and runs a task for each, at
// a pace that keeps to the owner's rate limit and gives way to files in use.
package walk

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"crfs/blockstore"
	"crfs/fs"
	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/view"
)

const (
	// batch is how many stripe records are fetched at once.
	batch = 256
	// idleAfter is how long the files must be unused before work stops giving way.
	idleAfter = 500 * time.Millisecond
)

// A Task is the work on one stripe. The zero Task means that there is none.
type Task struct {
	Bytes int64        // what it counts for against the rate limit
	Run   func() error // an error ends the walk
}

// A Walker is shared by all jobs, so that the rate limit holds for them together.
// Walk needs the daemon's turn; the other methods are safe for concurrent use.
type Walker struct {
	store *blockstore.Store
	files *fs.FS
	clock *clock.Clock
	view  func() *view.View

	wanted atomic.Int32 // the commands that wait for the turn
	rate   atomic.Int64
	paused atomic.Bool
	pace   pace
	demand demand
}

// New returns a Walker with no rate limit.
func New(store *blockstore.Store, files *fs.FS, c *clock.Clock, view func() *view.View) *Walker {
	return &Walker{store: store, files: files, clock: c, view: view}
}

// Overlap returns how many stripes to work on at once. With three, reading, coding and
// writing overlap. More, where memory allows, keep the other disks busy while one flushes.
func (w *Walker) Overlap() int {
	limits := w.store.Limits()
	return min(max(limits.BufferBytes/limits.StripeBytes/2, 3), 8)
}

// SetRate sets the most bytes a second that tasks do. With 0 there is no limit.
func (w *Walker) SetRate(rate int64) { w.rate.Store(rate) }

// SetPaused makes Walk begin no further task, or lets it again.
func (w *Walker) SetPaused(paused bool) { w.paused.Store(paused) }

// Paused returns what SetPaused set.
func (w *Walker) Paused() bool { return w.paused.Load() }

// Walk runs the tasks of the stripes after *after, up to parallel at once, for one slice of time.
// It reports whether it came to the end. All up to *after are done when it returns.
// A serial walk returns after one task.
func (w *Walker) Walk(ctx context.Context, after *blockstore.StripeID, parallel int, pick func(*blockstore.Stripe) Task) (finished bool, err error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	defer func() {
		if failure := group.Wait(); err == nil {
			err = failure
		}
	}()
	for s := w.newSlice(); s.goesOn() && ctx.Err() == nil; {
		stripes, err := w.store.Stripes(*after, batch)
		if err != nil || len(stripes) == 0 {
			return err == nil, err
		}
		for _, st := range stripes {
			w.pace.follow(w.rate.Load())
			if !s.goesOn() || !w.clock.Serial && !w.pace.wait(ctx, s.end) || w.Paused() {
				return false, nil
			}
			*after = st.ID
			if st.Fast { // settling alone deals with those
				continue
			}
			t := pick(st)
			if t.Run == nil {
				continue
			}
			if w.clock.Serial {
				return false, t.Run()
			}
			if err := w.launch(group, t, w.demand.update(time.Now(), w.files.Activity())); err != nil {
				return false, err
			}
		}
	}
	return false, nil
}

// Do runs a step of work that is no walk at the same pace, unless its time has not come by the end of a slice.
// The step returns the bytes that it counts for.
func (w *Walker) Do(ctx context.Context, step func() (int64, error)) error {
	w.pace.follow(w.rate.Load())
	if !w.clock.Serial && !w.pace.wait(ctx, time.Now().Add(sliceTime)) {
		return nil
	}
	start := time.Now()
	bytes, err := step()
	if !w.clock.Serial && bytes > 0 {
		w.pace.charge(bytes, w.rate.Load())
		if w.demand.update(time.Now(), w.files.Activity()) {
			w.pace.rest(time.Since(start))
		}
	}
	return err
}

// launch runs a task at full speed or, while users wait for the disks, alone and with a rest after it.
func (w *Walker) launch(group *errgroup.Group, t Task, giveWay bool) (err error) {
	w.pace.charge(t.Bytes, w.rate.Load())
	if !giveWay {
		// The newest goroutine runs first, so without the wait the disks would get the stripes out of order.
		begun := make(chan struct{})
		group.Go(func() error {
			close(begun)
			return t.Run()
		})
		<-begun
		return nil
	}
	worked := make(chan time.Duration)
	group.Go(func() error { // the group's limit holds for this task too, as earlier ones may still run
		start := time.Now()
		err = t.Run()
		worked <- time.Since(start)
		return nil
	})
	w.pace.rest(<-worked)
	return err
}
