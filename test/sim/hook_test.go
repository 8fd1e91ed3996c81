package sim

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"crfs/internal/disk/simdisk"
)

// maxCalls is far more than any step makes, unless it spins.
const maxCalls = 100_000

// A fuse counts down disk calls to a crash.
type fuse struct {
	calls   int
	anyCall bool   // or else only those that change a disk
	after   string // the kind of sync that starts the count, so that rare kinds get their crashes too
	// If set, the crash comes as this directory is synced again: the last moment at which the sync before matters.
	again *simdisk.Call
}

var writeOps = []simdisk.Op{simdisk.OpCreate, simdisk.OpMkdir, simdisk.OpRename, simdisk.OpRemove, simdisk.OpWrite, simdisk.OpAllocate, simdisk.OpSync, simdisk.OpSyncDir}

func changes(op simdisk.Op) bool { return slices.Contains(writeOps, op) }

// hook sees every disk call.
func (w *world) hook(c simdisk.Call) error {
	if w.calls++; w.calls > maxCalls {
		w.failf("%s does not end in seed %d", w.phase, w.seed) // under a lock this ends the process
	}
	if w.trace != nil {
		fmt.Fprintln(w.trace, c.Op, c.Path, c.Name)
	}
	if w.auditing {
		if changes(c.Op) {
			w.failf("a read-only mount does %s on %s/%s", c.Op, c.Path, c.Name)
		}
		return nil
	}
	if c.Disk == w.intruder && changes(c.Op) {
		w.failf("the disk from another history gets %s on %s/%s", c.Op, c.Path, c.Name)
	}
	w.countCall(c)
	w.interrupt(c)
	if w.burnFuse(c); w.down {
		return nil
	}
	if file := (folder{c.Disk, c.Name}); c.Op == simdisk.OpOpen {
		w.lookedFor[file] = w.mounts
	} else if mount, looked := w.lookedFor[file]; c.Op == simdisk.OpCreate && (!looked || mount != w.mounts || !strings.HasPrefix(c.Name, "shards/")) {
		w.checkFresh(c.Name)
	}
	if err := w.failCall(c); err != nil {
		return err
	}
	return w.dropSync(c)
}

// interrupt changes files in the middle of a read, a move, a mend or a
// checkpoint, at calls where the store holds no lock: a serial run has no other
// concurrency. A full pool or a failing index could need a lock that is held.
func (w *world) interrupt(c simdisk.Call) {
	checkpointing := w.exporting && c.Op == simdisk.OpCreate && strings.HasPrefix(c.Name, "checkpoints/")
	if !checkpointing && !strings.HasPrefix(c.Name, "shards/") || w.undisturbed {
		return
	}
	w.exporting = w.exporting && !checkpointing
	if w.daemon == nil || w.down || w.tight || w.scratch != "" || w.storm() {
		return
	}
	mending := c.Op == simdisk.OpSync && strings.HasSuffix(c.Name, ".tmp")
	meddling := w.meddle != nil && c.Op == simdisk.OpRead
	if !checkpointing && !meddling && (!mending && c.Op != simdisk.OpRead || !w.oneIn(12)) {
		return
	}
	w.undisturbed = true
	defer func() { w.undisturbed = false }()
	if meddling {
		w.meddle()
		return
	}
	w.note("files changed during: " + w.phase)
	if mending { // the member takes no other shard while it syncs this one, so nothing may be written
		pick(w, []func(){w.remove, w.truncate})()
		return
	}
	if w.changeFiles(); w.oneIn(2) && !w.down {
		w.sync()
	}
	if w.oneIn(2) && !w.down && !checkpointing {
		w.tidy()
	}
}

// lightFuse has the host crash some calls from now, which may be in a later step.
func (w *world) lightFuse() {
	if (w.fuse == nil || w.fuse.aimed() && w.oneIn(4)) && w.crashes < w.quota {
		w.fuse = &fuse{calls: w.scaled(8), anyCall: w.oneIn(5)}
	}
}

// aimFuse has the host crash soon after the next sync of the kind that this world is about.
func (w *world) aimFuse() {
	if w.target != "" && w.crashes < w.quota && w.oneIn(2) {
		w.fuse = &fuse{calls: w.scaled(5), after: w.target}
	}
}

func (w *world) burnFuse(c simdisk.Call) {
	if w.fuse != nil && w.fuse.burn(c) {
		w.note("crash before: "+string(c.Op), c.Path+"/"+c.Name)
		w.crash()
	}
}

func (f *fuse) aimed() bool { return f.after != "" || f.again != nil }

func (f *fuse) burn(c simdisk.Call) (done bool) {
	switch {
	case f.after != "":
	case f.again != nil:
		return c == *f.again
	case f.anyCall || changes(c.Op):
		f.calls--
	}
	return f.calls < 0
}

func (w *world) crash() {
	w.fuse, w.down = nil, true
	w.crashes++
	w.count("crashes")
	w.count("crash during: " + w.phase)
	if w.oneIn(3) {
		w.note("crash: kill")
		w.host.Kill()
		w.killed = true
		return
	}
	w.note("crash: power cut")
	if w.host.PowerCut(); w.killed {
		w.count("crash: power cut after a kill")
	}
	w.killed = false
}

// checkFresh requires each stripe id, and each epoch that a commit bears, to
// be used by one mount only. Copied segments are written under temporary names,
// and so are mended shards unless they were first looked for, so neither is seen here.
func (w *world) checkFresh(name string) {
	var id string
	switch fileKind(strings.CutSuffix(name, ".tmp")) {
	case "new shard":
		id = "stripe " + path.Base(name)[:16]
	case "commit":
		id = "epoch " + path.Base(name)[:8]
	default:
		return
	}
	if born, ok := w.born[id]; ok && born != w.mounts {
		w.failf("%s of mount %d is used again in mount %d", id, born, w.mounts)
	}
	w.born[id] = w.mounts
}
