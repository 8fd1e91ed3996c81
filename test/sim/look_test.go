package sim

import (
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"crfs/coding"
)

// A look is a read-only open with the host's index, as status makes, and the open that follows it.
type look struct {
	name                  string
	firstStale, thenStale bool // it sees the disks that had left, in place of the others
	noCheckpoints         bool // so the index is the only way into the pool
	noSegments            bool // during the look, only the last one reads
}

var looks = []look{
	{name: "at the newer disks, and then the stale ones come", thenStale: true},
	{name: "at the stale disks, with no checkpoint to rebuild from", firstStale: true, noCheckpoints: true},
	{name: "while neither checkpoint nor journal reads", noCheckpoints: true, noSegments: true},
}

// lookWeakensNothing requires that disks which the host's index would open with the newest tree, or refuse, fare no worse after a look.
func lookWeakensNothing(w *world, l look) {
	w.scratch = filepath.Dir(w.copyIndex("trial/index"))
	disks := map[bool][]string{}
	disks[false], disks[true] = leaveSomeBehind(w)
	for _, d := range w.disksAt(w.config.disks) {
		for _, name := range filesIn(d, "checkpoints/") {
			if l.noCheckpoints {
				w.must(d.Truncate(name, 0), "spoil a checkpoint")
			}
		}
	}
	first, then := disks[l.firstStale], disks[l.thenStale]
	before, errBefore := w.look(then, w.copyIndex("before"))

	for _, d := range w.disksAt(first) {
		for segments := filesIn(d, "journal/"); l.noSegments && len(segments) > 1; segments = segments[1:] {
			w.must(d.Deny(segments[0], syscall.EIO), "spoil a segment")
		}
	}
	_, err := w.look(first, w.indexDir())
	w.logf("  a look %s: %v", l.name, err)
	for _, d := range w.disksAt(first) {
		d.Allow()
	}

	// An index that is behind the last sync may have known no better.
	switch after, errAfter := w.look(then, w.indexDir()); {
	case errAfter != nil && errBefore == nil:
		w.failf("after a look at %v, %v no longer open: %v", first, then, errAfter)
	case errAfter == nil && !after.among(w.history) && (errBefore != nil || before.differs(after) != ""):
		w.failf("after a look at %v, %v show an older tree than they did before", first, then)
	}
	w.count("trial: look")
}

// leaveSomeBehind pulls as many disks as may go, goes on without them, and kills the host when its index is some segments behind the journal.
func leaveSomeBehind(w *world) (newer, stale []string) {
	w.mount()
	for i := 0; i < 100 && len(w.pulled) < w.tolerance && 2*(len(w.pulled)+1) <= len(w.config.disks); i++ {
		w.pull()
	}
	w.store.Probe()
	for i := range 3 * w.shardPages {
		w.chown()
		if w.sync(); i == w.shardPages {
			w.checkpoint()
		}
	}
	w.chown() // with nothing left to commit, closing would save the index even after a kill
	w.host.Kill()
	w.drop()
	w.host.Restart()
	for _, p := range w.pulled {
		stale = append(stale, p.path)
	}
	w.calm()
	return slices.DeleteFunc(slices.Clone(w.config.disks), func(path string) bool { return slices.Contains(stale, path) }), stale
}

func TestALookWeakensNoGuard(t *testing.T) {
	for _, l := range looks {
		w := newWorld(setting{seed: *seedFlag, scratch: t.TempDir(), codes: []coding.Spec{{Kind: coding.RS, N: 4, K: 2}}})
		w.quota, w.features = 0, nil
		if err := w.attempt(func() { w.create(); lookWeakensNothing(w, l) }); err != nil {
			t.Errorf("a look %s: %v\n%s", l.name, err, w.tail())
		}
	}
}
