package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/disk"
)

// loseFastDisks audits the hard disks after each stop. Now and then all fast members die, on a clone or for good.
func loseFastDisks(w *world) {
	t := &trial{w: w}
	switch newest := w.auditHardDisks(); {
	case !newest || !w.unharmed() || w.reshaping || len(w.config.fast) == 0 || len(w.soundFast()) < len(w.config.fast):
	case len(w.earlier) > 0 && w.oneIn(2):
		t.onClone("fast disks fail together", t.goOnWithout)
	case !w.tight && w.oneIn(5):
		t.onClone("fast disks fail together", pick(w, []func(){t.vanish, t.spoilUnsettled}))
	case w.oneIn(8) || len(w.earlier) > 0 && w.oneIn(3):
		w.killFastDisks()
	}
}

func (w *world) killFastDisks() {
	w.note("fast: all lost")
	for _, path := range w.config.fast {
		w.ail(path)
		w.discard(path)
	}
	w.fastLost, w.hurt = true, true
	w.history, w.earlier = slices.Concat(w.earlier, w.history), nil
}

// auditHardDisks is audit without any fast member. The tree may be as old as the last settling. It reports whether that is their newest, and not kept aside.
func (w *world) auditHardDisks() (newest bool) {
	w.enter("audit of the hard disks")
	synced := w.history
	w.auditing, w.history = true, slices.Concat(w.earlier, synced)
	defer func() { w.auditing, w.history = false, synced }()
	opts := w.options(w.survivors(false))
	store, err := blockstore.Open(opts)
	w.must(err, "open the hard disks")
	if opts.Older = store.Status().Rest.Stripes > 0; opts.Older {
		if w.unharmed() {
			w.failf("the hard disks' newest tree needs the fast members, and nothing has kept its data from settling first")
		}
		w.count("fast: the older tree is aside")
		w.must(store.Close(), "close the hard disks")
		store, err = blockstore.Open(opts)
		w.must(err, "open the hard disks' older tree")
	}
	fsys, err := w.openFS(store)
	w.must(err, "open the hard disks' files")
	seen := w.identifyBeside(fsys, w.bearable() < w.tolerance, w.tolerance)
	w.checkFS(fsys)
	w.must(store.Close(), "close the hard disks")
	if !seen.among(synced) {
		w.count("fast: the hard disks hold an earlier tree")
	}
	return !opts.Older
}

// goOnWithout starts the hard disks by themselves, and then brings the fast members back.
func (t *trial) goOnWithout() {
	w, synced := t.w, t.w.history
	for _, path := range w.config.fast {
		w.pulled = append(w.pulled, pulledDisk{path, w.host.Pull(path)})
	}
	settled, err := w.look(w.config.disks, "")
	w.must(err, "open the hard disks")
	missing := !settled.among(synced)
	err = t.start(false)
	if err == nil && missing || err != nil && !errors.Is(err, blockstore.ErrReadOnly) {
		w.failf("the hard disks lack synced changes: %t; and a start without force gets: %v", missing, err)
	}
	if w.drop(); !missing {
		return
	}
	w.must(t.start(true), "go on without the fast disks")
	w.history = slices.Concat(w.earlier, synced)
	w.current, w.held = w.identify(w.fs, false), nil
	w.drop()
	w.calm()
	t.readUnsettled(synced)

	w.history, w.intruder = []tree{w.current}, w.host.Disk(pick(w, w.config.fast))
	w.must(t.start(false), "mount beside fast disks that were given up")
	t.tryEverything()
	for _, path := range w.config.fast {
		if found := w.store.Inspect(path); found.State != blockstore.Forked {
			w.failf("%s was given up, and is %s: %s", path, found.State, found.Detail)
		}
	}
	w.identify(w.fs, false)
	w.count("trial: fast disks never merged")
}

// readUnsettled requires every synced change to read, as long as the pool has freed nothing.
func (t *trial) readUnsettled(synced []tree) {
	w := t.w
	w.auditing, w.history = true, synced
	defer func() { w.auditing = false }()
	opts := w.options(w.config.members())
	opts.Unsettled = true
	store, err := blockstore.Open(opts)
	w.must(err, "open the unsettled tree")
	fsys, err := w.openFS(store)
	w.must(err, "open the unsettled files")
	w.identify(fsys, false)
	w.must(store.Close(), "close the unsettled tree")
}

// mountUnsettled mounts the clone, and reports whether some data is on the fast members alone.
func (t *trial) mountUnsettled() bool {
	w := t.w
	w.must(t.start(false), "mount")
	w.current, w.held = w.identify(w.fs, false), nil
	if w.acknowledge(); w.store.Status().Rest.Stripes == 0 {
		w.comeToRest()
		w.write()
		w.seal()
		w.sync()
	}
	return w.store.Status().Rest.Stripes > 0
}

// vanish pulls all fast members of a mounted pool. It must wait for them unless it is forced, and be whole once they are back.
func (t *trial) vanish() {
	w, ctx := t.w, context.Background()
	if !t.mountUnsettled() {
		return
	}
	for _, path := range w.config.fast {
		w.ail(path)
		w.pulled = append(w.pulled, pulledDisk{path, w.host.Pull(path)})
	}
	w.store.Probe()
	if t.tryEverything(); !w.store.ReadOnly() || w.store.Status().Rest.Stranded == nil {
		w.failf("the pool goes on unasked without data that is on absent fast disks: %+v", w.store.Status().Rest)
	}
	if w.oneIn(2) {
		_, err := w.daemon.Settle(ctx, true)
		w.note("trial: forced on without unsettled data", fmt.Sprint(err))
		w.strict = true
		w.chown()
		w.sync()
		t.keepsAWholeTree()
	}
	w.calm()
	_, err := w.daemon.Repair(ctx, coding.Auto)
	w.must(err, "repair with the fast disks back")
	w.checkSettled("the fast disks' return")
	w.identify(w.fs, false)
	w.count("trial: vanished fast disks returned")
}

// spoilUnsettled deletes every copy of a fast stripe. The rest must settle.
func (t *trial) spoilUnsettled() {
	w := t.w
	if !t.mountUnsettled() {
		return
	}
	var lost []shardFile
	w.shardFiles(func(st *blockstore.Stripe, files []shardFile) {
		if st.Fast && (lost == nil || w.oneIn(2)) {
			lost = files
		}
	})
	for _, f := range lost {
		w.must(w.host.Disk(f.path).Delete(f.name), "delete a shard")
	}
	w.ail(w.config.fast[0])
	report, err := w.daemon.Settle(context.Background(), false)
	if rest := w.store.Status().Rest; err != nil || rest.Resting || rest.Stripes > 1 || rest.Stripes != report.Unrecoverable {
		w.failf("with one stripe lost, settling gets %v, gives up on %d, and leaves %+v", err, report.Unrecoverable, rest)
	}
	t.keepsAWholeTree()
	w.count("trial: settled around damage")
}

// keepsAWholeTree requires the hard disks to have one, whatever is done to a pool whose newest lacks data.
func (t *trial) keepsAWholeTree() {
	w := t.w
	t.tryEverything()
	w.identify(w.fs, true)
	w.drop()
	w.auditHardDisks()
	w.must(t.start(false), "mount a pool that lacks unsettled data")
}

// restAndSettle replaces some of the hard disks' data during a rest, unless the host crashes first.
func (w *world) restAndSettle(kept, doomed fs.Inode, fail bool) {
	for _, do := range []func(){
		w.restNow,
		func() { w.writeAt(kept, 1000, 70_000) },
		func() { w.removeAt(fs.Root, names[1], doomed) },
		w.sync,
		w.tidy,
		func() { w.setXattrTo(kept, 5*disk.PageSize) }, // which ends a segment whose tree names fast stripes
		w.sync,
		func() { w.writeAt(kept, 0, 100) },
		func() {
			if fail {
				w.outages = []*outage{{disk: w.ail(w.config.fast[0]), ops: writeOps, calls: maxCalls}}
			}
		},
		w.sync,
		w.settleAll,
		w.tidy,
	} {
		if !w.down {
			do()
		}
	}
}

func TestRestingAndSettlingSurviveACrashAtEachStep(t *testing.T) {
	if testing.Short() {
		t.Skip("it adds nothing under the race detector")
	}
	const mostCalls = 1000
	for _, form := range []struct {
		fast int
		fail bool // the first takes no writes from the middle of the rest on
	}{{1, false}, {2, false}, {1, true}} {
		eachSeed(0, mostCalls, func(call uint64) bool {
			w := newWorld(setting{seed: *seedFlag + call, fast: true, codes: []coding.Spec{{Kind: coding.RS, N: 3, K: 2}}})
			w.quota, w.features, w.shardPages, w.undisturbed = 0, nil, 8, true
			crashed := false
			err := w.attempt(func() { crashed = w.crashInARest(form.fast, form.fail, int(call)) })
			if err != nil || crashed && call == mostCalls-1 || !crashed && call == 0 {
				t.Errorf("%+v, with a crash before call %d: %v\n%s", form, call, err, w.tail())
			}
			return crashed && err == nil
		})
	}
}

func (w *world) crashInARest(fast int, fail bool, call int) (crashed bool) {
	for range fast {
		w.config.fast = append(w.config.fast, w.newFastDisk())
	}
	w.create()
	w.mount()
	for _, name := range names[:2] {
		w.createAt(fs.Root, name, fs.Node{Mode: syscall.S_IFREG | 0o644})
		w.writeAt(w.current[fs.Root].entries[name], 0, 70_000)
	}
	w.heal()
	w.enter("a rest")
	w.fuse, w.undisturbed = &fuse{calls: call}, true
	w.restAndSettle(w.current[fs.Root].entries[names[0]], w.current[fs.Root].entries[names[1]], fail)
	if crashed, w.fuse = w.down, nil; !crashed {
		if w.tally["rest: begun"] == 0 {
			w.failf("the pool has not rested")
		}
		w.unmount()
	}
	w.afterStop()
	if w.unharmed() && w.auditHardDisks() {
		t := &trial{w: w}
		t.onClone("fast disks fail together", t.goOnWithout)
	}
	w.live()
	return crashed
}
