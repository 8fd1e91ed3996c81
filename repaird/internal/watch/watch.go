// Package watch looks at the paths that the config lists. It takes back the
// members that return, and remembers what else it finds. It wakes no disk that is unchanged.
package watch

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/view"
)

const (
	// Every is the longest time between two looks.
	Every = time.Second
	// minGap spaces the looks that hints ask for.
	minGap = 100 * time.Millisecond
)

// Options connect a Watcher to the rest of the daemon.
type Options struct {
	Store   *blockstore.Store
	Lists   *Lists
	Clock   *clock.Clock
	View    func() *view.View
	Observe func(*view.View)        // gets the view of each look, one at a time
	Vet     func(path string) error // says why a blank directory cannot become a member; may be nil
	Wake    clock.Signal            // raised when there may be new work
	Log     *slog.Logger
}

// A Watcher is safe for concurrent use. Its locks are taken in the order
// looking, a directory's open, mu. No call to the store is made under mu.
type Watcher struct {
	store   *blockstore.Store
	lists   *Lists
	clock   *clock.Clock
	view    func() *view.View
	observe func(*view.View)
	vet     func(path string) error
	wake    clock.Signal
	log     *slog.Logger

	mountChanges atomic.Int64

	looking  sync.Mutex // held for a look; guards lastLook
	lastLook time.Time

	mu   sync.Mutex // guards dirs, and most of each directory
	dirs map[string]*directory
}

// New returns a Watcher that has not looked yet.
func New(o Options) *Watcher {
	return &Watcher{
		store: o.Store, lists: o.Lists, clock: o.Clock, view: o.View, observe: o.Observe, vet: o.Vet, wake: o.Wake, log: o.Log,
		dirs: map[string]*directory{},
	}
}

// Run looks every second, and at each hint of a change, until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	hints := w.hints(ctx)
	ticker := time.NewTicker(Every)
	defer ticker.Stop()
	for ctx.Err() == nil {
		w.Look()
		select {
		case <-ctx.Done():
		case <-time.After(minGap):
		}
		select {
		case <-ctx.Done():
		case <-ticker.C:
		case <-hints:
		case <-w.store.Changed():
		}
	}
}

// LookIfDue stands in for Run while a command works on an unmounted pool.
func (w *Watcher) LookIfDue() {
	w.looking.Lock()
	due := w.clock.Serial || time.Since(w.lastLook) >= Every
	w.looking.Unlock()
	if due {
		w.Look()
	}
}

// Look takes one look at everything, and waits for no disk. It is a second of a serial run.
func (w *Watcher) Look() {
	w.looking.Lock()
	defer w.looking.Unlock()
	w.clock.Tick()
	w.lastLook = w.clock.Now()
	w.store.Probe()
	v := w.view()
	w.observe(v)
	for _, d := range w.withoutOnlineMember(v) {
		if d.checking.CompareAndSwap(false, true) {
			w.clock.Go(func() {
				defer d.checking.Store(false)
				w.check(d, v)
			})
		}
	}
	w.wake.Raise()
}

// Survey inspects every listed path with no member online, and waits for the
// answers. With rejoin it takes back the members that it finds.
func (w *Watcher) Survey(rejoin bool) {
	w.store.Probe()
	for again := true; again; {
		w.looking.Lock() // a look with an older view would forget what is found here
		v := w.view()
		dirs := w.withoutOnlineMember(v)
		w.looking.Unlock()
		w.clock.Each(len(dirs), func(i int) {
			if state := w.inspect(dirs[i], v).State; rejoin && (state == blockstore.Returned || state == blockstore.Faulted) {
				w.rejoin(dirs[i])
			}
		})
		// A member that came back at another path changes whom a blank replaces.
		again = len(w.view().Layout.Targets()) > len(v.Layout.Targets())
	}
}

// withoutOnlineMember returns those listed directories. It also forgets what was found where a member is attached now.
func (w *Watcher) withoutOnlineMember(v *view.View) (dirs []*directory) {
	for _, path := range w.lists.all() {
		dirs = append(dirs, w.directory(path))
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(dirs, func(d *directory) bool {
		m, attached := v.AttachedAt(d.path)
		if attached {
			d.forget()
		}
		return view.Online(m)
	})
}

func (w *Watcher) directory(path string) *directory {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.dirs[path] == nil {
		w.dirs[path] = &directory{path: path}
	}
	return w.dirs[path]
}

// A Dir is what the watcher knows of a path at which no member is attached.
type Dir struct {
	Path       string
	Role       Role
	Found      blockstore.Disk // zero until it has been inspected
	Since      time.Time       // from when it has been so
	MountPoint bool
	Refusal    error     // why it could not be adopted
	NextTry    time.Time // when its adoption may be tried again
}

// Dir touches no disk.
func (w *Watcher) Dir(path string) Dir {
	d, role := w.directory(path), w.lists.Role(path)
	w.mu.Lock()
	defer w.mu.Unlock()
	return Dir{path, role, d.found, d.since, d.stamp.MountPoint, d.refusal, d.adoption.Until}
}

// Dirs returns those of all listed paths, the hot spares last.
func (w *Watcher) Dirs() (dirs []Dir) {
	for _, path := range w.lists.all() {
		dirs = append(dirs, w.Dir(path))
	}
	return dirs
}

// Inspect reads what is at path now.
func (w *Watcher) Inspect(path string) blockstore.Disk { return w.inspect(w.directory(path), w.view()) }

// Add is the store's Add, or with fast its AddFast, at a moment when the watcher does not have the directory open.
func (w *Watcher) Add(path string, replaces blockstore.MemberID, fast bool) (id blockstore.MemberID, err error) {
	d := w.directory(path)
	d.open.Lock()
	defer d.open.Unlock()
	if fast {
		id, err = w.store.AddFast(path)
	} else {
		id, err = w.store.Add(path, replaces)
	}
	if id != 0 {
		w.mu.Lock()
		defer w.mu.Unlock()
		d.found = blockstore.Disk{}
	}
	return id, err
}

// AdoptionFailed keeps the reason until the directory changes, and puts off the next try.
func (w *Watcher) AdoptionFailed(path string, reason error) {
	d := w.directory(path)
	w.mu.Lock()
	defer w.mu.Unlock()
	d.refusal = reason
	d.adoption.Extend(w.clock.Now(), clock.LongestWait)
}
