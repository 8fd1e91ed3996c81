// Package repaird keeps a pool whole. It watches the disks, takes back those
// that return, adopts replacements, and rebuilds, scrubs, drains, converts and
// rebalances.
//
// What there is to do follows from the pool's durable state alone, so any work
// resumes by itself after a crash. A command records its intent there and then
// helps with the work until it is done; cancelling it ends only the waiting.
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
	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/health"
	"crfs/repaird/internal/members"
	"crfs/repaird/internal/notes"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/walk"
	"crfs/repaird/internal/watch"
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

	// SettleAfter is the longest that a change stays on fast members alone. With 0 it is 4 hours if they are on one device, and else 24.
	SettleAfter time.Duration

	SMARTTypes map[string]string // the type for smartctl's -d, by a member's path

	Alert func(alert.Event) // must not block
	// Lost has the ids of the members whose loss an earlier daemon told of, so that this one tells of their return.
	Lost []string
	// Save makes the lists of paths and the code durable in the config.
	Save func(disks, spares []string, code coding.Spec) error
	// Vet says why a blank directory cannot become a member. It is asked before any is taken, and may be nil.
	Vet func(path string) error
	Log *slog.Logger

	// Serial makes a run repeatable: no goroutine or clock is used, and
	// background work happens only in Step.
	Serial bool
}

// A Daemon looks after one open pool. It is safe for concurrent use.
//
// It only connects its parts, each of which guards its own state. Whatever changes
// the pool does so with the worker's turn, which is taken before any part's lock.
type Daemon struct {
	*shared
	running  atomic.Bool
	settings sync.Mutex // one change of a folder's settings at a time; it is taken before the turn

	worker   *worker
	lists    *watch.Lists
	watcher  *watch.Watcher
	absences *members.Absences
	changes  *members.Changes
	adopter  *members.Adopter
	monitor  *health.Monitor
	smart    *health.SMARTPoller

	starter    *starter
	settler    *settler
	reconciler *reconciler
	rebuilder  *rebuilder
	converter  *converter
	conformer  *conformer
	rebalancer *rebalancer
	scrubber   *scrubber
}

// shared is what every kind of work uses. Its fields never change after New.
type shared struct {
	store  *blockstore.Store
	files  *fs.FS
	log    *slog.Logger
	clock  *clock.Clock
	view   func() *view.View
	book   *notes.Book
	walker *walk.Walker
	damage *damagedFiles
}

// New returns the daemon of an open pool. It touches no disk.
func New(store *blockstore.Store, files *fs.FS, opts Options) *Daemon {
	log, c, wake := opts.Log, &clock.Clock{Serial: opts.Serial}, clock.NewSignal()
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	book, sender := notes.Load(store, log), health.Sender{Alert: opts.Alert, Log: log}
	d := &Daemon{absences: members.NewAbsences(book), monitor: health.NewMonitor(book, sender)}
	d.shared = &shared{
		store: store, files: files, log: log, clock: c, book: book,
		damage: &damagedFiles{files: files, clock: c, log: log},
		view: func() *view.View {
			return view.New(store.Status(), c.Now(), d.absences.Overdue())
		},
	}
	d.walker, d.worker = walk.New(store, files, c, d.view), newWorker(d.shared, wake)
	d.lists = watch.NewLists(func(disks, spares []string) error {
		if opts.Save == nil {
			return nil
		}
		return opts.Save(disks, spares, store.Status().Code)
	})
	d.lists.Set(opts.Paths, opts.Spares)
	d.watcher = watch.New(watch.Options{Store: store, Lists: d.lists, Clock: c, View: d.view, Observe: d.observe, Vet: opts.Vet, Wake: wake, Log: log})
	d.changes = members.NewChanges(store, d.watcher, d.lists, book, d.view, log)
	d.adopter, d.smart = members.NewAdopter(d.changes), health.NewSMARTPoller(d.monitor, store.Remote())

	d.settler = &settler{shared: d.shared, monitor: d.monitor, wanted: d.needsDisks, idle: d.noJobRuns}
	d.starter, d.reconciler = &starter{shared: d.shared, settler: d.settler}, &reconciler{shared: d.shared}
	d.scrubber = newScrubber(d.shared, func() { d.rebuilder.request(coding.Auto) })
	d.rebuilder = newRebuilder(d.shared, d.changes, sender, d.scrubber.noteHealed)
	d.converter, d.rebalancer = newConverter(d.shared, d.lists), newRebalancer(d.shared)
	d.conformer = newConformer(d.shared)
	d.monitor.SetLost(opts.Lost)
	d.SetReadOnly(opts.ReadOnly)
	d.configure(opts)
	return d
}

func (d *Daemon) configure(opts Options) {
	d.adopter.SetPolicy(members.Policy{AutoReplace: opts.AutoReplace, Delay: opts.Delay, Threshold: opts.Threshold})
	d.absences.SetLimit(opts.SpareAfter)
	d.walker.SetRate(opts.Rate)
	d.settler.policy.SetAfter(opts.SettleAfter)
	d.scrubber.every.Store(int64(opts.ScrubEvery))
	d.monitor.SetFullPercent(opts.FullPercent)
	d.smart.SetTypes(opts.SMARTTypes)
}

// Reconfigure gives the daemon new settings, and waits for the stripes in hand.
// ReadOnly, Alert, Lost, Save, Vet, Log and Serial stay as New had them. A path at which a
// member is attached stays listed as a disk, as only RemoveDisk lets a member go.
func (d *Daemon) Reconfigure(opts Options) {
	d.configure(opts)
	_ = d.worker.withTurn(context.Background(), func() error { // only a context that ends fails it
		disks := slices.Clone(opts.Paths)
		for _, m := range d.store.Status().Disks {
			if view.Readable(m) && !slices.Contains(disks, m.Path) {
				disks = append(disks, m.Path)
			}
		}
		d.lists.Set(disks, slices.DeleteFunc(slices.Clone(opts.Spares), func(path string) bool { return slices.Contains(disks, path) }))
		return nil
	})
}

// SetScrubEvery changes Options.ScrubEvery alone. Options.Save may call it.
func (d *Daemon) SetScrubEvery(every time.Duration) { d.scrubber.every.Store(int64(every)) }

func (d *Daemon) observe(v *view.View) {
	d.absences.Observe(v)
	d.monitor.Observe(v)
}

// Run watches and works until ctx ends.
func (d *Daemon) Run(ctx context.Context) {
	d.running.Store(true)
	defer d.running.Store(false)
	var group sync.WaitGroup
	group.Go(func() { d.watcher.Run(ctx) })
	group.Go(func() { d.smart.Run(ctx, d.view) })
	group.Go(func() { d.reconciler.run(ctx) })
	d.worker.run(ctx, d.allSteps())
	group.Wait()
	d.worker.saveNotes(d.view()) // the watcher and SMART take notes between turns
}

// Step does for a serial daemon what Run does in a second: it looks at the
// disks, and works on at most one stripe. It reports whether there was work,
// and any failure, after which it may be called again.
func (d *Daemon) Step(ctx context.Context) (busy bool, err error) {
	d.watcher.Look()
	return d.worker.work(ctx, d.allSteps())
}

// Survey looks once at the listed paths that hold no member, and at SMART, for
// a Snapshot of a daemon that does not Run. It writes nothing.
func (d *Daemon) Survey(ctx context.Context) {
	d.watcher.Survey(false)
	if !d.clock.Serial {
		d.smart.Check(ctx, d.view())
	}
}

// safetySteps are the work that keeps data safe, the most urgent first.
func (d *Daemon) safetySteps() []step {
	adopt := func(_ context.Context, v *view.View) (bool, error) {
		return d.adopter.AdoptDue(v, d.rebuilder.rebuilding())
	}
	steps := []step{d.starter.step, d.settler.step, d.changes.ResumeJoin, adopt, d.settler.unlessResting(d.unlessPaused(d.rebuilder.step)), d.changes.ResumeRemoval}
	return append(steps, func(ctx context.Context, v *view.View) (bool, error) {
		if d.running.Load() { // the reconciler has a goroutine then
			return false, nil
		}
		return d.reconciler.step(ctx, v)
	})
}

func (d *Daemon) safetyStepsAnd(jobs ...step) []step {
	steps := d.safetySteps()
	for _, job := range jobs {
		steps = append(steps, d.unlessPaused(job))
	}
	return steps
}

func (d *Daemon) allSteps() []step {
	steps := d.safetySteps()
	for _, job := range []step{d.narrowFirst, d.conformer.step, d.converter.step, d.rebalancer.step, d.scrubber.step} {
		steps = append(steps, d.settler.unlessResting(d.unlessPaused(job)))
	}
	return append(steps, d.settler.restStep)
}

// begin looks at the disks afresh, and runs change with the turn.
func (d *Daemon) begin(change func() error) error {
	d.watcher.Survey(true)
	return d.worker.withTurn(context.Background(), change)
}

// command begins a job, and waits for it.
func (d *Daemon) command(ctx context.Context, start func() (*job, error), own ...step) (Report, error) {
	defer d.settler.policy.Hold()()
	var j *job
	if err := d.begin(func() (err error) { j, err = start(); return err }); err != nil {
		return Report{}, err
	}
	return d.await(ctx, j, own...)
}

// await works on the safety steps, and then on own, until j has ended.
func (d *Daemon) await(ctx context.Context, j *job, own ...step) (Report, error) {
	for {
		report, ended, err := j.outcome()
		if ended {
			return report, err
		}
		if ctx.Err() != nil {
			return report, ctx.Err()
		}
		if !d.running.Load() {
			d.watcher.LookIfDue()
		}
		_, _ = d.worker.work(ctx, d.safetyStepsAnd(own...)) // a failure that concerns j ends it
		_, ended, _ = j.outcome()
		if !ended {
			d.waitWhilePaused(ctx)
		}
	}
}
