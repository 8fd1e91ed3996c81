// Package task holds all that a repeatable run must do without: goroutines, waiting and true randomness.
package task

import (
	crand "crypto/rand"
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// Patience is how long a disk may be silent before work goes on without it.
const Patience = time.Second

// A Runner runs work concurrently, or in a simulation one piece after another.
type Runner struct {
	// Seeded, if set, makes the run serial and is its source of random numbers.
	Seeded *rand.Rand
}

// Serial reports whether goroutines and clocks are ruled out.
func (r Runner) Serial() bool { return r.Seeded != nil }

// Random returns a number that no other pool, and no copy of this one, will draw.
func (r Runner) Random() uint64 {
	if r.Serial() {
		return r.Seeded.Uint64()
	}
	var b [8]byte
	_, _ = crand.Read(b[:]) // documented never to fail
	return binary.BigEndian.Uint64(b[:])
}

// Random16 is Random for an id or a salt.
func (r Runner) Random16() (b [16]byte) {
	binary.BigEndian.PutUint64(b[:], r.Random())
	binary.BigEndian.PutUint64(b[8:], r.Random())
	return b
}

// Parallel runs fn(0) to fn(n-1) at once and waits for all.
func (r Runner) Parallel(n int, fn func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		if r.Serial() || i == n-1 {
			fn(i)
		} else {
			wg.Go(func() { fn(i) })
		}
	}
	wg.Wait()
}

// Briefly runs fn, and leaves it running if it outlasts Patience.
func (r Runner) Briefly(fn func()) { r.BrieflyUnless(new(Laggards), fn) }

// Laggards counts the calls of one kind that were left running.
type Laggards struct{ count atomic.Int32 }

// BrieflyUnless is Briefly, but does nothing while an earlier call lags. One that is only
// under way does not stand in for this one, as it may have begun before what the caller is to see.
func (r Runner) BrieflyUnless(lagging *Laggards, fn func()) {
	if r.Serial() {
		fn()
		return
	}
	if lagging.count.Load() > 0 {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		fn()
	}()
	select {
	case <-done:
	case <-time.After(Patience):
		lagging.count.Add(1)
		go func() {
			<-done
			lagging.count.Add(-1)
		}()
	}
}

// Signal wakes whoever waits on c, which has room for one value, without blocking.
func Signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
