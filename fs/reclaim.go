package fs

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
)

const (
	workEvery   = 500 * time.Millisecond
	idleAfter   = time.Second      // without a read or write
	futileFor   = time.Second      // other programs may free space on the members
	skipFor     = 10 * time.Minute // a stripe that could not be compacted
	maxSkipped  = 1024
	pressedStep = 4 // stripes that a waiting writer compacts before it tries again
)

// A reclaimer is the state of compaction.
type reclaimer struct {
	released atomic.Int64 // counts the times that anything was freed

	mu      sync.Mutex                        // one stripe is moved at a time
	skipped map[blockstore.StripeID]time.Time // until when
	// The last vain search for room is not repeated until something is freed, or for a while.
	futile struct {
		released int64
		until    time.Time
	}
}

// Reclaim does now what is otherwise done in the background: it frees orphans,
// compacts wasteful stripes unless the pool is degraded, and deletes dead ones.
func (f *FS) Reclaim(ctx context.Context) error {
	err := f.reapAll(ctx)
	if err == nil {
		err = f.store.Tidy()
	}
	if err == nil {
		err = f.compactWhile(ctx, f.sound)
	}
	if err == nil {
		err = f.store.Tidy()
	}
	return withErrno(err)
}

// sound reports that stripes written now would have all their shards, and that no repair needs the disks.
func (f *FS) sound() bool {
	status := f.store.Status()
	for _, d := range status.Disks {
		if d.State != blockstore.Online {
			return false
		}
	}
	return status.ReadOnly == nil && status.Degraded == 0
}

// work is the background goroutine. It touches no member unless there is something to free.
func (f *FS) work(ctx context.Context) {
	ticker := time.NewTicker(workEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		limits := f.store.Limits()
		err := f.view(func(txn) error {
			f.streams.resize(limits)
			return nil
		})
		if err != nil {
			continue // the store reports its own failure
		}
		f.report("freeing deleted files", f.reapAll(ctx))
		f.report("compaction", f.compactWhile(ctx, f.timeToCompact))
	}
}

func (f *FS) report(what string, err error) {
	if err != nil && !errors.Is(err, blockstore.ErrReadOnly) && !errors.Is(err, context.Canceled) {
		f.opts.Log.Warn(what+" failed", "error", err)
	}
}

// timeToCompact lets users come first, until the members hold more waste than data.
func (f *FS) timeToCompact() bool {
	if len(f.store.Wasteful(false, 1)) == 0 || !f.sound() {
		return false
	}
	if time.Since(f.Activity().Last) >= idleAfter {
		return true
	}
	status := f.store.Status()
	var held int64
	for _, g := range status.Groups {
		held += g.ShardBytes * int64(g.Code.Sources()) / int64(g.Code.Alpha())
	}
	return held > 2*status.Used+int64(pressedStep*f.store.Limits().StripeBytes)
}

func (f *FS) compactWhile(ctx context.Context, allowed func() bool) (err error) {
	for more := true; more && err == nil && allowed(); {
		f.reclaimer.mu.Lock()
		more, err = f.compactOne(ctx, false)
		f.reclaimer.mu.Unlock()
	}
	return err
}

// compactOne empties or sets aside the most wasteful stripe, and reports whether there was one.
func (f *FS) compactOne(ctx context.Context, pressed bool) (found bool, err error) {
	r := &f.reclaimer
	for id, until := range r.skipped {
		if !f.opts.Serial && time.Now().After(until) {
			delete(r.skipped, id)
		}
	}
	if len(r.skipped) >= maxSkipped {
		return false, nil
	}
	for _, id := range f.store.Wasteful(pressed, len(r.skipped)+1) {
		if _, skip := r.skipped[id]; !skip {
			return true, f.compact(ctx, id)
		}
	}
	return false, nil
}

func (f *FS) compact(ctx context.Context, id blockstore.StripeID) error {
	err := f.relocateTidily(ctx, id)
	if err == nil || ctx.Err() != nil || errors.Is(err, blockstore.ErrReadOnly) || errors.Is(err, blockstore.ErrNoSpace) {
		return err
	}
	f.opts.Log.Warn("a stripe cannot be compacted for now", "error", err)
	r := &f.reclaimer
	if r.skipped == nil {
		r.skipped = map[blockstore.StripeID]time.Time{}
	}
	if r.skipped[id] = (time.Time{}); !f.opts.Serial {
		r.skipped[id] = time.Now().Add(skipFor)
	}
	return nil
}

// relocateTidily has the stripes that were emptied before deleted, if they are what fills the reserve.
func (f *FS) relocateTidily(ctx context.Context, id blockstore.StripeID) error {
	err := f.relocate(ctx, id)
	if !errors.Is(err, blockstore.ErrNoSpace) {
		return err
	}
	if err := f.store.Tidy(); err != nil {
		return err
	}
	return f.relocate(ctx, id)
}

// withRoom runs a change, and if the pool is too full for it, wins back space until it fits or none is left.
func (f *FS) withRoom(change func() error) error {
	err := change()
	if !errors.Is(err, blockstore.ErrNoSpace) {
		return withErrno(err)
	}
	r := &f.reclaimer
	r.mu.Lock()
	defer r.mu.Unlock()
	if !f.opts.Serial && r.futile.released == r.released.Load() && time.Now().Before(r.futile.until) {
		return withErrno(change())
	}
	if err = f.squeeze(change); errors.Is(err, blockstore.ErrNoSpace) && !f.opts.Serial {
		r.futile.released, r.futile.until = r.released.Load(), time.Now().Add(futileFor)
	}
	return withErrno(err)
}

func (f *FS) squeeze(change func() error) error {
	ctx := context.Background()
	err := change() // whoever had the lock may have made room
	if !errors.Is(err, blockstore.ErrNoSpace) {
		return err
	}
	if err := f.reapAll(ctx); err != nil {
		return err
	}
	for {
		if err := f.store.Tidy(); err != nil {
			return err
		}
		if err = change(); !errors.Is(err, blockstore.ErrNoSpace) {
			return err
		}
		for i := range pressedStep {
			found, failed := f.compactOne(ctx, true)
			if i == 0 && (failed != nil || !found) {
				return errors.Join(err, failed)
			}
		}
	}
}
