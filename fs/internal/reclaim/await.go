package reclaim

import (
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

// heldUntil returns until when a file that was just deleted is waited for.
func (r *Reclaimer) heldUntil() time.Time { return r.Files.LastHeld().Add(heldFor) }

// await tries a refused change again for as long as room is on its way back, so that no refusal depends on who came first.
// Its last try follows a measuring of the members that began after all that room had come.
func (r *Reclaimer) await(change func() error) error {
	for held, deadline := r.heldUntil(), time.Now().Add(awaitFor); ; time.Sleep(lookEvery) {
		coming := time.Now().Before(held) || r.Store.Freeing()
		done, failed := r.freeSome()
		err := change() // if freeing has failed, this says why the pool takes nothing
		if !full(err) || failed != nil || time.Now().After(deadline) || done && !coming && !r.Store.Freeing() {
			return err
		}
	}
}

// OnceFreed is WithRoom for a question that counts what compaction would win, so it waits only for what was deleted.
func (r *Reclaimer) OnceFreed(fits func() error) error {
	if err := fits(); !full(err) || r.Serial {
		return err
	}
	return r.await(fits)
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
