// Package harddisk makes an image file answer as slowly as a hard disk, for a loop device to lie on.
// The filesystem above is real, so its journal, its allocation and its flushes cost what they would.
//
// The model has one arm, and serves requests in the order in which they come. It has no queue of its
// own to sort, no faster outer tracks, no shingled zones and no spinning up.
package harddisk

import (
	"sync"
	"sync/atomic"
	"time"
)

// Rate is the bytes a second that pass under the head, as in a portable 2.5-inch disk.
const Rate = 80e6

const (
	seekTime   = 15 * time.Millisecond // moving the arm, and waiting for the sector
	turnTime   = 5 * time.Millisecond  // waiting for the sector alone
	nearBytes  = 8 << 20               // a sector so little ahead needs no move of the arm
	cacheBytes = 16e6                  // of writes that are accepted and not yet on the platter
	aheadBytes = 2e6                   // that an idle disk reads on by itself
	// busSlack lets the bus make up for the time by which a sleep overshoots.
	busSlack = time.Millisecond
)

func timeFor(bytes int64, rate float64) time.Duration {
	return time.Duration(float64(bytes) / rate * float64(time.Second))
}

// A timeline is something that does one job at a time.
type timeline struct{ idleFrom time.Time }

// book adds a job that cannot begin before earliest, and returns when it ends.
func (t *timeline) book(earliest time.Time, lasts time.Duration) time.Time {
	t.idleFrom = later(t.idleFrom, earliest).Add(lasts)
	return t.idleFrom
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// An Enclosure is what some disks have in common. The zero value gives each disk a link of its own.
type Enclosure struct {
	BusRate float64 // bytes a second for all disks together, or 0 for no limit

	instant atomic.Bool
	mu      sync.Mutex
	bus     timeline
}

// Instantly runs work with all delays off, to set up what is then measured.
func (e *Enclosure) Instantly(work func()) {
	defer e.instant.Store(e.instant.Swap(true))
	work()
}

// carry returns when so many bytes will have crossed the bus.
func (e *Enclosure) carry(now time.Time, bytes int64) time.Time {
	if e.BusRate == 0 {
		return now
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.bus.book(now.Add(-busSlack), timeFor(bytes, e.BusRate))
}

// A drive works out when each request is answered.
type drive struct {
	*Enclosure
	arm      timeline
	position int64 // just past the last transfer
	cached   bool  // something was written since the last flush
}

// travel returns how long a transfer takes, the way to it included.
func (d *drive) travel(off, bytes int64) time.Duration {
	way := seekTime
	if gap := off - d.position; gap >= 0 && gap < nearBytes {
		way = min(turnTime, timeFor(gap, Rate))
	}
	d.position = off + bytes
	return way + timeFor(bytes, Rate)
}

func (d *drive) read(now time.Time, off, bytes int64) time.Time {
	begun := now
	if off == d.position {
		begun = now.Add(-timeFor(aheadBytes, Rate))
	}
	return later(d.arm.book(begun, d.travel(off, bytes)), d.carry(now, bytes))
}

func (d *drive) write(now time.Time, off, bytes int64) time.Time {
	d.cached = true
	stored := d.arm.book(now, d.travel(off, bytes))
	return later(stored.Add(-timeFor(cacheBytes, Rate)), d.carry(now, bytes))
}

// flush waits for the cache to empty. By then the next sector has gone by.
func (d *drive) flush(now time.Time) time.Time {
	if !d.cached {
		return now
	}
	d.cached = false
	return d.arm.book(now, turnTime).Add(-turnTime)
}

// wait holds a request back until the time that answered gives.
func (d *drive) wait(answered func(now time.Time) time.Time) {
	if !d.instant.Load() {
		time.Sleep(time.Until(answered(time.Now())))
	}
}
