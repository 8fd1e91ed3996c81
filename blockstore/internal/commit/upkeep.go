package commit

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/task"
)

const (
	tick        = 250 * time.Millisecond
	quietAfter  = 400 * time.Millisecond  // without a change, writing has ended
	commitAfter = 2500 * time.Millisecond // leaves as long again for the commit itself
	flushAfter  = 30 * time.Second
	idleAfter   = 3 * time.Second
	retryAfter  = 10 * time.Second
	// lastSweep is how long closing goes on deleting. The next start finds what is left.
	lastSweep = 500 * time.Millisecond
)

// Upkeep is the store's background work. Each goroutine has one job, so that a slow
// flush or checkpoint never delays a commit. None touches a member while nothing changes.
type Upkeep struct {
	commits     *Committer
	checkpoints *Checkpointer
	changes     atomic.Uint64 // counts what users have changed

	quit      chan struct{}
	nudges    []chan struct{}
	group     sync.WaitGroup
	once      sync.Once
	reserving sync.Mutex
}

// NewUpkeep returns the background work, not yet started.
func NewUpkeep(k *Checkpointer) *Upkeep {
	u := &Upkeep{commits: k.Committer, checkpoints: k, quit: make(chan struct{})}
	for range 5 {
		u.nudges = append(u.nudges, make(chan struct{}, 1))
	}
	return u
}

// Start runs the goroutines, unless the run is serial.
func (u *Upkeep) Start() {
	if u.commits.Members.Run.Serial() {
		return
	}
	for i, step := range []func(){u.committer(), u.flusher(), u.checkpointer(), u.sweepAll, u.keepReserves} {
		u.group.Go(func() {
			ticker := time.NewTicker(tick)
			defer ticker.Stop()
			for {
				select {
				case <-u.quit:
					return
				case <-u.nudges[i]:
				case <-ticker.C:
				}
				step()
			}
		})
	}
}

// Nudge has each goroutine look for work now. It needs no lock.
func (u *Upkeep) Nudge() {
	for _, c := range u.nudges {
		task.Signal(c)
	}
}

// Changed notes a change by a user, after whose last a commit comes soon. It needs no lock.
func (u *Upkeep) Changed() { u.changes.Add(1) }

// Await lets go of the index lock, which the caller holds, until background work may have made room.
func (u *Upkeep) Await() error {
	c := u.commits
	if !c.Members.Run.Serial() {
		u.Nudge()
		c.Lock.Wait()
		return nil
	}
	c.Lock.L.Unlock()
	defer c.Lock.L.Lock()
	return u.Now(context.Background())
}

func (u *Upkeep) stopped() bool {
	select {
	case <-u.quit:
		return true
	default:
		return false
	}
}

// An age is how long a condition has held, as seen from ticks.
type age struct{ since time.Time }

func (a *age) past(holds bool, limit time.Duration) bool {
	if !holds {
		a.since = time.Time{}
	} else if a.since.IsZero() {
		a.since = time.Now()
	}
	return holds && time.Since(a.since) >= limit
}

// report logs a background failure, unless it is only that the pool is read-only, which status tells.
func (u *Upkeep) report(what string, err error) {
	if err != nil && !errors.Is(err, errs.ErrReadOnly) && !errors.Is(err, errs.ErrClosed) {
		u.commits.Members.Log.Error(what+" failed", "error", err)
	}
}

func (u *Upkeep) committer() func() {
	var waiting, quiet age
	var seenSeq, seenChanges, savedChanges uint64
	var failure error
	c := u.commits
	return func() {
		c.Ledger.RecordDamage()
		c.Lock.L.Lock()
		// Whoever waits may have a reason to give up by now.
		c.Lock.Broadcast()
		if c.Journal.Started() {
			c.saveHealth(false)
		}
		if seq := c.Journal.Head().Seq; seq != seenSeq {
			seenSeq, waiting = seq, age{}
		}
		changes, unsaved := u.changes.Load(), c.unsaved()
		if changes != seenChanges {
			seenChanges, quiet = changes, age{}
		}
		if !unsaved {
			savedChanges = changes
		}
		ended := quiet.past(changes != savedChanges, quietAfter)
		due := waiting.past(unsaved, commitAfter) || ended || c.Gate.CommitDue() || c.Writer.Stuck()
		due = due && c.Index.Err() == nil && c.Journal.QuorumLost() == nil
		c.Lock.L.Unlock()
		if !due {
			return
		}
		err := c.Commit()
		if savedChanges = changes; failure == nil || err == nil || err.Error() != failure.Error() {
			u.report("a commit", err)
		}
		failure = err
	}
}

func (u *Upkeep) flusher() func() {
	var dirty, failing age
	c := u.commits
	return func() {
		c.Lock.L.Lock()
		failed := c.Gate.IndexErr() != nil
		due := dirty.past(c.Index.Dirty(), flushAfter) || c.Index.Filling()
		due = (due && !failed || failing.past(failed, time.Second)) && c.Index.Err() == nil && c.Journal.QuorumLost() == nil
		c.Lock.L.Unlock()
		if !due {
			return
		}
		dirty, failing = age{}, age{}
		if err := c.Flush(); !failed {
			u.report("saving the index", err)
		}
	}
}

func (u *Upkeep) checkpointer() func() {
	var quiet age
	var seen uint64
	var retry time.Time
	c, failures := u.commits, 0
	return func() {
		c.Lock.L.Lock()
		seq := c.Journal.Head().Seq
		idle := quiet.past(seq == seen && !c.unsaved(), idleAfter)
		due := c.Gate.CheckpointDue(idle) && (!c.Gate.CheckpointFailed() || time.Now().After(retry))
		c.Lock.L.Unlock()
		if seen = seq; idle {
			c.Writer.Rest()
		}
		if !due {
			return
		}
		err := u.checkpoints.Write()
		if failures++; err == nil {
			failures = 0
			return
		}
		// One that keeps failing must let the disks sleep.
		retry = time.Now().Add(retryAfter << min(failures-1, 8))
		u.report("a checkpoint", err)
	}
}

func (u *Upkeep) sweepAll() { _ = u.sweep(context.Background()) } // only its context can fail it

// sweep deletes at least one batch of dead shards. A large file's take minutes, so when ctx ends the rest are left to the background.
func (u *Upkeep) sweep(ctx context.Context) error {
	for !u.stopped() && u.commits.Ledger.Sweep() {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}

// keepReserves has each member hold what a full pool needs to go on.
func (u *Upkeep) keepReserves() {
	u.reserving.Lock()
	defer u.reserving.Unlock()
	c := u.commits
	c.Lock.L.Lock()
	refusal, target, conns := c.Gate.Refusal(), c.Gate.Reserve(), c.Journal.Keepers()
	c.Lock.L.Unlock()
	if refusal != nil {
		return
	}
	c.Members.Each(conns, func(conn *member.Conn) (err error) {
		for more := true; more && !u.stopped(); {
			if more, err = conn.KeepReserve(target); more {
				c.Members.Touch()
			}
		}
		return err
	})
}

// Empty commits, and deletes the shards that this leaves dead.
func (u *Upkeep) Empty(ctx context.Context) error {
	return cmp.Or(u.commits.Commit(), u.sweep(ctx))
}

// Now does at once what is otherwise done in the background.
func (u *Upkeep) Now(ctx context.Context) error {
	c := u.commits
	c.Ledger.RecordDamage()
	c.Lock.L.Lock()
	err, flush := c.Journal.QuorumLost(), c.Index.Filling() || c.Members.Run.Serial()
	c.Lock.L.Unlock()
	if err != nil {
		return err
	}
	if flush {
		err = c.Flush()
	} else {
		err = c.Commit()
	}
	unswept := u.sweep(ctx)
	c.Lock.L.Lock()
	due := c.Gate.CheckpointDue(false)
	c.Lock.L.Unlock()
	if due && err == nil {
		// Without room for a checkpoint the journal goes on, so that deleting can make some.
		if err = u.checkpoints.Write(); errors.Is(err, errs.ErrNoSpace) {
			err = nil
		}
		unswept = u.sweep(ctx)
	}
	c.Members.Probe()
	u.keepReserves()
	return cmp.Or(err, unswept)
}

// Stop ends the goroutines.
func (u *Upkeep) Stop() {
	u.once.Do(func() { close(u.quit) })
	u.group.Wait()
}

// Finish makes everything durable, after Stop, and closes the journal's files.
func (u *Upkeep) Finish() error {
	c := u.commits
	err := c.CommitAs(SealAll)
	if err != nil {
		return err
	}
	// All is durable now: what follows only saves the next mount some work.
	if err := c.Flush(); err != nil {
		c.Members.Log.Warn("the index was not saved; the next mount will bring it up to date", "error", err)
	}
	for deadline := time.Now().Add(lastSweep); c.Ledger.Sweep() && (c.Members.Run.Serial() || time.Now().Before(deadline)); {
	}
	c.Copies.Lock()
	defer c.Copies.Unlock()
	journal.Scrubber{Lock: c.Lock.L, Journal: c.Journal}.CloseSegment()
	return nil
}
