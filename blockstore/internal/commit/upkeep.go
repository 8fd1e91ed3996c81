package commit

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/reader"
	"crfs/internal/placement"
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
	*Committer
	reader  *reader.Reader
	changes atomic.Uint64 // counts what users have changed

	quit      chan struct{}
	group     sync.WaitGroup
	once      sync.Once
	sweeping  sync.Mutex
	reserving sync.Mutex
}

// NewUpkeep returns the background work, not yet started.
func NewUpkeep(c *Committer, r *reader.Reader) *Upkeep {
	return &Upkeep{Committer: c, reader: r, quit: make(chan struct{})}
}

func (u *Upkeep) serial() bool { return u.core.Members.Run.Serial() }

// Start runs the goroutines, unless the run is serial.
func (u *Upkeep) Start() {
	if u.serial() {
		return
	}
	sweepAll := func() { _ = u.sweep(context.Background()) } // only its context can fail it
	steps := []func(){u.committer(), u.flusher(), u.checkpointer(), sweepAll, u.keepReserves, u.tendCache}
	var nudges []<-chan struct{}
	for range steps {
		nudges = append(nudges, u.core.Nudges())
	}
	for i, step := range steps {
		u.group.Go(func() {
			ticker := time.NewTicker(tick)
			defer ticker.Stop()
			for {
				select {
				case <-u.quit:
					return
				case <-nudges[i]:
				case <-ticker.C:
				}
				step()
			}
		})
	}
}

// Changed notes a change by a user, after whose last a commit comes soon.
func (u *Upkeep) Changed() { u.changes.Add(1) }

// Change runs fn under the index lock. While that fails with ErrBusy, it waits for background work and runs fn again.
func (u *Upkeep) Change(fn func(*core.State) error) error {
	for waited := false; ; waited = true {
		err := u.core.Try(func(s *core.State) error {
			err := fn(s)
			switch busy := errors.Is(err, errs.ErrBusy); {
			case busy && waited && errors.Is(s.Gate.CommitErr, errs.ErrNoSpace):
				return s.Gate.CommitErr
			case busy && !u.serial():
				u.core.Nudge()
				s.Wait()
			case s.Index.Filling():
				u.core.Nudge()
			}
			return err
		})
		if !errors.Is(err, errs.ErrBusy) {
			return err
		}
		if u.serial() {
			if err := u.Now(context.Background()); err != nil && !errors.Is(err, errs.ErrNoSpace) {
				return err
			}
		}
	}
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
		u.core.Members.Log.Error(what+" failed", "error", err)
	}
}

func canCommit(s *core.State) bool { return s.Index.Err() == nil && s.Quorum.Lost() == nil }

func (u *Upkeep) committer() func() {
	var waiting, quiet age
	var seenSeq, seenChanges, savedChanges uint64
	var failing bool
	due := func(s *core.State) bool {
		s.Wake() // whoever waits may have a reason to give up by now
		if s.Journal.Started() {
			u.saveHealth(s, false)
		}
		if seq := s.Journal.Head().Seq; seq != seenSeq {
			seenSeq, waiting = seq, age{}
		}
		changes, unsaved := u.changes.Load(), u.unsaved(s)
		if changes != seenChanges {
			seenChanges, quiet = changes, age{}
		}
		if !unsaved {
			savedChanges = changes
		}
		ended := quiet.past(changes != savedChanges, quietAfter)
		return (waiting.past(unsaved, commitAfter) || ended || s.Gate.CommitDue() || u.writer.Stuck()) && canCommit(s)
	}
	return func() {
		u.RecordDamage()
		if !core.Get(u.core, due) {
			return
		}
		err := u.Commit()
		if !failing {
			u.report("a commit", err)
		}
		savedChanges, failing = seenChanges, err != nil
	}
}

func (u *Upkeep) flusher() func() {
	var dirty, failing age
	var failed bool
	due := func(s *core.State) bool {
		failed = s.Gate.IndexErr != nil
		full := dirty.past(s.Index.Dirty(), flushAfter) || s.Index.Filling()
		return (full && !failed || failing.past(failed, time.Second)) && canCommit(s)
	}
	return func() {
		if !core.Get(u.core, due) {
			return
		}
		dirty, failing = age{}, age{}
		if err := u.Flush(); !failed {
			u.report("saving the index", err)
		}
	}
}

func (u *Upkeep) checkpointer() func() {
	var quiet age
	var seen uint64
	var retry time.Time
	var failures int
	due := func(s *core.State) bool {
		seq := s.Journal.Head().Seq
		idle := quiet.past(seq == seen && !u.unsaved(s), idleAfter)
		seen = seq
		if idle {
			u.writer.Rest()
		}
		return s.Gate.CheckpointDue(idle) && (s.Gate.CheckpointErr == nil || s.Gate.CheckpointAwaited() || time.Now().After(retry))
	}
	return func() {
		if !core.Get(u.core, due) {
			return
		}
		err := u.Checkpoint()
		if err == nil {
			failures = 0
			return
		}
		// One that keeps failing must let the disks sleep.
		retry = time.Now().Add(retryAfter << min(failures, 8))
		failures++
		u.report("a checkpoint", err)
	}
}

// keepReserves has each member hold what a full pool needs to go on.
func (u *Upkeep) keepReserves() {
	u.reserving.Lock()
	defer u.reserving.Unlock()
	var target member.Target
	var keepers []*member.Conn
	u.core.Do(func(s *core.State) {
		if s.Gate.Refusal() == nil {
			target, keepers = s.Gate.Reserve(), s.Quorum.Keepers()
		}
	})
	u.core.Members.Each(keepers, func(conn *member.Conn) (err error) {
		for more := true; more && !u.stopped(); {
			more, err = conn.Disk().Reserve(target)
			if more {
				u.core.Members.Touch()
			}
		}
		return err
	})
}

// tendCache keeps the read cache on the first fast member.
func (u *Upkeep) tendCache() {
	var home *member.Conn
	var limit int64
	u.core.Do(func(s *core.State) {
		if leaders := s.Quorum.Leaders(); len(leaders) > 0 && s.Gate.Refusal() == nil {
			home, limit = leaders[0], placement.CacheRoom(s.Gate.FastRoom(leaders[0]), s.Ledger.Held(leaders[0].ID()))
		}
	})
	if u.core.Cache.Tend(home, limit) {
		u.core.Members.Touch()
	}
}

// Now does at once what is otherwise done in the background.
func (u *Upkeep) Now(ctx context.Context) error {
	u.RecordDamage()
	save := u.Commit
	err := u.core.Try(func(s *core.State) error {
		if s.Index.Filling() || u.serial() {
			save = u.Flush
		}
		return s.Quorum.Lost()
	})
	if err != nil {
		return err
	}
	err = save()
	unswept := u.sweep(ctx)
	if err == nil && core.Get(u.core, func(s *core.State) bool { return s.Gate.CheckpointDue(false) }) {
		err = u.Checkpoint()
		if errors.Is(err, errs.ErrNoSpace) {
			err = nil // the journal goes on, so that deleting can make room
		}
		unswept = u.sweep(ctx)
	}
	u.core.Members.Probe()
	u.keepReserves()
	u.tendCache()
	return cmp.Or(err, unswept)
}

// Stop ends the goroutines.
func (u *Upkeep) Stop() {
	u.once.Do(func() { close(u.quit) })
	u.group.Wait()
}

// Finish makes everything durable, after Stop, and closes the journal's files.
func (u *Upkeep) Finish() error {
	if err := u.CommitAs(SealAll); err != nil {
		return err
	}
	// All is durable now: what follows only saves the next mount some work.
	if err := u.Flush(); err != nil {
		u.core.Members.Log.Warn("the index was not saved; the next mount will bring it up to date", "error", err)
	}
	for deadline := time.Now().Add(lastSweep); u.sweepBatch() && (u.serial() || time.Now().Before(deadline)); {
	}
	return u.Hold(func(h Held) error {
		h.CloseSegment()
		return nil
	})
}
