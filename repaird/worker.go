package repaird

import (
	"context"

	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/view"
)

// A step does a bounded piece of one kind of work, if there is any. One that
// has failed must wait before it is busy again, so that it starves no other.
type step func(context.Context, *view.View) (busy bool, err error)

// A worker lets one goroutine at a time change the pool: that one has the turn.
type worker struct {
	*shared
	turn chan struct{} // a lock whose wait can be cancelled
	wake clock.Signal  // raised when there may be new work
}

func newWorker(s *shared, wake clock.Signal) *worker {
	return &worker{shared: s, turn: make(chan struct{}, 1), wake: wake}
}

func (w *worker) takeTurn(ctx context.Context) error {
	select {
	case w.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (w *worker) endTurn() { <-w.turn }

// withTurn runs change, and then has the worker look for work.
func (w *worker) withTurn(ctx context.Context, change func() error) error {
	defer w.walker.Wanted()()
	if err := w.takeTurn(ctx); err != nil {
		return err
	}
	defer w.endTurn()
	defer w.wake.Raise()
	return change()
}

// run works until ctx ends, and sleeps while there is nothing to do.
func (w *worker) run(ctx context.Context, steps []step) {
	for ctx.Err() == nil {
		if busy, _ := w.work(ctx, steps); !busy { // each step logs its own failure
			select {
			case <-ctx.Done():
			case <-w.wake:
			}
		}
	}
}

// work takes one turn, for the first step that has anything to do.
func (w *worker) work(ctx context.Context, steps []step) (busy bool, err error) {
	if err := w.takeTurn(ctx); err != nil {
		return false, err
	}
	defer w.endTurn()
	v := w.view()
	for i := 0; i < len(steps) && !busy && err == nil; i++ {
		busy, err = steps[i](ctx, v)
	}
	w.saveNotes(v)
	return busy, err
}

func (w *worker) saveNotes(v *view.View) {
	if err := w.book.Save(); err != nil && v.ReadOnly == nil {
		w.log.Warn("the state of repair was not saved", "error", err)
	}
}
