package stress

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"crfs/test/sched"
)

var (
	seedFlag   = flag.Uint64("seed", 1, "the seed of the first world; each further world takes the next")
	worldsFlag = flag.Int("worlds", fullRun, "how many worlds")
	hostsFlag  = flag.Int("hosts", fullHostRun, "how many further worlds have their members on other hosts; none with -plot or -free")
	plotFlag   = flag.String("plot", "", "give every world this plot (default: its seed chooses)")
	stepsFlag  = flag.Bool("steps", false, "print every disk call; use it with -worlds 1")
	freeFlag   = flag.Bool("free", false, "let the goroutines run in parallel by the real clock, as -race needs")
	childFlag  = flag.Bool("child", false, "run one world in this process; the test sets it for those that it starts")
)

const (
	fullRun     = 57 // worlds; enough for each of expectedEvents to happen
	fullHostRun = 18 // likewise, for hostEvents
	mostFailed  = 10
	stuckAfter  = 5 * time.Minute // by the real clock
	eventPrefix = "event\t"
)

// product holds the packages whose locks are points of the schedule.
var product = []string{"crfs/blockstore", "crfs/fs", "crfs/repaird", "crfs/internal/index", "crfs/internal/remote."}

// expectedEvents keep the worlds from passing by doing nothing.
var expectedEvents = []string{
	"crash: kill", "crash: power cut", "refused: pool full",
	"hub: dropped during convert", "hub: dropped during rebalance", "hub: dropped during compaction", "fill: while a write waits",
	"folder: left to the daemon", "folder: file moved", "folder: file read past the pool's tolerance",
	"rest: begun", "rest: a fast disk fails",
	"judged: shard", "judged: stripe beside weaker ones", "judged: journal", "judged: checkpoints", "judged: fsync",
}

func TestWorlds(t *testing.T) {
	if *childFlag {
		runWorld(t)
		return
	}
	l := newLauncher(t)
	t.Run("each passes", func(t *testing.T) { eachPasses(t, l, *worldsFlag, plotOf, fullRun, expectedEvents) })
	if *freeFlag {
		return
	}
	t.Run("a seed repeats", func(t *testing.T) { aSeedRepeats(t, l, min(*worldsFlag, max(4, *worldsFlag/50)), plots) })
	if *plotFlag == "" {
		t.Run("on hosts", func(t *testing.T) {
			eachPasses(t, l, *hostsFlag, func(seed uint64) plot { return draw(hostPlots, seed) }, fullHostRun, hostEvents)
			aSeedRepeats(t, l, min(*hostsFlag, max(2, *hostsFlag/50)), hostPlots)
		})
	}
}

func runWorld(t *testing.T) {
	live := func(_ *testing.T, s *sched.Scheduler) { newWorld(*seedFlag, s).live(plotOf(*seedFlag)) }
	if sched.Built() {
		sched.Run(t, *seedFlag, product, live)
	} else {
		live(t, sched.Free(*seedFlag))
	}
}

// eachPasses requires the expected events of a run that has enough worlds.
func eachPasses(t *testing.T, l launcher, worlds int, plotOf func(seed uint64) plot, enough int, expected []string) {
	var mu sync.Mutex
	events, failures := map[string]int{}, 0
	inParallel(worlds, func(seed uint64) {
		mu.Lock()
		hopeless := failures >= mostFailed
		mu.Unlock()
		if hopeless {
			return
		}
		out, err := l.run(seed, plotOf(seed), *stepsFlag)
		mu.Lock()
		defer mu.Unlock()
		story := tally(out, events)
		if err != nil {
			failures++
			t.Errorf("seed %d: %v\n%s\nrepeat it with: go test ./test/stress -run Worlds/each -plot %s -seed %d -worlds 1 -steps",
				seed, err, story, plotOf(seed).name, seed)
		} else if *stepsFlag {
			fmt.Print(story)
		}
	})
	for _, event := range slices.Sorted(maps.Keys(events)) {
		t.Logf("%9d  %s", events[event], event)
	}
	missing := slices.DeleteFunc(slices.Clone(expected), func(event string) bool { return events[event] > 0 })
	if worlds >= enough && *plotFlag == "" && failures == 0 && len(missing) > 0 {
		t.Errorf("this never happened: %q", missing)
	}
}

// tally adds up the events that a world has printed, and returns the rest of its output.
func tally(out string, events map[string]int) string {
	var rest strings.Builder
	for line := range strings.Lines(out) {
		var event string
		var count int
		if _, err := fmt.Sscanf(line, eventPrefix+"%q %d", &event, &count); err == nil {
			events[event] += count
		} else {
			rest.WriteString(line)
		}
	}
	return rest.String()
}

// aSeedRepeats compares the time of every disk call, the pool's log, and all bytes that are left on the disks.
func aSeedRepeats(t *testing.T, l launcher, worlds int, from []plot) {
	inParallel(worlds, func(seed uint64) {
		p := from[(seed-*seedFlag)%uint64(len(from))]
		if *plotFlag != "" {
			p = plotOf(seed)
		}
		first, _ := l.run(seed, p, true) // a failure must repeat like anything else
		second, _ := l.run(seed, p, true)
		a, b := strings.Split(first, "\n"), strings.Split(second, "\n")
		if len(a) < 100 {
			t.Errorf("seed %d of %s has hardly a trace:\n%s", seed, p.name, first)
		}
		for i := range min(len(a), len(b)) {
			if a[i] != b[i] {
				t.Errorf("seed %d of %s: line %d of the trace is %q, and then %q", seed, p.name, i+1, a[i], b[i])
				break
			}
		}
	})
}

func inParallel(worlds int, do func(seed uint64)) {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := range uint64(worlds) {
		group.Go(func() error {
			do(*seedFlag + i)
			return nil
		})
	}
	_ = group.Wait() // none fails
}

// A launcher gives each world a process, so that none inherits anything from the last, and one that fails can just end.
type launcher struct {
	command func(args ...string) *exec.Cmd
	scratch string
}

func newLauncher(t *testing.T) launcher {
	if plotOf(0).play == nil {
		t.Fatalf("there is no plot %q", *plotFlag)
	}
	l := launcher{scratch: t.TempDir()}
	if *freeFlag {
		l.command = func(args ...string) *exec.Cmd { return exec.Command("/proc/self/exe", args...) }
		return l
	}
	binary, err := sched.Build(l.scratch)
	if err != nil {
		t.Fatal(err)
	}
	l.command = binary.Command
	return l
}

func (l launcher) run(seed uint64, p plot, steps bool) (output string, err error) {
	cmd := l.command("-test.run=TestWorlds", "-child", fmt.Sprint("-seed=", seed), "-plot="+p.name, fmt.Sprint("-steps=", steps))
	var out strings.Builder
	cmd.Stdout, cmd.Stderr = &out, &out
	if cmd.Dir, err = os.MkdirTemp(l.scratch, ""); err != nil {
		return "", err
	}
	if err := cmd.Start(); err != nil {
		return "", err
	}
	// The signal has it print its goroutines.
	defer sched.Watchdog(stuckAfter, func() { _ = cmd.Process.Signal(syscall.SIGQUIT) })()
	err = cmd.Wait()
	return out.String(), cmp.Or(err, os.RemoveAll(cmd.Dir))
}
