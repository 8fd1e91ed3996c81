package blockstore

import (
	"errors"
	"sync"
	"time"
)

const (
	tick        = 250 * time.Millisecond
	commitAfter = 2500 * time.Millisecond // leaves as long again for the commit itself
	flushAfter  = 30 * time.Second
	idleAfter   = 3 * time.Second
)

// workers are the store's goroutines. Each has one job, so that a slow flush
// or checkpoint never delays a commit. None touches a member while nothing changes.
type workers struct {
	quit   chan struct{}
	nudges []chan struct{}
	group  sync.WaitGroup
	once   sync.Once
}

func (w *workers) nudge() {
	for _, c := range w.nudges {
		signal(c)
	}
}

func (w *workers) stop() {
	w.once.Do(func() { close(w.quit) })
	w.group.Wait()
}

func (s *Store) startWorkers() {
	w := &s.workers
	w.quit = make(chan struct{})
	if s.opts.Serial != nil {
		return
	}
	for _, step := range []func(){s.committer(), s.flusher(), s.checkpointer(), s.sweep} {
		nudge := make(chan struct{}, 1)
		w.nudges = append(w.nudges, nudge)
		w.group.Go(func() {
			ticker := time.NewTicker(tick)
			defer ticker.Stop()
			for {
				select {
				case <-w.quit:
					return
				case <-nudge:
				case <-ticker.C:
				}
				step()
			}
		})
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
func (s *Store) report(what string, err error) {
	if err != nil && !errors.Is(err, ErrReadOnly) && !errors.Is(err, errClosed) {
		s.log.Error(what+" failed", "error", err)
	}
}

func (s *Store) committer() func() {
	var waiting age
	var seen uint64
	return func() {
		s.recordDamage()
		s.mu.Lock()
		// Whoever waits may have a reason to give up by now.
		s.wake.Broadcast()
		if s.journal.epoch != 0 {
			s.saveHealth(false)
		}
		if seq := s.journal.head().seq; seq != seen {
			seen, waiting = seq, age{}
		}
		due := waiting.past(s.unsaved(), commitAfter) || s.index.Pending() > maxPending/2 || len(s.trash) > maxTrash/2 || len(s.lanes.stuck) > 0
		due = due && s.index.Err() == nil && s.quorumLost() == nil
		s.mu.Unlock()
		if due {
			s.report("a commit", s.Commit())
		}
	}
}

func (s *Store) flusher() func() {
	var dirty, failing age
	return func() {
		s.mu.Lock()
		failed := s.indexErr != nil
		due := dirty.past(s.index.Dirty(), flushAfter) || s.index.Filling()
		due = (due && !failed || failing.past(failed, time.Second)) && s.index.Err() == nil && s.quorumLost() == nil
		s.mu.Unlock()
		if !due {
			return
		}
		dirty, failing = age{}, age{}
		if _, err := s.flush(plainCommit, false); !failed {
			s.report("saving the index", err)
		}
	}
}

func (s *Store) checkpointer() func() {
	var quiet age
	var seen uint64
	var retry time.Time
	return func() {
		s.mu.Lock()
		seq := s.journal.head().seq
		idle := quiet.past(seq == seen && !s.unsaved(), idleAfter)
		due := s.checkpointDue(idle) && time.Now().After(retry)
		s.mu.Unlock()
		if seen = seq; idle {
			s.lanes.slabs.drop()
		}
		if !due {
			return
		}
		if err := s.Checkpoint(); err != nil {
			retry = time.Now().Add(10 * time.Second)
			s.report("a checkpoint", err)
		}
	}
}

// awaitTidy lets go of the lock until background work may have made room.
func (s *Store) awaitTidy() error {
	if s.opts.Serial == nil {
		s.workers.nudge()
		s.wake.Wait()
		return nil
	}
	s.mu.Unlock()
	defer s.mu.Lock()
	return s.Tidy()
}

// Tidy does now what is otherwise done in the background: it commits, writes a
// checkpoint if one is due, deletes dead shards and measures the free space.
func (s *Store) Tidy() error {
	s.recordDamage()
	s.mu.Lock()
	refusal, flush := s.quorumLost(), s.index.Filling() || s.opts.Serial != nil
	s.mu.Unlock()
	if refusal != nil {
		return refusal
	}
	var err error
	if flush {
		_, err = s.flush(plainCommit, false)
	} else {
		err = s.Commit()
	}
	s.sweep()
	s.mu.Lock()
	due := s.checkpointDue(false)
	s.mu.Unlock()
	if due && err == nil {
		err = s.Checkpoint()
	}
	s.Probe()
	return err
}
