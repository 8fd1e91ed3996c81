// Package reclaim decides when space is won back: it has what was deleted freed, and chooses the stripes to compact.
package reclaim

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
)

const (
	// Every is how often Step should be called.
	Every       = 500 * time.Millisecond
	futileFor   = time.Second            // other programs may free space on the members
	stalledFor  = 24 * time.Hour         // long enough for an idle pool's disks to sleep
	tidyFor     = 100 * time.Millisecond // of deleting dead shards, before a refused change is tried again
	stepsPerTry = 16                     // batches freed before a refused change is tried again
)

// Files are what holds space.
type Files interface {
	blockstore.Owners
	// Free frees all that deleted files and snapshots still take, in steps.
	Free(context.Context, Pause) error
	// LastHeld returns when the latest of the deleted files that are still in use was deleted, or the zero time.
	LastHeld() time.Time
	// LastUsed returns when a user last read or wrote.
	LastUsed() time.Time
	// Regroup does a part of the work of putting files in order, and reports whether more is to follow soon.
	Regroup(context.Context) (busy bool, err error)
}

// A Pause follows each step of long work, and is told when that began. It may be nil.
type Pause func(began time.Time)

// GiveWay is the Pause that leaves the store to users for at least half of the time.
func GiveWay(began time.Time) { time.Sleep(min(time.Since(began), Every/10)) }

// Repeat runs step until it is done.
func Repeat(ctx context.Context, pause Pause, step func() (done bool, err error)) error {
	for ctx.Err() == nil {
		began := time.Now()
		if done, err := step(); done || err != nil {
			return err
		}
		if pause != nil {
			pause(began)
		}
	}
	return ctx.Err()
}

// A Reclaimer is safe for concurrent use. Its callers are in no transaction, but for Released.
type Reclaimer struct {
	Store  *blockstore.Store
	Files  Files
	Log    *slog.Logger
	Serial bool // no clock is used

	released atomic.Int64 // counts the times that users have freed anything
	stall    setback      // of Step
	tidied   atomic.Uint64

	mu      sync.Mutex                        // one round at a time
	skipped map[blockstore.StripeID]time.Time // until when
	full    [Replacing + 1]setback

	slight   []blockstore.StripeID
	noSlight setback
}

// A setback keeps work that was in vain from being repeated for a while, unless something was freed since it began.
type setback struct {
	released int64
	until    time.Time
}

func (r *Reclaimer) stands(s setback) bool {
	return !r.Serial && s.released == r.released.Load() && time.Now().Before(s.until)
}

// Released notes that a user has freed something.
func (r *Reclaimer) Released() { r.released.Add(1) }

// Now does at once what Step does over time.
func (r *Reclaimer) Now(ctx context.Context) error {
	r.mu.Lock()
	clear(r.skipped)
	r.mu.Unlock()
	if err := r.Files.Free(ctx, nil); err != nil {
		return err
	}
	if err := r.Store.TidyContext(ctx); err != nil {
		return err
	}
	_, err := r.compactWhile(r.Sound, func() (bool, error) { return r.lockedRound(ctx) })
	return err
}

// Step is the background work, for one goroutine. It touches no member unless there is something to free.
func (r *Reclaimer) Step(ctx context.Context) {
	r.Report("freeing deleted files and snapshots", r.Files.Free(ctx, GiveWay))
	if r.Store.Resting() {
		return
	}
	busy, err := r.Files.Regroup(ctx)
	r.Report("regrouping files", err)
	if busy {
		r.Released()
		return
	}
	defer r.tidied.Add(1)
	if r.stands(r.stall) {
		return
	}
	released := r.released.Load()
	stalled, err := r.compactWhile(r.timeToCompact, func() (bool, error) { return r.lockedRound(ctx) })
	r.Report("compaction", err)
	if stalled || full(err) {
		r.stall = setback{released, time.Now().Add(stalledFor)}
	}
}

// Tidied counts the calls of Step that have left nothing to do for now. In a serial run each call counts.
func (r *Reclaimer) Tidied() uint64 {
	if r.Serial {
		return r.tidied.Add(1)
	}
	return r.tidied.Load()
}

// Report logs a failure of background work, unless it is only that the pool is read-only or closing.
func (r *Reclaimer) Report(what string, err error) {
	if err != nil && !errors.Is(err, blockstore.ErrReadOnly) && !errors.Is(err, context.Canceled) {
		r.Log.Warn(what+" failed", "error", err)
	}
}

var errTidiedSome = errors.New("dead shards are left")

// tidySome is the store's Tidy, but does not hold up a writer until all the shards of a large deleted file have gone.
func (r *Reclaimer) tidySome() (done bool, err error) {
	if r.Serial {
		return true, r.Store.Tidy()
	}
	ctx, stop := context.WithTimeoutCause(context.Background(), tidyFor, errTidiedSome)
	defer stop()
	if err := r.Store.TidyContext(ctx); !errors.Is(err, errTidiedSome) {
		return true, err
	}
	return false, nil
}

// WithRoom runs a change, and if the pool is too full for it, wins back space until it fits or none is left.
func (r *Reclaimer) WithRoom(p Pressure, change func() error) error {
	if err := change(); !full(err) {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stands(r.full[p]) {
		return change()
	}
	released := r.released.Load()
	err := r.squeeze(p, change)
	if !full(err) || r.Serial {
		return err
	}
	if last := r.await(change); !full(last) {
		return last
	}
	if now := r.released.Load(); now != released { // what was freed meanwhile may share its stripes with live data
		released, err = now, r.squeeze(p, change)
		if !full(err) {
			return err
		}
	}
	r.full[p] = setback{released, time.Now().Add(futileFor)}
	return err
}

func (r *Reclaimer) squeeze(p Pressure, change func() error) (err error) {
	refused := func() bool {
		err = change()
		return full(err)
	}
	failed := r.settle()
	for done := false; !done && failed == nil; done, failed = r.freeSome() {
		if !refused() { // at first, whoever had the lock may have made room
			return err
		}
	}
	// A tail lies in the journal and in the room for two checkpoints, on every member. In shards it takes far less.
	if failed == nil && p == Replacing {
		failed = r.Store.Seal()
	}
	if failed == nil {
		_, failed = r.compactWhile(refused, func() (bool, error) { return r.round(context.Background(), p) })
	}
	// Work that failed in the end may still have made room.
	if failed != nil && refused() {
		return errors.Join(err, failed)
	}
	return err
}

var errShort = errors.New("the hard disks are short of room")

// settle wakes a pool that rests, as nothing is freed on its hard disks until then. In one that is awake,
// what is still on fast members goes first, or compaction would take the room that was promised to it.
func (r *Reclaimer) settle() (err error) {
	for more := r.Store.Resting() || r.Store.Status().Rest.Stripes > 0; more && err == nil; {
		more, err = r.Store.Settle(context.Background(), r.Files, errShort)
	}
	if !r.Store.Resting() {
		return nil // what is left on the fast members is reported by others
	}
	return err
}

// freeSome frees a part, so that a writer waits for the room that it needs and not for all of a long deletion.
func (r *Reclaimer) freeSome() (done bool, err error) {
	freed, err := someOf(r.Files.Free)
	tidied, failed := r.tidySome()
	return freed && tidied, errors.Join(err, failed)
}

// someOf does the first steps of long work.
func someOf(work func(context.Context, Pause) error) (done bool, err error) {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	steps := 0
	err = work(ctx, func(time.Time) {
		steps++
		if steps == stepsPerTry {
			stop()
		}
	})
	if errors.Is(err, context.Canceled) {
		return false, nil
	}
	return true, err
}
