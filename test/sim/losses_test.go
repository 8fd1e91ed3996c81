package sim

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/disk/simdisk"
	"crfs/internal/placement"
)

// The checks here take disks away, and hold each file to its own tolerance.

// bearable is how many losses all files survive.
func (w *world) bearable() int { return min(w.tolerance, cmp.Or(w.lowest, w.tolerance)) }

// losses returns how many a tolerance stands for.
func (w *world) losses(t placement.Tolerance) int {
	if t.Lowered() {
		return min(t.Asked(), w.tolerance)
	}
	return max(t.Asked(), w.tolerance)
}

// checkLosses requires that what did not read in seen, which stands for t, is of files that need not survive so many losses.
func (w *world) checkLosses(t, seen tree, lost int) {
	trees := maps.Clone(seen[fs.Root].copies)
	if trees == nil {
		trees = map[string]tree{}
	}
	trees[""] = seen
	for _, name := range slices.Sorted(maps.Keys(trees)) {
		for _, id := range slices.Sorted(maps.Keys(trees[name])) {
			switch n, floor := trees[name][id], t.floor(id); {
			case len(n.unread) > 0 && w.losses(floor) >= lost:
				w.failf("inode %d (snapshot %q) should survive %d losses, and after %d it does not read at %v", id, name, w.losses(floor), lost, n.unread)
			case len(n.unread) > 0 && lost <= w.tolerance:
				w.count("tolerance: only a lowered file lost")
			case lost > w.tolerance && w.losses(floor) >= lost && stored(n.data) > 0 && name == "":
				w.count("tolerance: a file read past the pool's")
			case lost > w.tolerance && w.losses(floor) >= lost && stored(n.data) > 0:
				w.count("tolerance: a snapshot read past the pool's")
			}
		}
	}
}

// onCopy opens what is durable on some disks, read-only and with no index. The copy's hook sees only what use does.
func (w *world) onCopy(paths []string, use func(*simdisk.Host, *fs.FS)) {
	opts, host := w.options(paths), w.host.Durable(w.disksAt(paths), paths)
	opts.Host = host
	store, err := blockstore.Open(opts)
	w.must(err, "open a copy of "+strings.Join(paths, " "))
	fsys, err := w.openFS(store)
	w.must(err, "open the files of a copy")
	use(host, fsys)
	w.must(store.Close(), "close a copy")
}

// soundPaths returns the config's disks that nothing has been done to, in any order.
func (w *world) soundPaths() []string {
	sound := slices.DeleteFunc(slices.Clone(w.paths), func(path string) bool {
		d := w.host.Disk(path)
		return d == nil || d == w.intruder || w.isWeak(d) || !has(d, "crfs.label") && !has(d, "crfs.label.copy")
	})
	w.rng.Shuffle(len(sound), func(i, j int) { sound[i], sound[j] = sound[j], sound[i] })
	return sound
}

// auditEach reads the files without as many disks as each tolerance that there is allows.
func (w *world) auditEach() {
	if !w.history[0].hasSettings() || w.down || w.fastStorm() {
		return
	}
	var counts []int
	for _, floor := range w.history[0][fs.Root].settings.floors {
		counts = append(counts, w.losses(floor))
	}
	slices.Sort(counts)
	for _, lost := range slices.Compact(counts) {
		if sound := w.soundPaths(); lost >= len(w.weak) && lost-len(w.weak) < len(sound) {
			w.logf("  a look without %v and the weak", sound[:lost-len(w.weak)])
			w.onCopy(append(sound[lost-len(w.weak):], w.fastSurvivors()...), func(_ *simdisk.Host, fsys *fs.FS) { w.identifyWithout(fsys, lost) })
		}
	}
}

// checkLaid requires a folder to count as waiting each of its files that does not lie on one member.
func (w *world) checkLaid() {
	list, err := w.fs.Folders().List()
	w.must(err, "list the folders")
	asked, paths := w.current.onOneDisk(), w.current.paths(fs.Root, "/")
	for _, f := range list {
		files := slices.DeleteFunc(w.current.under(paths[f.Path]), func(id fs.Inode) bool { return !asked[id] || stored(w.current[id].data) == 0 })
		if f.Own.OneDisk != blockstore.On || len(files) <= f.Unlaid {
			continue
		}
		if spread := slices.DeleteFunc(files, w.liesAlone); len(spread) > f.Unlaid {
			w.failf("%s has %d files waiting to be laid, and the inodes %v need several disks", f.Path, f.Unlaid, spread)
		}
	}
}

// liesAlone reports whether reading a file wakes one member. It must then be whole with no other.
func (w *world) liesAlone(id fs.Inode) bool {
	read := func(fsys *fs.FS) {
		var n node
		if w.observeData(fsys, id, &n, len(w.current[id].data), false); !n.sameData(w.current[id].data) {
			w.failf("inode %d has wrong bytes", id)
		}
	}
	woken := map[string]bool{}
	w.onCopy(w.soundPaths(), func(host *simdisk.Host, fsys *fs.FS) {
		host.SetHook(func(c simdisk.Call) error {
			woken[c.Path] = true
			return nil
		})
		read(fsys)
		host.SetHook(func(simdisk.Call) error { return nil })
	})
	if len(woken) != 1 {
		return false
	}
	w.onCopy(slices.Collect(maps.Keys(woken)), func(_ *simdisk.Host, fsys *fs.FS) { read(fsys) })
	if w.store.Status().Code.K > 1 {
		w.count("folder: file read from one disk")
	}
	return true
}

// outliveLowered destroys as many disks as the pool survives. It must go on, and a repair must make all but the lowered files safe again.
func (t *trial) outliveLowered() {
	w := t.w
	w.must(t.start(false), "mount")
	w.current = w.identify(w.fs, false)
	w.acknowledge()
	w.settleAll()
	w.must(w.store.Commit(), "commit")
	w.drop()
	sound := slices.DeleteFunc(w.soundPaths(), func(path string) bool { return !slices.Contains(w.config.disks, path) })
	for _, path := range sound[:w.tolerance] {
		w.host.Blank(path)
	}
	w.must(t.start(2*w.tolerance >= len(sound)), "mount without as many disks as the pool survives")
	w.identifyWithout(w.fs, w.tolerance)
	report, err := w.daemon.Repair(context.Background(), coding.Auto)
	w.logf("  repair: %+v, %v", report, err)
	w.must(w.store.Commit(), "commit after a repair")
	sound = slices.DeleteFunc(w.soundPaths(), func(path string) bool { return !slices.Contains(w.config.disks, path) })
	w.onCopy(sound[w.tolerance:], func(_ *simdisk.Host, fsys *fs.FS) { w.identifyWithout(fsys, w.tolerance) })
	if report.Unrecoverable > 0 {
		w.count("trial: lowered files outlived")
	}
}
