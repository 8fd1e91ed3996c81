// Package sched runs a program's real goroutines one at a time, in an order that a seed decides.
//
// The program runs on the clock of testing/synctest, which moves only while all goroutines wait. At each point,
// which is a disk call or the taking or release of a lock, the running goroutine may sleep for a time that the seed draws,
// and so let others pass it. Build removes every other source of chance.
package sched

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime"
	"runtime/metrics"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"
)

// atLock is the hook that Build gives to package sync.
var atLock *func(caller uintptr)

// TCP is the network on which the hosts of a repair meet in a Binary. A test that has such hosts must set it.
var TCP interface {
	Listen(at *net.TCPAddr) (net.Listener, error)
	Dial(ctx context.Context, from *net.TCPAddr, to netip.AddrPort) (net.Conn, error)
}

// Built reports whether this process is a Binary.
func Built() bool { return atLock != nil }

const (
	longestStall = 256 * time.Millisecond
	collectEvery = 256      // points
	leastGarbage = 64 << 20 // bytes
)

// A Scheduler is safe for concurrent use.
type Scheduler struct {
	switchOneIn int // points
	stallOneIn  int // switches
	collect     chan struct{}

	mu               sync.Mutex
	held             bool // see Hold
	rng              *rand.Rand
	points, struckAt int64
	alarms           map[int64]chan struct{} // by the point at which they ring
}

// Free returns a Scheduler that only delays goroutines, by the real clock. They run in parallel, so no run repeats.
func Free(seed uint64) *Scheduler {
	rng := rand.New(rand.NewPCG(seed, 0x5c4ed))
	return &Scheduler{rng: rng, switchOneIn: 1 << rng.IntN(4), stallOneIn: 8 << rng.IntN(9), alarms: map[int64]chan struct{}{}}
}

// Run calls body under a Scheduler, in a process that Command has started. It may be called once.
// The locks that count are those used by functions whose full names have one of the prefixes.
func Run(t *testing.T, seed uint64, prefixes []string, body func(*testing.T, *Scheduler)) {
	cryptotest.SetGlobalRandom(t, seed)
	synctest.Test(t, func(t *testing.T) {
		s := Free(seed)
		s.collect = make(chan struct{}, 1)
		defer close(s.collect)
		go collectGarbage(s.collect)
		counts := among(prefixes)
		*atLock = func(caller uintptr) {
			if !s.held && counts(caller) {
				s.Point()
			}
		}
		defer func() { *atLock = func(uintptr) {} }()
		body(t, s)
		time.Sleep(time.Minute) // a goroutine that is left after this has leaked, and fails the test
	})
}

// among returns a test of whether a return address lies in a function whose name has one of the prefixes.
func among(prefixes []string) func(uintptr) bool {
	known := map[uintptr]bool{}
	return func(caller uintptr) bool {
		counts, ok := known[caller]
		if !ok {
			name := runtime.FuncForPC(caller - 1).Name()
			counts = slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
			known[caller] = counts
		}
		return counts
	}
}

// collectGarbage runs the collector while all other goroutines wait, as it would otherwise change their order.
func collectGarbage(due <-chan struct{}) {
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/gc/heap/live:bytes"}}
	for range due {
		synctest.Wait()
		metrics.Read(heap)
		if heap[0].Value.Uint64() > 2*heap[1].Value.Uint64()+leastGarbage {
			runtime.GC()
		}
	}
}

// Point may let other goroutines run. Most switches are brief; a few stall the caller for long enough that a whole commit passes.
func (s *Scheduler) Point() {
	pause, struckAt := s.next()
	if pause > 0 {
		time.Sleep(pause)
		time.Sleep(s.stallIfStruck(struckAt))
	}
}

// stallIfStruck holds up half of the goroutines that a strike has caught between two steps.
// What they have decided before it, they then do when the others have long dealt with it.
func (s *Scheduler) stallIfStruck(before int64) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.struckAt == before || s.rng.IntN(2) == 0 {
		return 0
	}
	return time.Duration(s.rng.Int64N(int64(longestStall)))
}

func (s *Scheduler) next() (pause time.Duration, struckAt int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held {
		return 0, 0
	}
	s.points++
	if s.points%collectEvery == 0 {
		select {
		case s.collect <- struct{}{}:
		default:
		}
	}
	struckAt = s.struckAt
	alarm, rings := s.alarms[s.points]
	if rings {
		delete(s.alarms, s.points)
		close(alarm)
		s.struckAt = s.points
	} else if s.rng.IntN(s.switchOneIn) > 0 {
		return 0, struckAt
	}
	longest := 20 * time.Microsecond
	if s.rng.IntN(s.stallOneIn) == 0 {
		longest = longestStall >> s.rng.IntN(12)
	}
	return 1 + time.Duration(s.rng.Int64N(int64(longest))), struckAt
}

// Await returns at the nth point from now, before the goroutine that is there goes on, or else after limit.
// So what its caller does next strikes just there.
func (s *Scheduler) Await(n int, limit time.Duration) {
	s.mu.Lock()
	at := s.points + int64(max(1, n))
	if s.alarms[at] == nil {
		s.alarms[at] = make(chan struct{})
	}
	alarm := s.alarms[at]
	s.mu.Unlock()
	select {
	case <-alarm:
	case <-time.After(limit):
	}
}

// Hold runs do, which must not wait, with no switch at its points. Under a free Scheduler it just runs do.
func (s *Scheduler) Hold(do func()) {
	if Built() && !s.held {
		s.held = true
		defer func() { s.held = false }()
	}
	do()
}

// Points returns how many have been passed.
func (s *Scheduler) Points() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.points
}
