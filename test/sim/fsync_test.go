package sim

import (
	"cmp"
	"path"
	"strings"
	"sync/atomic"
	"testing"

	"crfs/internal/disk/simdisk"
)

type folder struct {
	disk *simdisk.Disk
	name string
}

// dropSync leaves out each sync of the kind that the world is to do without.
func (w *world) dropSync(c simdisk.Call) error {
	switch c.Op {
	case simdisk.OpCreate, simdisk.OpMkdir, simdisk.OpRename, simdisk.OpRemove:
		if w.lastEntry = c; c.Op != simdisk.OpRemove || path.Dir(c.Name) == "." {
			w.unsynced[folder{c.Disk, path.Dir(c.Name)}] = c
		}
	case simdisk.OpSync, simdisk.OpSyncDir:
		kind := syncKind(c, w.unsynced[folder{c.Disk, c.Name}])
		delete(w.unsynced, folder{c.Disk, c.Name})
		if f := w.fuse; f != nil && f.after == kind && w.oneIn(2) && (w.phase != "recovery" || w.oneIn(4)) {
			if f.after = ""; c.Op == simdisk.OpSyncDir && w.oneIn(2) {
				again := c
				f.again = &again
			}
		}
		if w.count("sync: " + kind); kind == w.dropped {
			return simdisk.ErrSkip
		}
	}
	return nil
}

// syncKind names what a sync is for. That of a directory is for the entry in it that changed last.
func syncKind(c, lastEntry simdisk.Call) string {
	if c.Op == simdisk.OpSync {
		name, replacing := strings.CutSuffix(c.Name, ".tmp")
		return fileKind(name, replacing) + ", data"
	}
	switch {
	case lastEntry.Op == simdisk.OpMkdir && c.Name == ".":
		return "top folder, name"
	case lastEntry.Op == simdisk.OpMkdir && c.Name == "shards":
		return "shard folder, name"
	case lastEntry.Op == simdisk.OpRemove:
		return "emptied disk"
	case lastEntry.Op == "":
		return "other"
	}
	return fileKind(lastEntry.Name, lastEntry.Op == simdisk.OpRename) + ", name"
}

func fileKind(name string, replacing bool) string {
	shard := strings.HasPrefix(name, "shards/")
	switch {
	case strings.HasPrefix(name, "crfs.label"):
		return "label"
	case shard && replacing:
		return "mended shard"
	case shard:
		return "new shard"
	case strings.HasPrefix(name, "checkpoints/"):
		return "checkpoint"
	case strings.HasPrefix(name, "reserve/"):
		return "reserve"
	case strings.HasPrefix(name, "cache/"):
		return "cache"
	case replacing:
		return "copied segment"
	case strings.Contains(name, "-0000000000000000-"):
		return "epoch marker"
	}
	return "commit"
}

// syncKinds are all that the store makes.
var syncKinds = []string{
	"label, data", "label, name", "top folder, name", "shard folder, name",
	"new shard, data", "new shard, name", "mended shard, data", "mended shard, name",
	"commit, data", "commit, name", "copied segment, data", "copied segment, name",
	"checkpoint, data", "checkpoint, name", "reserve, data", "reserve, name",
	"epoch marker, data", "epoch marker, name", "emptied disk",
}

// stepsToMiss are for syncs that matter only in a long chain of events, which the usual mix seldom makes.
var stepsToMiss = map[string][]step{
	// The power fails when a blank disk has just got its first folder.
	"label, name": {{"replacing", 1, func(w *world) {
		w.destroy()
		w.heal()
	}}},
	// A member that left in the middle of a segment returns, and the power fails during its first commit.
	"copied segment, name": {{"rejoining", 1, func(w *world) {
		w.chown()
		w.sync()
		w.pull()
		w.chown()
		if w.sync(); !w.down {
			w.heal()
		}
	}}},
}

func TestEachDroppedSyncIsCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("it adds nothing under the race detector")
	}
	for _, kind := range syncKinds {
		if kind == "epoch marker, data" {
			continue // the file is empty, so its name is all that can be lost
		}
		t.Run(kind, func(t *testing.T) {
			var caught atomic.Bool
			eachSeed(*seedFlag, cmp.Or(*crashesFlag/crashesPerWorld, 2000), func(seed uint64) bool {
				s := setting{seed: seed, dropped: kind, steps: stepsToMiss[kind]}
				breach := newWorld(s).run()
				if breach == nil {
					return true
				}
				// The same world must pass when it aims its crashes alike but drops nothing.
				control := newWorld(s)
				control.dropped = ""
				if err := control.run(); err != nil {
					t.Errorf("seed %d fails with every sync in place: %v\n%s", seed, err, control.tail())
				}
				t.Logf("caught by seed %d: %v", seed, breach)
				caught.Store(true)
				return false
			})
			if !caught.Load() {
				t.Error("no world missed it")
			}
		})
	}
}
