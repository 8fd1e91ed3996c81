// Package repaird keeps a pool whole. It watches the disks, takes back those
// that return, adopts replacements, and rebuilds, scrubs, drains, converts and
// rebalances.
//
// What there is to do follows from the pool's durable state alone, so any work
// resumes by itself after a crash. A command records its intent there and then
// lends a hand until the work is done; cancelling it ends only the waiting.
package repaird

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/alert"
	"crfs/internal/smart"
)

// Options are a pool's settings. Zero values turn things off.
type Options struct {
	Paths  []string // where members are expected
	Spares []string // empty directories that may stand in for an absent member

	ReadOnly    bool          // only watch and rejoin, and never write
	AutoReplace bool          // adopt a blank disk that is where an absent member was
	Delay       time.Duration // how long replacements are gathered
	Threshold   int           // how many to wait for, while every stripe has redundancy left
	Rate        int64         // the most bytes a second that any work does
	SpareAfter  time.Duration // how long a member is away before it is rebuilt elsewhere
	ScrubEvery  time.Duration
	FullPercent int // how full the pool is when the owner is told

	Alert func(alert.Event) // must not block
	// Save makes the lists of paths and the code durable in the config.
	Save func(disks, spares []string, code coding.Spec) error
	Log  *slog.Logger

	// Serial makes a run repeatable: no goroutine or clock is used, and
	// background work happens only in Step.
	Serial bool
}

// A Daemon looks after one open pool. It is safe for concurrent use.
//
// Locks are taken in the order turn, watchMu, a site's, mu. No call to the
// store is made under mu.
type Daemon struct {
	store *blockstore.Store
	files *fs.FS
	opts  Options
	log   *slog.Logger

	running  atomic.Bool
	ticks    atomic.Int64 // seconds of a serial run
	remounts atomic.Int64 // changes of the mount table
	wake     chan struct{}
	checker  smart.Checker

	// Whoever holds the turn does the work, and owns the fields below it.
	turn                              chan struct{}
	pace                              pace
	starting, dismissing, reconciling gate
	hopeless                          hopeless
	rebuilding                        []blockstore.MemberID // whose rebuild has been told of, and its end has not
	saved                             []byte                // the notes as the store has them

	watchMu sync.Mutex
	watched time.Time

	mu                                        sync.Mutex
	disks, spares                             []string
	sites                                     map[string]*site
	members                                   map[blockstore.MemberID]*member
	notes                                     notes
	alarms                                    alarms
	damage                                    damage
	damageScan                                chan struct{} // closed when the scan under way ends
	mending, converting, balancing, scrubbing trade
}

// New returns the daemon of an open pool. It touches no disk.
func New(store *blockstore.Store, files *fs.FS, opts Options) *Daemon {
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	d := &Daemon{
		store: store, files: files, opts: opts, log: opts.Log,
		wake: make(chan struct{}, 1), turn: make(chan struct{}, 1),
		disks: slices.Clone(opts.Paths), spares: slices.Clone(opts.Spares),
		sites: map[string]*site{}, members: map[blockstore.MemberID]*member{},
	}
	d.loadNotes()
	return d
}

func (d *Daemon) now() time.Time {
	if d.opts.Serial {
		return time.Unix(d.ticks.Load(), 0).UTC()
	}
	return time.Now()
}

// Run watches and works until ctx ends.
func (d *Daemon) Run(ctx context.Context) {
	d.running.Store(true)
	defer d.running.Store(false)
	var group sync.WaitGroup
	defer group.Wait()
	group.Go(func() { d.keepWatching(ctx) })
	group.Go(func() { d.keepCheckingSMART(ctx) })
	group.Go(func() { d.keepReconciling(ctx) })
	for ctx.Err() == nil {
		if busy, _ := d.work(ctx, d.allChores()); !busy { // each chore logs its own failure
			select {
			case <-ctx.Done():
			case <-d.wake:
			}
		}
	}
}

// Step does for a serial daemon what Run does in a second: it looks at the
// disks, and works on at most one stripe. It reports whether there was work,
// and any failure, after which it may be called again.
func (d *Daemon) Step(ctx context.Context) (busy bool, err error) {
	d.watch()
	return d.work(ctx, d.allChores())
}

// A chore does a bounded piece of one kind of work, if there is any. One that
// has failed must rest before it is busy again, so that it starves no other.
type chore func(context.Context, *view) (busy bool, err error)

// upkeep is the work that keeps data safe, the most urgent first.
func (d *Daemon) upkeep() []chore {
	return []chore{d.startWriting, d.resumeJoin, d.adopt, d.mend, d.dismiss, d.reconcile}
}

func (d *Daemon) allChores() []chore {
	return append(d.upkeep(), d.convert, d.rebalance, d.scrub)
}

// work does the first chore that has anything to do.
func (d *Daemon) work(ctx context.Context, chores []chore) (busy bool, err error) {
	select {
	case d.turn <- struct{}{}:
	case <-ctx.Done():
		return false, ctx.Err()
	}
	defer d.endTurn()
	v := d.view()
	for i := 0; i < len(chores) && !busy && err == nil; i++ {
		busy, err = chores[i](ctx, v)
	}
	if failure := d.saveNotes(); failure != nil && v.ReadOnly == nil {
		d.log.Warn("the state of repair was not saved", "error", failure)
	}
	return busy, err
}

func (d *Daemon) endTurn() { <-d.turn }

// command looks at the disks afresh and runs begin with the turn.
func (d *Daemon) command(begin func() error) error {
	d.survey(true)
	d.turn <- struct{}{}
	defer d.endTurn()
	defer signal(d.wake)
	return begin()
}

// await works until j has ended. Upkeep goes before the chore that j belongs to.
func (d *Daemon) await(ctx context.Context, j *job, own ...chore) (Report, error) {
	for {
		d.mu.Lock()
		report, ended, err := j.report, j.ended, j.err
		d.mu.Unlock()
		if ended {
			return report, err
		}
		if ctx.Err() != nil {
			return report, ctx.Err()
		}
		if !d.running.Load() {
			d.watchIfDue()
		}
		_, _ = d.work(ctx, append(d.upkeep(), own...)) // a failure that concerns j ends it
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// locked runs fn under mu.
func (d *Daemon) locked(fn func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fn()
}
