package sim

import (
	"slices"

	"crfs/blockstore"
	"crfs/fs"
	"crfs/internal/crypt"
	"crfs/internal/disk/simdisk"
	"crfs/test/oracle"
)

// readEvery is how many syncs there are to one after which all files are read from what would be left.
const readEvery = 4

// harm tells the oracle what the world has done to the disks.
type harm struct{ *world }

func (h harm) Tolerance() int               { return h.tolerance }
func (h harm) Spare() int                   { return h.tolerance - h.mayLack() }
func (h harm) Fast(d *simdisk.Disk) bool    { return h.isFastDisk(d) }
func (h harm) FastSpare() int               { return len(h.soundFast()) - 1 }
func (h harm) Foreign(d *simdisk.Disk) bool { return slices.Contains(h.foreign, d) }

func (h harm) Asked(inode uint64) int { return h.losses(h.current.floor(fs.Inode(inode))) }

func (h harm) Secret() *crypt.Secret {
	return adjust(h.world, blockstore.Options{}, func(f feature) func(*blockstore.Options) { return f.storeOptions }).Secret
}

func (h harm) Spoiled(d *simdisk.Disk) bool {
	return h.isWeak(d) && (h.rotten || len(h.undo) > 0) || slices.Contains(h.harmed, d) && !slices.Contains(h.whole, d)
}

// watch has the oracle judge every call on the world's own machine. Trials run on a clone, unwatched.
func (w *world) watch() {
	w.oracle = oracle.New(w.host, harm{w})
	w.watched = w.dropped == "" // a dropped sync must be found by what it does to the files
	if !w.watched {
		return
	}
	w.host.SetWitness(func(c simdisk.Call, fault error) {
		if !w.auditing {
			w.must(w.oracle.Witness(c, fault), "the oracle")
		}
	})
}

// checkSync follows a sync that the model has acknowledged.
func (w *world) checkSync() {
	if !w.watched {
		return
	}
	read := func(store *blockstore.Store) error {
		fsys, err := fs.Open(store, fs.Options{Serial: true})
		if err == nil && w.unharmed() {
			w.identifyBeside(fsys, w.bearable() < w.tolerance, w.tolerance)
		} else if err == nil {
			w.identify(fsys, true)
		}
		return err
	}
	if w.tally["done: sync"]%readEvery != 0 {
		read = nil
	}
	w.must(w.oracle.Synced(read), "the oracle")
}
