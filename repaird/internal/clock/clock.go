// Package clock gives the repair daemon its time and its goroutines, so that a serial run can do without both.
package clock

import (
	"sync"
	"sync/atomic"
	"time"
)

// A Clock is the real one or, if Serial, one that only Tick advances. It is safe for concurrent use.
type Clock struct {
	Serial  bool
	seconds atomic.Int64
}

// Now returns the time.
func (c *Clock) Now() time.Time {
	if c.Serial {
		return time.Unix(c.seconds.Load(), 0).UTC()
	}
	return time.Now()
}

// Tick advances a serial clock by a second.
func (c *Clock) Tick() { c.seconds.Add(1) }

// Go runs fn in a goroutine or, in a serial run, before it returns.
func (c *Clock) Go(fn func()) {
	if c.Serial {
		fn()
	} else {
		go fn()
	}
}

// Each runs fn(0) to fn(n-1) at once, so that one slow disk delays no other, and waits for all.
func (c *Clock) Each(n int, fn func(i int)) {
	var group sync.WaitGroup
	group.Add(n)
	for i := range n {
		c.Go(func() {
			defer group.Done()
			fn(i)
		})
	}
	group.Wait()
}

// A Signal wakes the one goroutine that receives from it.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks. Raising a signal that has not been received yet does nothing.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
