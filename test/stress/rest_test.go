package stress

import (
	"context"
	"errors"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/fs"
	"crfs/internal/disk/simdisk"
)

// restsAndSettles has users work while the pool comes to rest and settles again and again, and its first fast disk fails, fills or is pulled.
func restsAndSettles(w *world) {
	w.choose()
	var fast []string
	for range pick(w, 1, 1, 2) {
		fast = append(fast, w.newFastDisk(pick(w, 64*mib, 24*w.shardBytes())))
	}
	sizes := roomy(pick(w, 3, 4))
	if w.oneIn(3) {
		sizes = slices.Repeat([]int64{w.shardBytes() * (24 + w.rng.Int64N(20))}, len(sizes))
	}
	w.create(w.anyWidth(len(sizes), 1), sizes, fast...)
	jobs := []func(context.Context){
		w.newUser().job(10 * time.Millisecond), w.newUser().job(50 * time.Millisecond), w.newUser().job(50 * time.Millisecond),
		w.again("rest", pick(w, 20*time.Millisecond, 200*time.Millisecond), w.restOrSettle),
		w.again("compaction", 200*time.Millisecond, w.compact),
		w.again("checkpoint", time.Second, func(context.Context) error { return w.store.Checkpoint() }),
		w.again("snapshots", time.Second, w.rotateSnapshots),
		w.again("fsck", time.Second, func(context.Context) error { return w.check() }),
	}
	for range 3 {
		stop := background(jobs...)
		w.sched.Await(w.rng.IntN(10_000), 10*time.Second)
		for i := 0; i < 50 && !w.store.Resting(); i++ {
			w.sched.Await(200, time.Second)
		}
		w.sched.Await(w.scaled(12), time.Second)
		mend := w.harmFast(fast[0])
		w.sched.Await(w.scaled(14), 5*time.Second)
		if w.oneIn(2) {
			w.crash()
		}
		stop()
		if mend(); !w.crashed.Load() {
			w.mustBecomeWhole()
		}
		w.unmount()
		w.auditHardDisks(fast)
		w.mount(false)
		w.recover()
		w.mustBecomeWhole()
	}
	w.mustEmpty()
}

func (w *world) newFastDisk(size int64) string {
	path := w.newDisk(size)
	w.alter(func(b *bay) { b.fast = true }, path)
	w.fast = append(w.fast, w.host.Disk(path))
	return path
}

// restOrSettle does not wait for the daemon, which would not let so busy a pool rest.
func (w *world) restOrSettle(ctx context.Context) error {
	if w.store.Resting() && w.oneIn(3) {
		_, err := w.daemon.Settle(ctx, false)
		if errors.Is(err, blockstore.ErrNoSpace) {
			return wrongResult("what write accepted does not settle: " + err.Error())
		}
		return err
	}
	if w.store.Rest(ctx, time.Now()) == nil { // it may refuse
		w.note("rest: begun")
	}
	return nil
}

// harmFast returns what ends the harm.
func (w *world) harmFast(path string) (mend func()) {
	if w.store.Resting() {
		w.count("rest: a fast disk fails")
	}
	w.alter(func(b *bay) { b.ailing = true }, path)
	switch w.rng.IntN(3) {
	case 0:
		return w.pull(path)
	case 1:
		w.fill(path)
		return w.host.Disk(path).GiveBack
	}
	w.note("disks: read-only", path)
	w.alter(func(b *bay) { b.readOnly = true }, path)
	return func() { w.alter(func(b *bay) { b.readOnly = false }, path) }
}

// auditHardDisks requires them to hold a whole pool without the fast ones and any one of themselves, if only as their older tree.
func (w *world) auditHardDisks(fast []string) {
	opts := w.options()
	opts.Paths = slices.DeleteFunc(w.shuffled(), func(path string) bool { return slices.Contains(fast, path) })[w.tolerance:]
	opts.Host = w.host.Durable(w.disksAt(opts.Paths), opts.Paths)
	store, err := blockstore.Open(opts)
	w.must(err, "open the hard disks")
	if opts.Older = store.Status().Rest.Stripes > 0; opts.Older {
		w.must(store.Close(), "close the hard disks")
		store, err = blockstore.Open(opts)
		w.must(err, "open the hard disks' older tree")
	}
	files, err := fs.Open(store, fs.Options{Serial: true})
	w.must(err, "open the hard disks' files")
	w.must(files.Check(func(problem string) { w.failf("fsck of the hard disks: %s", problem) }), "fsck of the hard disks")
	for _, u := range w.users {
		for _, f := range u.own {
			_, err := lookUp(files, f.name)
			w.must(err, "read the hard disks")
		}
	}
	w.must(errors.Join(files.Close(), store.Close()), "close the hard disks")
}

func (w *world) disksAt(paths []string) (disks []*simdisk.Disk) {
	for _, path := range paths {
		disks = append(disks, w.host.Disk(path))
	}
	return disks
}
