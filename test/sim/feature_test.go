package sim

import (
	"slices"

	"crfs/blockstore"
	"crfs/fs"
	"crfs/repaird"
)

// A feature adds to a world from a file of its own. Any field may be nil.
// Its state lives in its closures or, if a crash or a rollback can undo it, in the model: see node.copies.
type feature struct {
	steps         []step
	storeOptions  func(*blockstore.Options) // for Create and for every Open
	fsOptions     func(*fs.Options)
	daemonOptions func(*repaird.Options)
	// observe adds to seen, which was just read from fsys, what the feature keeps in the model.
	observe func(fsys *fs.FS, seen tree, mayFail bool)
	// dropData lets go of all file data that the feature holds, as the owner of a full pool would.
	dropData func()
	// healed checks a pool that has just been repaired to full health.
	healed func()
	// mounted runs before the first step of a mount.
	mounted func()
	// stopped runs between two mounts.
	stopped func()
}

// allFeatures are asked once by each world, before its pool is made. One that
// stays out of a world returns the zero feature. A world whose fixture is set
// starts from the pool of an earlier release, and is never created.
var allFeatures = []func(*world) feature{newSnapshots, newSealing, newUpgrades, newFolders, newResting}

// ownerSlips are features too.
var ownerSlips = []func(*world) feature{newDrawer, newDoubts, newSqueeze, newHalves, newTrials}

func (w *world) chooseFeatures() {
	for _, choose := range slices.Concat(ownerSlips, allFeatures) {
		w.features = append(w.features, choose(w))
	}
}

// adjust passes options through each feature's hook for them.
func adjust[T any](w *world, opts T, hook func(feature) func(*T)) T {
	for _, f := range w.features {
		if change := hook(f); change != nil {
			change(&opts)
		}
	}
	return opts
}

// eachFeature calls one hook of each feature, until the host crashes.
func (w *world) eachFeature(hook func(feature) func()) {
	for _, f := range w.features {
		if do := hook(f); do != nil && !w.down {
			do()
		}
	}
}
