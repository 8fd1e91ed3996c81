package sim

import (
	"errors"
	"slices"

	"crfs/blockstore"
)

// mount recovers the pool, unless the host crashes on the way. Like an owner,
// it tries the disks as they are, then with all that can be brought back, and
// forces only if too many are gone for good.
func (w *world) mount() {
	w.enter("recovery")
	if w.aimFuse(); w.oneIn(6) {
		w.lightFuse()
	}
	// A mount in a storm may refuse. An index that was put back may vouch for disks that have been left behind.
	if w.storm() && w.staleIndex {
		w.calm()
	}
	disturbed := len(w.pulled)+len(w.outages)+len(w.undo) > 0
	err := w.tryMount(!disturbed)
	if err != nil && !w.down && disturbed {
		w.note("refused: a mount short of disks", err.Error())
		w.calm()
		err = w.tryMount(true)
	}
	if w.down {
		return
	}
	w.must(err, "mount")
	w.started, w.staleIndex = w.mounts, false
	if w.count("done: mount"); w.storm() && len(w.pulled)+len(w.undo) > 0 {
		w.count("done: mount in a storm")
	}
	failedReads := w.tally[unreadEvent]
	recovered := w.identifyBeside(w.fs, w.storm(), w.mayLack())
	if w.down {
		return
	}
	// Trees of the history may differ only in bytes that did not read. The next mount will tell.
	if w.tally[unreadEvent] > failedReads && len(w.history) > 1 {
		w.drop()
		w.calm()
		return
	}
	// The start of an epoch commits what was found.
	w.current, w.held = recovered, nil
	w.acknowledge()
	w.checkFS(w.fs)
	w.checkQuotas("a mount")
	w.checkRedundancy()
	w.checkBystanders()
	w.startDaemon(10 * w.seconds())
}

func (w *world) tryMount(mayForce bool) (err error) {
	w.mounts++
	w.oracle.Restart()
	opts := w.options(w.config.members())
	opts.IndexDir = w.indexDir()
	if w.store, err = blockstore.Open(opts); err != nil {
		return err
	}
	if err = w.store.StartWriting(false); err == nil && 2*len(w.disksAt(w.config.disks)) == len(w.store.Status().Disks) {
		w.count("done: start with half of the disks")
	}
	if errors.Is(err, blockstore.ErrReadOnly) && !w.down && mayForce && (w.lossy && w.outvoted() || w.fastLost && w.store.Status().Rest.Stranded != nil) {
		w.note("done: forced mount", err.Error())
		err = w.store.StartWriting(true)
	}
	if err == nil {
		w.fs, err = w.openFS(w.store)
	}
	if err != nil {
		w.drop()
	}
	return err
}

// checkBystanders requires that no join or removal, wherever it was cut short, leaves a disk that the pool disowns.
func (w *world) checkBystanders() {
	for _, path := range w.allPaths() {
		if d := w.host.Disk(path); d == nil || d == w.intruder || w.isWeak(d) || slices.Contains(w.harmed, d) {
			continue
		}
		switch d := w.store.Inspect(path); d.State {
		case blockstore.Online, blockstore.Blank, blockstore.Removed:
		default:
			if !w.down {
				w.failf("nothing was done to %s, and it is %s: %s", path, d.State, d.Detail)
			}
		}
	}
}

// outvoted reports whether the weak disks could be half of the pool, which has at least as many as its code is wide.
func (w *world) outvoted() bool { return 2*len(w.weak) >= w.narrowest }

// drop lets go of a store that is not expected to save anything.
func (w *world) drop() {
	if w.store != nil {
		_ = w.store.Close() // its disks are gone, or it never started
	}
	w.store, w.fs, w.daemon = nil, nil, nil
}

func (w *world) unmount() {
	if w.fast && !w.oneIn(3) {
		w.settleAll()
	}
	err := w.fs.Close()
	if w.excuse(errors.Join(err, w.store.Close())) {
		w.count("done: unmount")
		w.acknowledge()
	}
	w.drop()
	if !w.down {
		w.checkHandles()
	}
}

func (w *world) checkHandles() {
	for _, path := range w.allPaths() {
		if d := w.host.Disk(path); d != nil && d.Counters().Handles > 0 {
			w.failf("%s has %d files open after an unmount", path, d.Counters().Handles)
		}
	}
}

// afterStop brings the host back, and checks what is on the disks.
func (w *world) afterStop() {
	w.drop()
	w.host.Restart()
	if w.killed && w.oneIn(4) {
		w.note("crash: power cut after a kill")
		w.host.PowerCut()
		w.host.Restart()
		w.killed = false
	}
	w.down = false
	if w.storm() {
		w.calm()
	}
	w.auditOneDisk(w.audit())
	if w.fast {
		loseFastDisks(w)
	}
	w.disturbIndex()
	if len(w.config.disks) > 1 && w.oneIn(20) {
		w.swapPaths()
	}
	// A disk that was being written may alone hold the newest commit.
	if path := w.lastEntry.Path; w.oneIn(5) && slices.Contains(w.config.members(), path) {
		w.pullAt(path)
	}
	w.eachFeature(func(f feature) func() { return f.stopped })
}

func (w *world) swapPaths() {
	a, b := pick(w, w.config.disks), pick(w, w.config.disks)
	if a != b && len(w.weak) == 0 && !w.reshaping {
		w.note("fault: paths swapped", a, b)
		w.host.Swap(a, b)
	}
}

// audit opens the pool read-only with no index and no config, and without as
// many disks as may be lost. Now and then it leaves out more, which may cost
// data but must not change the tree. It returns the members that the pool has.
func (w *world) audit() (members []blockstore.Disk) {
	w.enter("audit")
	w.auditing = true
	defer func() { w.auditing = false }()
	beyond := !w.storm() && w.tolerance+1 < w.narrowest && w.oneIn(10)
	paths := append(w.survivors(beyond), w.fastSurvivors()...)
	store, err := blockstore.Open(w.options(paths))
	if beyond && errors.Is(err, blockstore.ErrTooFew) {
		w.count("refused: opening past the tolerance")
		return nil
	}
	w.must(err, "open what is left")
	fsys, err := w.openFS(store)
	w.must(err, "open the files that are left")
	if beyond {
		w.identify(fsys, true)
	} else {
		w.identifyBeside(fsys, w.bearable() < w.tolerance, w.tolerance)
		w.checkFS(fsys)
		w.count("done: audit")
	}
	members = store.Status().Disks
	w.must(store.Close(), "close what is left")
	return members
}

// auditOneDisk requires any member by itself to list every name, as of its last commit.
func (w *world) auditOneDisk(members []blockstore.Disk) {
	path := pick(w, w.config.disks)
	d := w.host.Disk(path)
	// In a storm a member may have rejoined while no disk with the checkpoint was there, and be waiting for the next one.
	if w.reshaping || !slices.Contains(w.whole, d) || w.isWeak(d) && (w.lossy || w.storm() || len(w.undo) > 0) {
		return
	}
	// The daemon empties a disk that returns after a spare has taken its place, and a crash may keep that from the config.
	if w.isWeak(d) && !slices.ContainsFunc(members, func(m blockstore.Disk) bool { return m.Path == path }) {
		return
	}
	w.enter("audit of " + path + " alone")
	seen, err := w.look([]string{path}, "")
	w.must(err, "open one disk")
	if !seen.among(w.history) && !seen.among(w.earlier) && (!w.isWeak(d) || !seen.among(w.past)) {
		w.failf("%s alone shows a wrong tree; beside the synced one, %s", path, w.history[0].differs(seen))
	}
	w.count("done: audit of one disk")
}

// look opens the pool read-only, as status does, and reads what it can.
func (w *world) look(paths []string, indexDir string) (tree, error) {
	w.auditing = true
	defer func() { w.auditing = false }()
	opts := w.options(paths)
	opts.IndexDir = indexDir
	store, err := blockstore.Open(opts)
	if err != nil {
		return nil, err
	}
	fsys, err := w.openFS(store)
	w.must(err, "open the files")
	seen := w.readTree(fsys, true)
	w.must(store.Close(), "close a read-only pool")
	return seen, nil
}

// survivors returns the hard disks that an audit may use, in any order.
func (w *world) survivors(beyond bool) []string {
	var weak, sound []string
	for _, path := range w.paths {
		switch d := w.host.Disk(path); {
		case d == nil || d == w.intruder:
		case w.isWeak(d):
			weak = append(weak, path)
		case has(d, "crfs.label") || has(d, "crfs.label.copy"):
			sound = append(sound, path)
		}
	}
	w.rng.Shuffle(len(sound), func(i, j int) { sound[i], sound[j] = sound[j], sound[i] })
	lost := max(0, w.tolerance-len(w.weak))
	if beyond {
		lost++
	}
	if !w.storm() && w.oneIn(2) {
		weak = nil
	}
	w.logf("  without %v, with %v and the weak %v", sound[:lost], sound[lost:], weak)
	return slices.Concat(weak, sound[lost:])
}

// excuse reports whether a step worked, and fails the world unless a fault explains why not.
func (w *world) excuse(err error) bool {
	if err != nil && !w.down {
		w.logf("  failed: %v", err)
	}
	switch {
	case w.down:
	case err == nil:
		return true
	case w.strict:
		w.failf("%s: %v", w.phase, err)
	case w.storm():
		w.count("refused: in a storm")
	case w.outvoted() && w.store.Status().ReadOnly != nil:
		w.count("refused: no quorum")
	default:
		w.failf("%s: %v", w.phase, err)
	}
	return false
}
