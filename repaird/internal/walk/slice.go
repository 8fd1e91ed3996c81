package walk

import (
	"slices"
	"time"

	"crfs/repaird/internal/view"
)

const (
	// sliceTime is how soon more urgent work gets the turn.
	sliceTime = 4 * time.Second
	// renewals bounds the work whose progress a crash takes back.
	renewals = 7
)

// A slice is the time of one call of Walk. The disks run dry at its end, so it is renewed while nothing else can be due.
type slice struct {
	walker   *Walker
	begun    *view.View
	end      time.Time
	renewals int
}

func (w *Walker) newSlice() *slice {
	return &slice{walker: w, begun: w.view(), end: w.clock.Now().Add(sliceTime), renewals: renewals}
}

// Wanted keeps slices short until done is called, for a command that waits for the turn.
func (w *Walker) Wanted() (done func()) {
	w.wanted.Add(1)
	return func() { w.wanted.Add(-1) }
}

func (s *slice) goesOn() bool {
	now := s.walker.clock.Now()
	if !now.Before(s.end) && s.renewals > 0 && s.walker.wanted.Load() == 0 && calm(s.begun, s.walker.view()) {
		s.end, s.renewals = now.Add(sliceTime), s.renewals-1
	}
	return now.Before(s.end)
}

// calm reports that no member has changed, the pool is no worse off, and no replacement can be waiting.
func calm(was, now *view.View) bool {
	worse := now.Degraded > was.Degraded || now.Margin < was.Margin
	return now.Membership == was.Membership && !worse && !slices.ContainsFunc(now.Disks, view.Awaited)
}
