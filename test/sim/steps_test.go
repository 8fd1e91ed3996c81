package sim

import (
	"errors"
	"slices"

	"crfs/blockstore"
)

// A step is one thing that a user, a daemon or the hardware does.
type step struct {
	phase  string
	weight int
	do     func(*world)
}

var allSteps = []step{
	{"file operations", 30, (*world).changeFiles},
	{"read", 4, (*world).readFile},
	{"commit", 12, (*world).sync},
	{"tidying", 8, (*world).tidy},
	{"checkpoint", 3, (*world).checkpoint},
	{"compaction", 5, func(w *world) { w.compact() }},
	{movePhase, 2, (*world).moveBesideClones},
	{"unmount", 1, (*world).unmount},
	{"background repair", 10, (*world).runDaemon},
	{"repair", 4, (*world).heal},
	{"batch of mends", 3, mendInOneBatch},
	{"reshaping", 3, (*world).reshape},
	{"fault", 2, (*world).pull},
	{"fault", 2, longAbsence},
	{"fault", 2, (*world).plug},
	{"fault", 1, (*world).destroy},
	{"fault", 3, (*world).startOutage},
	{"fault", 3, (*world).rot},
	{"fault", 1, (*world).replaceAndRegret},
}

// chooseSteps gives each world its own mix, as a step that is always there can hide what happens without it.
func (w *world) chooseSteps() {
	steps := slices.DeleteFunc(slices.Clone(allSteps), func(s step) bool { return s.phase == movePhase && w.dropped != "" })
	for _, f := range w.features {
		steps = append(steps, f.steps...)
	}
	for i, s := range steps {
		factor := pick(w, []int{0, 1, 1, 1, 3})
		if i == 0 {
			factor = 1
		}
		for range s.weight * factor {
			w.steps = append(w.steps, s)
		}
	}
}

func (w *world) takeStep() {
	s := pick(w, w.steps)
	if w.oneIn(12) {
		w.lightFuse()
	}
	w.enter(s.phase)
	w.watchSleep(s)
	if !w.down && w.oneIn(60) {
		w.enter("rest")
		w.crash()
	}
}

func (w *world) tidy() { w.excuse(w.store.Tidy()) }

func (w *world) checkpoint() {
	// A sync that finds the fast members failing, as they do in a crash too, waits for the checkpoint.
	resting := w.store.Resting()
	w.exporting = w.oneIn(2) && (!resting || w.fuse == nil && len(w.ailing) == 0)
	defer func() { w.exporting = false }()
	err := w.store.Checkpoint()
	if resting && len(w.ailing)+len(w.filled) > 0 && errors.Is(err, blockstore.ErrNoSpace) && !w.down {
		w.note("refused: a checkpoint that no fast disk takes")
	} else if w.excuse(err) {
		w.count("done: checkpoint")
		w.acknowledge()
	}
}
