package reclaim

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"crfs/blockstore"
)

const (
	awaitFor  = time.Minute // longer than a batch of repairs keeps its stripes
	lookEvery = 20 * time.Millisecond
	// heldFor is how long the kernel is given to let go of a deleted file. It says so apart from the deletion, and a write may overtake that.
	heldFor = time.Second
)

func full(err error) bool { return errors.Is(err, blockstore.ErrNoSpace) }

// heldUntil returns until when a file that was just deleted is waited for, or the zero time.
func (r *Reclaimer) heldUntil() time.Time {
	if until := r.Files.LastHeld().Add(heldFor); time.Now().Before(until) {
		return until
	}
	return time.Time{}
}

// await tries a change again for as long as room is on its way back, so that no refusal depends on who came first.
// Unless held is zero, it has deleted files freed at least once, and until then.
func (r *Reclaimer) await(held time.Time, change func() error) error {
	deadline := time.Now().Add(awaitFor)
	for unfreed := !held.IsZero(); ; {
		coming := unfreed || r.Store.Freeing() // asked first, as the room may come between the two
		if err := change(); !full(err) || !coming || time.Now().After(deadline) {
			return err
		}
		time.Sleep(lookEvery)
		early := time.Now().Before(held)
		done, err := r.freeSome()
		if err != nil {
			return change() // which says why the pool takes nothing
		}
		unfreed = early || !done
	}
}

// OnceFreed is WithRoom for a question that counts what compaction would win, so it waits only for what was deleted.
func (r *Reclaimer) OnceFreed(fits func() error) error {
	if err := fits(); !full(err) || r.Serial {
		return err
	}
	return r.await(cmp.Or(r.heldUntil(), time.Now()), fits)
}

// WithinQuota runs a change, and while a quota refuses it has free give back what deleted and shortened files still count for.
func (r *Reclaimer) WithinQuota(free func(context.Context, Pause) error, change func() error) error {
	err := change()
	if !errors.Is(err, syscall.EDQUOT) || r.Serial {
		return err
	}
	for held := r.heldUntil(); ; {
		early := time.Now().Before(held)
		done, failed := someOf(free)
		// If freeing has failed, the change says why the pool takes nothing.
		if err := change(); !errors.Is(err, syscall.EDQUOT) || failed != nil || done && !early {
			return err
		}
		if done {
			time.Sleep(lookEvery)
		}
	}
}
