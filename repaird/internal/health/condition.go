package health

import "time"

// A condition flaps once it has begun flapCount times, each within flapWindow of the last.
// From then on a change is reported only when it has lasted for steadyAfter.
const (
	flapCount   = 3
	flapWindow  = 2 * time.Hour
	steadyAfter = 5 * time.Minute
)

// A condition is something that holds or not, such as a disk's absence, and gives one event for each change.
type condition struct {
	holds, reported bool
	changed, began  time.Time
	times           int // that it has begun, each within flapWindow of the last
}

// update reports whether the owner is to be told of the condition's state.
func (c *condition) update(now time.Time, holds bool) bool {
	if holds && !c.holds {
		if now.Sub(c.began) > flapWindow {
			c.times = 0
		}
		c.times, c.began = c.times+1, now
	}
	if holds != c.holds {
		c.holds, c.changed = holds, now
	}
	if c.reported == holds || c.flapping(now) && now.Sub(c.changed) < steadyAfter {
		return false
	}
	c.reported = holds
	return true
}

func (c *condition) flapping(now time.Time) bool {
	return c.times >= flapCount && now.Sub(c.began) <= flapWindow
}
