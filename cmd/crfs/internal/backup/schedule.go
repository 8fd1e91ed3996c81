package backup

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"crfs/cmd/crfs/internal/config"
	"crfs/internal/alert"
	"crfs/internal/crypt"
)

const (
	lookEvery = time.Second
	// firstWait leaves the first run to an owner who has just added a backup.
	firstWait = 10 * time.Minute
	// A try that came to nothing is made again after leastRetry, and then after twice as long each time.
	leastRetry = 5 * time.Minute
	mostRetry  = 6 * time.Hour
	// remindEvery is how often the owner hears of a backup that stays stale.
	remindEvery = 7 * 24 * time.Hour
)

// A plan is what a mounted pool knows of when to run a backup.
type plan struct {
	disks   []sight // nil unless the pool is mounted
	arrived moment  // when one of them last came, if no run has been tried since
	untold  bool    // the owner has not heard of a run since then
	tried   moment
	misses  int // tries in a row that came to nothing
	whole   int // runs that have succeeded
	started bool

	staleTold moment
}

func (p *plan) away() bool {
	return p.disks != nil && !slices.ContainsFunc(p.disks, func(s sight) bool { return s.here || !s.known })
}

// wait returns how long it is until the schedule wants a run.
func (p *plan) wait(r record, every time.Duration, at moment) time.Duration {
	wait := every - r.age(at)
	if r.Ran.IsZero() {
		wait = min(every, firstWait) - r.age(at)
	}
	if r.Unfinished || at.Wall.Before(r.Ran.Wall) && at.measured(r.Ran) == 0 { // its age is then unknown
		wait = 0
	}
	if p.misses > 0 {
		wait = min(leastRetry<<min(p.misses-1, 10), mostRetry, every) - at.since(p.tried)
	}
	return max(wait, 0)
}

// due gives the rest of a backup's disks as long as diskWait to follow the first.
func (p *plan) due(r record, c config.Backup, diskWait time.Duration, at moment) bool {
	switch {
	case c.Every == 0 || !slices.ContainsFunc(p.disks, func(s sight) bool { return s.here }):
		return false
	case p.arrived.IsZero():
		return p.wait(r, c.Every, at) == 0
	}
	return at.since(p.arrived) >= diskWait || !slices.ContainsFunc(p.disks, func(s sight) bool { return !s.here })
}

func (s *Set) noteTry(b *backup, whole bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b.plan.tried, b.plan.arrived = now(), moment{}
	b.plan.misses++
	if whole {
		b.plan.misses = 0
		b.plan.whole++
	}
}

// Keep runs the backups when they are due or have just been mounted, and tells of stale ones, until ctx ends.
// It starts no run while held reports true.
func (s *Set) Keep(ctx context.Context, held func() bool) {
	var runs sync.WaitGroup
	defer runs.Wait()
	for tick := time.Tick(lookEvery); ; {
		for _, b := range s.list() {
			s.look(b)
			s.remind(b)
			if s.start(b, held) {
				runs.Go(func() { s.runUnattended(ctx, b) })
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}

func (s *Set) start(b *backup, held func() bool) bool {
	c := s.Config()
	s.mu.Lock()
	due := !b.plan.started && b.doing == "" && b.plan.due(b.record, c.Backup(b.Name), c.DiskWait, now())
	s.mu.Unlock()
	if !due || held() {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	b.plan.started = true
	return true
}

func (s *Set) runUnattended(ctx context.Context, b *backup) {
	s.run(ctx, b, true)
	s.mu.Lock()
	defer s.mu.Unlock()
	b.plan.started = false
}

func (s *Set) remind(b *backup) {
	c, at := s.Config(), now()
	s.mu.Lock()
	news := b.stale(c.Backup(b.Name), at) && b.doing == "" && (b.plan.staleTold.IsZero() || at.since(b.plan.staleTold) >= remindEvery)
	if news {
		b.plan.staleTold = at
	}
	status := b.status(c.Backup(b.Name), crypt.List{}, at)
	s.mu.Unlock()
	if news {
		s.tell(alert.BackupStale, fmt.Sprintf("The backup %s is stale: it %s.", status.Name, status.AgeText()), nil)
	}
}
