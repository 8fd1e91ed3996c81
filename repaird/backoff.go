package repaird

import "time"

const (
	// calmAfter is how long nothing must fail for a back-off to start afresh.
	calmAfter = 10 * time.Minute
	// longestRest spaces retries that touch a disk, so that it can sleep between them.
	longestRest = time.Hour
)

// A backoff doubles the wait between tries.
type backoff struct {
	wait  time.Duration
	until time.Time
}

func (b *backoff) over(now time.Time) bool { return !now.Before(b.until) }

func (b *backoff) extend(now time.Time, limit time.Duration) {
	if now.Sub(b.until) > calmAfter {
		b.wait = 0
	}
	b.wait = min(max(2*b.wait, time.Second), limit)
	b.until = now.Add(b.wait)
}

// A gate keeps work that has failed from being tried again, until the members change or a back-off is over.
type gate struct {
	roll string
	rest backoff
}

func (g *gate) open(v *view) bool { return g.roll != v.roll || g.rest.over(v.now) }

func (g *gate) shut(v *view, limit time.Duration) {
	g.roll = v.roll
	g.rest.extend(v.now, limit)
}
