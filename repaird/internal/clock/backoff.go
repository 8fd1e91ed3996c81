package clock

import "time"

const (
	// LongestWait spaces retries that touch a disk, so that it can sleep between them.
	LongestWait = time.Hour
	// resetAfter is how long nothing must fail for a back-off to start afresh.
	resetAfter = 10 * time.Minute
)

// A Backoff doubles the wait between tries. The zero value allows a try now.
type Backoff struct {
	Wait  time.Duration
	Until time.Time
}

// Over reports whether the next try is due.
func (b *Backoff) Over(now time.Time) bool { return !now.Before(b.Until) }

// Extend puts off the next try by twice the last wait, and by limit at most.
func (b *Backoff) Extend(now time.Time, limit time.Duration) {
	if now.Sub(b.Until) > resetAfter {
		b.Wait = 0
	}
	b.Wait = min(max(2*b.Wait, time.Second), limit)
	b.Until = now.Add(b.Wait)
}
