package sim

import (
	"cmp"
	"slices"
	"testing"

	"crfs/coding"
)

// newHalves has the owner, between mounts, look at the pool with the host's index, and plug in the wrong disks.
func newHalves(w *world) feature {
	return feature{stopped: func() {
		if w.scratch != "" && w.oneIn(2) {
			w.enter("status")
			_, _ = w.look(w.config.members(), w.indexDir()) // it is here for what it does to the index
		}
		if w.stormy && (w.scratch != "" || w.oneIn(4)) {
			swapHalves(w)
		}
	}}
}

// swapHalves brings back the disks that were pulled, and pulls the others. A mount must then refuse, or know of every sync.
func swapHalves(w *world) {
	if len(w.pulled) == 0 || w.lossy || w.intruder != nil {
		return
	}
	present := slices.DeleteFunc(slices.Clone(w.config.disks), func(path string) bool { return w.host.Disk(path) == nil })
	w.calm()
	for _, path := range present {
		w.pullAt(path)
	}
	w.count("fault: halves swapped")
}

// Few worlds have both an index on the host and a pool that works on with half of its disks. These all do.
func TestOnlyOneHalfGoesOn(t *testing.T) {
	even := []coding.Spec{{Kind: coding.RS, N: 2, K: 1}, {Kind: coding.RS, N: 4, K: 2}}
	steps := []step{
		{"file operations", 1, func(w *world) {
			if w.changeFiles(); !w.down {
				w.sync()
			}
		}},
		{"tidying", 1, (*world).tidy},
		{"unmount", 1, (*world).unmount},
		{"rest", 1, (*world).crash},
		{"repair", 1, func(w *world) {
			w.heal()
			for i := 0; i < 20 && !w.down && len(w.weak) < w.tolerance; i++ {
				w.pull()
			}
		}},
	}
	steps = append(steps, steps[0], steps[0], steps[4])
	worlds := (cmp.Or(*crashesFlag, 4*crashesPerWorld) + crashesPerWorld - 1) / crashesPerWorld
	total := simulateAll(t, worlds, func(seed uint64) setting {
		return setting{seed: seed, scratch: t.TempDir(), codes: even[seed%2:][:1], steps: steps, storms: true}
	})
	for _, event := range []string{"done: start with half of the disks", "fault: halves swapped"} {
		if total[event] == 0 && !t.Failed() {
			t.Errorf("this never happened: %q", event)
		}
	}
}
