package sim

import (
	"maps"
	"math"
	"slices"
	"syscall"

	"crfs/fs"
	"crfs/internal/disk/simdisk"
)

// A limit is the way in which a world's disks come to be full.
type limit string

const (
	smallDisks    limit = "small disks"
	fewInodes     limit = "few inodes"
	otherPrograms limit = "other programs"

	// The least that such disks have: the pool's reserve, and a little more.
	leastShards = 10
	leastInodes = 56
)

// newSqueeze adds the steps that fill a pool. None of them tidies it.
func newSqueeze(w *world) feature {
	if !w.tight {
		return feature{}
	}
	steps := []step{{"filling", 4, fillWithData}, {"churning", 4, churn}, {"emptying", 1, emptyIfSound}}
	if w.limit == otherPrograms {
		steps = append(steps, step{"fault", 6, fillMembers})
	}
	return feature{steps: steps}
}

// fillWithData appends to files until the pool refuses, in pieces that leave short stripes.
func fillWithData(w *world) {
	refused := w.tally["refused: pool full"]
	for i := 0; i < 40 && !w.down && w.tally["refused: pool full"] == refused; i++ {
		if w.createFile(); !w.down {
			w.write()
		}
		if !w.down && w.oneIn(2) {
			w.sync()
		}
	}
}

// churn makes the journal and the index grow without any new data, as chmod -R and renames do.
func churn(w *world) {
	commits, changes := w.scaled(6), []func(*world){(*world).chown, (*world).chown, (*world).rename, (*world).setXattr}
	// These take more pages than a small disk has, and as the record keeps its length, no refusal starts the upkeep.
	if w.limit == smallDisks && w.oneIn(8) {
		commits, changes = (leastShards+4)*w.shardPages, []func(*world){func(w *world) { w.chownTo(fs.Root, 200+w.rng.Uint32N(800)) }}
	}
	for ; commits >= 0 && !w.down; commits-- {
		if pick(w, changes)(w); !w.down {
			w.sync()
		}
	}
}

// fillMembers has other programs take all the space or all the inodes of some members. They do so once, as
// nothing could outlast a program that also takes each reserve when it is given up.
func fillMembers(w *world) {
	if w.lossy || len(w.filled) > 0 {
		return
	}
	room := pick(w, []simdisk.Room{{Bytes: math.MaxInt64}, {Inodes: math.MaxInt64}, {Bytes: math.MaxInt64, Inodes: math.MaxInt64}})
	all := w.oneIn(2)
	for _, path := range w.config.disks {
		if d := w.host.Disk(path); slices.Contains(w.whole, d) && (all || w.oneIn(2)) {
			d.Take(room)
			w.note("full: filled by other programs", path)
			if w.filled, w.unscrubbed = append(w.filled, d), true; !w.isWeak(d) {
				w.weak = append(w.weak, d)
			}
		}
	}
	// Else other faults most often come first, and excuse the pool.
	if w.oneIn(3) {
		if w.changeFiles(); !w.down {
			w.deleteBesideOthers()
		}
	}
}

// relieve ends what other programs have done, and half of the time first requires that it stops no delete.
func (w *world) relieve() {
	if w.oneIn(2) {
		w.deleteBesideOthers()
	}
	if w.down {
		return
	}
	for _, d := range w.filled {
		d.GiveBack()
	}
	w.filled = nil
}

func (w *world) deleteBesideOthers() {
	if len(w.filled) == 0 || w.hurt {
		return
	}
	if w.deleteAll(); !w.down {
		w.count("full: deleted while others fill the disks")
	}
}

func emptyIfSound(w *world) {
	if w.unharmed() && !w.reshaping {
		if w.deleteAll(); !w.down {
			w.writeAgain()
		}
	}
}

// deleteAll requires that every file can be deleted, durably, however full the members are.
func (w *world) deleteAll() {
	w.enter("emptying")
	// A member that a write has failed on needs the daemon to take it back.
	for turns := 0; turns < 100 && !w.down && w.store.Status().ReadOnly != nil; turns++ {
		w.stepDaemon()
	}
	w.strict = true
	defer func() { w.strict = false }()
	w.eachFeature(func(f feature) func() { return f.dropData })
	for len(w.held) > 0 && !w.down {
		w.release()
	}
	for _, do := range []func(){func() { w.deleteBelow(fs.Root) }, w.sync, func() { w.compact() }, w.tidy} {
		if !w.down {
			do()
		}
	}
	if !w.down {
		w.count("full: everything deleted")
	}
}

func (w *world) deleteBelow(dir fs.Inode) {
	entries := w.current[dir].entries
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		if w.deleteBelow(entries[name]); !w.down {
			w.removeAt(dir, name, entries[name])
		}
	}
}

// writeAgain requires an emptied pool to take a new file.
func (w *world) writeAgain() {
	w.strict = true
	defer func() { w.strict = false }()
	for !w.down && len(w.current.ofType(syscall.S_IFREG)) == 0 {
		if w.createFile(); len(w.current) > 4 {
			w.deleteBelow(fs.Root)
		}
	}
	if id, ok := w.someFile(); ok && !w.down {
		w.writeAt(id, 0, 20_000)
	}
	if !w.down {
		w.sync()
	}
	if !w.down {
		w.count("full: written again")
	}
}
