package sim

import (
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
	"crfs/internal/placement"
	"crfs/repaird"
	"crfs/test/oracle"
)

// A world is one pool, from its making through a run of crashes to a last repair.
type world struct {
	setting
	rng     *rand.Rand
	host    *simdisk.Host
	oracle  *oracle.Oracle
	foreign []*simdisk.Disk // all that have been intruders; the oracle may not know yet that one has gone

	// What the seed has chosen.
	shardPages int
	limit      limit // what the disks run out of
	tight      bool  // there is such a limit
	stormy     bool
	safeLabel  string
	target     string // a kind of sync to crash after
	quota      int    // of crashes
	features   []feature

	config      config
	paths       []string        // all that ever held a hard disk
	fastPaths   []string        // and a fast one
	capacity    map[string]int  // in pages, of the first disk at each path
	harmed      []*simdisk.Disk // all that have rotted; one that left the pool is never healed
	formerFast  []*simdisk.Disk // all fast ones that were harmed, and so may have been pulled
	cacheHarmed bool
	whole       []*simdisk.Disk // the members when the pool was last seen whole, unless it has been reshaped since
	staleIndex  bool            // the host's index was put back, or the disks under it were, since the last mount
	unscrubbed  bool            // a disk was harmed since the last scrub that ran to its end
	store       *blockstore.Store
	fs          *fs.FS
	daemon      *repaird.Daemon
	reshaping   bool       // a change of disks or code may be under way
	sharers     []fs.Inode // all files that may ever have shared data
	snapshots   *snapshots // nil in a world without them
	lowest      int        // the least tolerance that a folder has been given below the pool's, or 0
	meddle      func()     // if set, it changes files in the middle of moves, and more often
	model
	faults

	phase           string
	fuse            *fuse
	down, killed    bool
	watched         bool // by the oracle
	auditing        bool
	strict          bool               // no fault excuses an error
	hardCalls       map[simdisk.Op]int // on the hard disks, in this step
	exporting       bool               // files change when a checkpoint's first file is made
	undisturbed     bool               // no files may change in the middle of this
	calls           int                // in this phase
	crashes, mounts int
	started         int            // the last mount that took writes
	born            map[string]int // the mount that used each stripe id and epoch
	lookedFor       map[folder]int // the mount that last opened each file
	lastEntry       simdisk.Call
	unsynced        map[folder]simdisk.Call // the last change of each folder since it was synced

	tally tally
	story []string
}

// A setting is what a test asks of a world.
type setting struct {
	seed    uint64
	scratch string        // a directory for Badger; empty keeps the index in memory
	fixture string        // the archive of a pool to start from; empty makes a new one
	codes   []coding.Spec // if set, the pool has one of these, and just as many disks as it is wide
	dropped string        // the kind of sync to leave out
	storms  bool          // or else the seed chooses
	fast    bool          // the pool has fast members, or gets some
	steps   []step        // nil lets the seed choose
	trace   io.Writer     // gets every disk call
}

// plain reports a world that is aimed at one thing, and so gets a new pool on large disks.
func (s setting) plain() bool { return s.codes != nil || s.dropped != "" }

// config stands for the config file.
type config struct{ disks, fast, spares []string }

func (c config) members() []string { return slices.Concat(c.disks, c.fast) }

var codes = []coding.Spec{
	{Kind: coding.RS, N: 2, K: 1},
	{Kind: coding.RS, N: 3, K: 1},
	{Kind: coding.RS, N: 3, K: 2},
	{Kind: coding.RS, N: 4, K: 2},
	{Kind: coding.RS, N: 4, K: 3},
	{Kind: coding.RS, N: 6, K: 4},
	{Kind: coding.MSCR, N: 4, K: 2},
	{Kind: coding.MSCR, N: 6, K: 3},
	{Kind: coding.MBCR, N: 3, K: 2, D: 2, T: 1},
	{Kind: coding.MBCR, N: 4, K: 2, D: 2, T: 2},
	{Kind: coding.MBCR, N: 5, K: 2, D: 3, T: 2},
	{Kind: coding.Clay, N: 4, K: 2},
	{Kind: coding.Clay, N: 5, K: 3},
	{Kind: coding.Clay, N: 6, K: 4},
}

// A violation is a broken promise. It unwinds the world as a panic, as it may be found inside a disk call.
type violation string

// run returns what went wrong, or nil.
func (w *world) run() error {
	return w.attempt(func() {
		w.create()
		w.live()
		w.oracle.Judged(func(kind string, count int) { w.tally["judged: "+kind] = count })
	})
}

// attempt turns a violation or a panic in do into an error.
func (w *world) attempt(do func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			w.describeDisks()
			err = fmt.Errorf("%s", cause)
		default:
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	do()
	return nil
}

// live takes the pool through its crashes.
func (w *world) live() {
	for done := false; !done; w.afterStop() {
		w.mount()
		w.eachFeature(func(f feature) func() { return f.mounted })
		for !w.down && w.store != nil && w.crashes < w.quota {
			w.takeStep()
		}
		if done = !w.down && w.store != nil; done {
			w.fuse = nil
			w.heal()
			w.settle()
			w.enter("unmount")
			w.unmount()
		}
	}
}

func newWorld(s setting) *world {
	w := &world{setting: s, rng: rand.New(rand.NewPCG(s.seed, 0)), host: simdisk.New(s.seed), tally: tally{}}
	w.watch()
	w.lookedFor, w.hardCalls = map[folder]int{}, map[simdisk.Op]int{}
	w.born, w.capacity, w.unsynced = map[string]int{}, map[string]int{}, map[folder]simdisk.Call{}
	w.shardPages, w.quota = pick(w, []int{4, 8, 8, 16}), crashesPerWorld
	if w.stormy = w.oneIn(3) || s.storms; w.oneIn(4) && !s.plain() {
		w.limit, w.tight = pick(w, []limit{smallDisks, smallDisks, fewInodes, otherPrograms}), true
	} else if w.oneIn(8) && !s.plain() && s.fixture == "" {
		w.fixture = pick(w, fixtures())
	}
	if w.oneIn(4) {
		w.host.UseBindMounts()
	}
	if w.tight {
		w.shardPages = 16 // the reserve is counted in shards, and must dwarf a page as it does on real disks
	}
	w.safeLabel = pick(w, []string{"crfs.label", "crfs.label.copy"})
	if w.target = s.dropped; w.oneIn(2) && s.dropped == "" {
		w.target = pick(w, syncKinds)
	}
	if s.dropped == "" {
		w.chooseFeatures()
	}
	if w.steps == nil {
		w.chooseSteps()
	}
	return w
}

func (w *world) create() {
	if w.host.SetHook(w.hook); w.fixture != "" {
		w.loadFixture()
		return
	}
	code, extra, spare := pick(w, codes), pick(w, []int{0, 0, 0, 1, 2, 3}), w.oneIn(4)
	if w.codes != nil {
		code, extra, spare = pick(w, w.codes), 0, false
	}
	for range code.N + extra {
		w.config.disks = append(w.config.disks, w.newDisk())
	}
	if spare {
		w.config.spares = []string{w.newDisk()}
	}
	rule := w.ruleLike(code)
	w.note("pool: "+code.Kind.String(), fmt.Sprintf("%v on %v, spares %v, %d pages a shard, limit %q", rule, w.config.disks, w.config.spares, w.shardPages, w.limit))
	if len(w.config.disks) > code.N {
		w.count("pool: wider than its code")
	}
	w.tolerance, w.narrowest, w.model = code.Tolerance(), rule.Narrowest(), newModel()
	opts := w.options(w.config.disks)
	opts.Fast = w.firstFastDisks()
	_, err := blockstore.CreateWith(opts, rule)
	w.must(err, "create the pool")
	w.whole = w.disksAt(w.config.members())
}

// ruleLike returns the code as a fixed rule or, one time in three, automatic width at its tolerance.
func (w *world) ruleLike(code coding.Spec) placement.Rule {
	if w.codes != nil || !w.oneIn(3) {
		return placement.Fixed(code)
	}
	rule, err := placement.Auto(0, len(w.config.disks), code.Tolerance())
	w.must(err, "choose automatic width")
	w.count("pool: auto width")
	return rule
}

func (w *world) newDisk() string {
	path, pages := fmt.Sprintf("/d%d", len(w.paths)), 4096+w.rng.IntN(4096)
	if w.limit == smallDisks && !w.oneIn(12) {
		pages = leastShards*w.shardPages + w.rng.IntN(4*w.shardPages)
		if w.fast { // or the pool would seldom have the room to rest
			pages += 5 * w.shardPages
		}
	}
	if d := w.host.Add(path, int64(pages)*disk.PageSize); w.limit == fewInodes {
		d.SetInodes(leastInodes + w.rng.Int64N(4))
		if w.fast {
			d.SetInodes(leastInodes + 8)
		}
	} else if w.limit == otherPrograms {
		d.SetInodes(4096)
	}
	w.paths, w.capacity[path] = append(w.paths, path), pages
	return path
}

func (w *world) allPaths() []string { return slices.Concat(w.paths, w.fastPaths) }

// disksAt leaves out the paths that hold no disk.
func (w *world) disksAt(paths []string) (disks []*simdisk.Disk) {
	for _, path := range paths {
		if d := w.host.Disk(path); d != nil {
			disks = append(disks, d)
		}
	}
	return disks
}

func (w *world) describeDisks() {
	for _, path := range w.allPaths() {
		if d := w.host.Disk(path); d != nil {
			pages := map[string]int64{}
			for _, name := range d.Files() {
				size, _ := d.Size(name) // it has just been listed
				folder, _, _ := strings.Cut(name, "/")
				pages[folder] += size / disk.PageSize
			}
			w.logf("%s has %d pages: %v; free: %+v", path, w.capacity[path], pages, d.Free())
		}
	}
}

func (w *world) options(paths []string) blockstore.Options {
	opts := blockstore.Options{Paths: paths, Host: w.host, ShardPages: w.shardPages, Log: w.log(), Serial: rand.New(rand.NewPCG(w.rng.Uint64(), 1))}
	return adjust(w, opts, func(f feature) func(*blockstore.Options) { return f.storeOptions })
}

// log puts what the pool has to say into the story.
func (w *world) log() *slog.Logger {
	timeless := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{}
		}
		return a
	}
	return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{ReplaceAttr: timeless}))
}

func (w *world) Write(line []byte) (int, error) {
	if !w.down {
		w.logf("  %s", strings.TrimSpace(string(line)))
	}
	return len(line), nil
}

func pick[T any](w *world, from []T) T { return from[w.rng.IntN(len(from))] }

func (w *world) oneIn(n int) bool { return w.rng.IntN(n) == 0 }

// scaled returns a number below 2^bits, each order of size being as likely.
func (w *world) scaled(bits int) int { return w.rng.IntN(2 << w.rng.IntN(bits)) }

func (w *world) enter(phase string) {
	w.phase, w.calls = phase, 0
	w.oracle.Tick()
	w.logf("%s", phase)
}

func (w *world) count(event string) { w.tally[event]++ }

func (w *world) note(event string, details ...string) {
	w.count(event)
	w.logf("  %s %s", event, strings.Join(details, " "))
}

func (w *world) logf(format string, args ...any) {
	w.story = append(w.story, fmt.Sprintf(format, args...))
	if w.trace != nil {
		fmt.Fprintln(w.trace, "##", w.story[len(w.story)-1])
	}
}

// tail returns the first line of the story, which describes the pool, and the last ones.
func (w *world) tail() string {
	return w.story[0] + "\n...\n" + strings.Join(w.story[max(1, len(w.story)-storyLines):], "\n")
}

func (w *world) failf(format string, args ...any) { panic(violation(fmt.Sprintf(format, args...))) }

func (w *world) must(err error, what string) {
	if err != nil {
		w.failf("%s: %v", what, err)
	}
}
