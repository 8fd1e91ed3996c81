package sim

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"crfs/test/sched"
)

var (
	crashesFlag  = flag.Int("crashes", 0, "how many crashes TestSimulation runs at least (default 2000, or 100 with -short)")
	seedFlag     = flag.Uint64("seed", 1, "the seed of the first world; each further world takes the next")
	failuresFlag = flag.Int("failures", 5, "stop after so many worlds have failed")
	stepsFlag    = flag.Bool("steps", false, "print every step and disk call; use it with -crashes 1")
)

const (
	fullRun         = 2000 // crashes; enough for each of expectedEvents to happen many times
	crashesPerWorld = 10
	fastEvery       = 14              // worlds; there is one more, with fast members
	badgerEvery     = 40              // seeds; opening Badger costs more than all else in a mount
	stuckAfter      = 3 * time.Minute // a world takes a small part of a second
	storyLines      = 60
)

// eachSeed runs count seeds from first on, one on each core, until do returns false.
func eachSeed(first uint64, count int, do func(seed uint64) bool) {
	// The worlds hold little and allocate much. The compressor's sync.Pool keeps an ended
	// one for a further collection, so without the limit each cycle would be larger than the last.
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(int64(runtime.GOMAXPROCS(0)) << 29))
	var next atomic.Int64
	var group sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		group.Go(func() {
			for i := next.Add(1); i <= int64(count); i = next.Add(1) {
				if !do(first + uint64(i) - 1) {
					next.Store(int64(count))
				}
			}
		})
	}
	group.Wait()
}

// simulate runs the world of a seed, and says how to repeat it if it fails.
func simulate(t *testing.T, s setting) (tally, bool) {
	if s.seed%badgerEvery == 0 && s.scratch == "" {
		s.scratch = t.TempDir()
		defer os.RemoveAll(s.scratch) //nolint:errcheck // the test's cleanup tries again, and reports
	}
	// A deadlock cannot be unwound, but its seed can be told.
	defer sched.Watchdog(stuckAfter, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprintf("seed %d is stuck", s.seed))
	})()
	w := newWorld(s)
	err := w.run()
	if err != nil {
		t.Errorf("seed %d: %v\nrepeat it with: go test ./test/sim -run %s -seed %d -fast=%t -crashes 1 -steps\n%s",
			s.seed, err, t.Name(), s.seed, s.fast, w.tail())
	}
	return w.tally, err == nil
}

// simulateAll runs so many worlds from the first seed on, or until several have failed, and sums their events.
func simulateAll(t *testing.T, worlds int, of func(seed uint64) setting) tally {
	var mu sync.Mutex
	total, failures := tally{}, 0
	eachSeed(*seedFlag, worlds, func(seed uint64) bool {
		s := of(seed)
		if *stepsFlag {
			s.trace = os.Stdout
		}
		events, ok := simulate(t, s)
		mu.Lock()
		defer mu.Unlock()
		if total.add(events); !ok {
			failures++
		}
		return failures < *failuresFlag
	})
	return total
}

func TestSimulation(t *testing.T) {
	crashes := *crashesFlag
	if crashes == 0 && testing.Short() {
		crashes = 100
	} else if crashes == 0 {
		crashes = fullRun
	}
	worlds := (crashes + crashesPerWorld - 1) / crashesPerWorld
	total := simulateAll(t, worlds, func(seed uint64) setting { return setting{seed: seed, fast: *fastFlag} })
	if !*fastFlag {
		total.add(simulateAll(t, worlds/fastEvery, func(seed uint64) setting { return setting{seed: seed, fast: true} }))
	}
	fmt.Print(total)
	if t.Failed() {
		return
	}
	if total["crashes"] < crashes {
		t.Errorf("there were %d crashes, not %d", total["crashes"], crashes)
	}
	if missing := total.missing(); crashes >= fullRun && *featuresFlag == "" && !*fastFlag && len(missing) > 0 {
		t.Errorf("this never happened: %q", missing)
	}
}

// The seeds here use no Badger, whose own goroutines decide which files there are to damage.
func TestSeedRepeatsItsDiskCalls(t *testing.T) {
	seeds := 4
	if testing.Short() {
		seeds = 2
	}
	eachSeed(1, seeds, func(seed uint64) bool {
		var first, second bytes.Buffer
		simulate(t, setting{seed: seed, fast: seed%2 == 0, trace: &first})
		simulate(t, setting{seed: seed, fast: seed%2 == 0, trace: &second})
		a, b := strings.Split(first.String(), "\n"), strings.Split(second.String(), "\n")
		for i := range min(len(a), len(b)) {
			if a[i] != b[i] {
				t.Errorf("seed %d: line %d of the trace is %q, and then %q", seed, i+1, a[i], b[i])
				break
			}
		}
		return !t.Failed()
	})
}
