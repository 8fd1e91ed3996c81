package sim

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"crfs/blockstore"
	"crfs/internal/disk/simdisk"
)

// A drawer holds copies of disks, which the owner puts back at the wrong time.
type drawer struct {
	w *world

	original, image *simdisk.Disk // a member, and what it once held
	machine         *machine      // to roll back to

	aside      pulledDisk        // holds the history that a rollback gave up
	twin       *simdisk.Disk     // what the rollback put in its place
	diverged   bool              // a later mount had made changes durable on it
	shards     map[string][]byte // that the history which was given up had written
	rolledBack int               // after this mount
	restored   []tree            // the trees that the rollback may have brought back
}

// A machine is the snapshot of a virtual one, taken while no disk was weak.
type machine struct {
	originals, images map[string]*simdisk.Disk
	index             string // its copy, if it was at rest
	running           bool
	config            config
	history           []tree
	faults            faults
	born              map[string]int
	reshaping         bool
}

func newDrawer(w *world) feature {
	if !w.oneIn(3) {
		return feature{}
	}
	d := &drawer{w: w}
	return feature{
		steps: []step{
			{"fault", 3, func(*world) { d.copyOrRestoreOne() }},
			{"fault", 1, func(*world) { d.snapshot() }},
			{"fault", 6, func(*world) { d.putBackDisk() }},
			{"fault", 12, func(*world) { d.putBackShards() }},
		},
		stopped: func() {
			switch {
			case d.machine == nil && (d.aside.disk == nil || w.oneIn(4)):
				d.snapshot()
			case d.machine != nil && w.oneIn(2):
				d.rollBack()
			case w.oneIn(2):
				d.putBackDisk()
			}
		},
	}
}

// copyOrRestoreOne takes the image of a member, or writes it back over the member.
func (d *drawer) copyOrRestoreOne() {
	w := d.w
	i := slices.IndexFunc(w.config.disks, func(path string) bool { return w.host.Disk(path) == d.original })
	if d.original == nil || i < 0 {
		if member := w.host.Disk(pick(w, w.config.disks)); len(w.weak) == 0 && slices.Contains(w.whole, member) {
			d.original, d.image = member, member.Clone()
		}
		return
	}
	if path := w.config.disks[i]; w.weakenAt(path, true) != nil {
		w.note("drawer: old image", path)
		d.original.Restore(d.image)
		w.rotten, d.original = true, nil
	}
}

func (d *drawer) snapshot() {
	w := d.w
	if len(w.weak) > 0 || d.machine != nil || w.started == 0 || w.fast {
		return
	}
	w.logf("  a snapshot of the machine")
	m := &machine{
		originals: map[string]*simdisk.Disk{}, images: map[string]*simdisk.Disk{}, running: w.store != nil,
		config: w.config, history: slices.Clone(w.history), faults: w.faults, born: maps.Clone(w.born), reshaping: w.reshaping,
	}
	for _, path := range w.paths {
		if member := w.host.Disk(path); member != nil {
			m.originals[path], m.images[path] = member, member.Clone()
		}
	}
	if w.scratch != "" && !m.running {
		m.index = w.copyIndex("snapshot")
	}
	d.machine = m
}

// rollBack puts every disk back as it was, and keeps one of the present ones aside.
func (d *drawer) rollBack() {
	w, m := d.w, d.machine
	w.calm()
	w.note("drawer: rollback")
	*d = drawer{w: w, rolledBack: w.mounts, restored: slices.Clone(m.history), shards: map[string][]byte{}}
	for _, member := range w.disksAt(w.config.disks) {
		for _, name := range filesIn(member, "shards/") {
			d.shards[name] = contentOf(member, name)
		}
	}
	if path := pick(w, m.config.disks); slices.Contains(w.whole, m.originals[path]) && w.host.Disk(path) == m.originals[path] && !w.isWeak(m.originals[path]) && !w.reshaping {
		d.aside, d.twin = pulledDisk{path, m.originals[path]}, m.images[path]
		d.diverged = !m.running && !w.history[0].named().among(m.history)
	}
	for _, path := range w.paths {
		if w.host.Pull(path); m.images[path] != nil {
			w.host.Plug(path, m.images[path])
		}
		if slices.Contains(w.harmed, m.originals[path]) {
			w.harmed = append(w.harmed, m.images[path])
		}
	}
	w.config, w.history, w.faults, w.born, w.reshaping = m.config, m.history, m.faults, m.born, m.reshaping
	w.whole, w.staleIndex, w.unscrubbed = nil, true, true
	// An index from the history that was given up would rightly need force, were it put back once a disk has died.
	if w.scratch != "" {
		w.must(os.RemoveAll(filepath.Join(w.scratch, olderIndex)), "delete a copy of the index")
	}
	if m.index != "" && w.oneIn(2) {
		w.must(os.RemoveAll(w.indexDir()), "delete the index")
		w.must(os.Rename(m.index, w.indexDir()), "roll the index back")
	}
}

// ripe reports that all members have gone on from the rollback. Before that, the disk aside would rightly be the newest.
// A start alone does not do: no disk shows its commit to be acknowledged, and the other history may have skipped that epoch.
func (d *drawer) ripe() bool {
	w := d.w
	return d.aside.disk != nil && w.started > d.rolledBack && !w.history[0].named().among(d.restored) && len(w.weak) == 0 && !w.reshaping &&
		w.host.Disk(d.aside.path) == d.twin && slices.Contains(w.config.disks, d.aside.path)
}

// putBackDisk swaps the disk aside for its twin.
func (d *drawer) putBackDisk() {
	w, path := d.w, d.aside.path
	if !d.ripe() || !d.diverged && w.store == nil || w.weakenAt(path, !d.diverged) == nil {
		return
	}
	w.note("drawer: disk from another history", path)
	w.host.Plug(path, d.aside.disk)
	if d.diverged {
		w.pulled, w.intruder = append(w.pulled, pulledDisk{path, d.twin}), d.aside.disk
		w.foreign = append(w.foreign, d.aside.disk)
	} else {
		w.weak, w.rotten = []*simdisk.Disk{d.aside.disk}, true
	}
	if w.store != nil {
		d.inspect(path)
	}
	d.aside = pulledDisk{}
}

// inspect lets a disk pass for a member only if all that it has to itself could be a tail that was never acknowledged.
func (d *drawer) inspect(path string) {
	w := d.w
	w.store.Probe()
	switch found := w.store.Inspect(path); {
	case !w.down && found.State != blockstore.Forked && (d.diverged || found.State != blockstore.Returned):
		w.failf("the disk from another history is %s: %s", found.State, found.Detail)
	case !d.diverged && (w.down || found.State == blockstore.Forked):
		w.note("fault: disk swapped for a blank", path)
		w.foreign = append(w.foreign, w.host.Disk(path))
		w.host.Blank(path)
	}
}

// putBackShards overwrites a member's shards with those that the other history wrote under the same names.
func (d *drawer) putBackShards() {
	w := d.w
	for _, path := range w.config.disks {
		member := w.host.Disk(path)
		if member == nil {
			continue
		}
		names := slices.DeleteFunc(filesIn(member, "shards/"), func(name string) bool {
			return d.shards[name] == nil || bytes.Equal(contentOf(member, name), d.shards[name])
		})
		if len(names) == 0 || w.weakenAt(path, true) == nil {
			continue
		}
		for _, name := range names {
			w.note("drawer: shards from another history", path+"/"+name)
			w.must(member.WriteFile(name, d.shards[name]), "copy a shard")
			delete(d.shards, name)
		}
		w.rotten, w.harmed = true, append(w.harmed, member)
		w.undisturbed = true
		w.identify(w.fs, false)
		w.undisturbed = false
		return
	}
}
