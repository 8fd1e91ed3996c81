package walk

import (
	"time"

	"crfs/fs"
)

const (
	// demandWindow is how long each measurement of the users' waiting lasts.
	demandWindow = time.Second
	// pressingShare is the share of the time that users must wait before work gives way. A film
	// that is read ahead waits far less, and a program that is as fast as its disks far more.
	pressingShare = 0.25
)

// demand tells users whom the disks hold back from those who only use them.
type demand struct {
	since    time.Time
	waited   time.Duration // the activity's at that time
	pressing bool
}

// update reports whether work should give way.
func (d *demand) update(now time.Time, a fs.Activity) bool {
	elapsed := now.Sub(d.since)
	high := (a.Waited - d.waited).Seconds() > pressingShare*max(elapsed, demandWindow).Seconds()
	if elapsed >= demandWindow {
		// After a pause in the work, what was measured is too old to go by.
		d.since, d.waited, d.pressing = now, a.Waited, high || elapsed > 4*demandWindow
	}
	return (d.pressing || high) && now.Sub(a.Last) <= idleAfter
}
