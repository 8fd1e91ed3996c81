package sim

import (
	"fmt"
	"path"
	"strings"

	"crfs/internal/disk/simdisk"
)

// maxCalls is far more than any step makes, unless it spins.
const maxCalls = 100_000

// A fuse counts down disk calls to a crash.
type fuse struct {
	calls   int
	anyCall bool // or else only those that change a disk
}

func changes(op simdisk.Op) bool {
	switch op {
	case simdisk.OpCreate, simdisk.OpMkdir, simdisk.OpRename, simdisk.OpRemove, simdisk.OpWrite, simdisk.OpSync, simdisk.OpSyncDir:
		return true
	}
	return false
}

// hook sees every disk call.
func (w *world) hook(c simdisk.Call) error {
	if w.calls++; w.calls > maxCalls {
		w.failf("%s does not end", w.phase)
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
	if w.burnFuse(c); w.down {
		return nil
	}
	if c.Op == simdisk.OpCreate {
		w.checkStripeID(c.Name)
	}
	if err := w.failCall(c); err != nil {
		return err
	}
	return w.dropSync(c)
}

// lightFuse has the host crash some calls from now, which may be in a later step.
func (w *world) lightFuse() {
	if w.fuse == nil && w.crashes < w.quota {
		w.fuse = &fuse{calls: w.scaled(8), anyCall: w.oneIn(5)}
	}
}

func (w *world) burnFuse(c simdisk.Call) {
	if f := w.fuse; f != nil && (f.anyCall || changes(c.Op)) {
		if f.calls--; f.calls < 0 {
			w.note("crash before: "+string(c.Op), c.Path+"/"+c.Name)
			w.crash()
		}
	}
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

// checkStripeID requires all shards of a stripe to be first written in one mount.
// A mended shard is written under a temporary name, and so is not seen here.
func (w *world) checkStripeID(name string) {
	if !strings.HasPrefix(name, "shards/") || strings.HasSuffix(name, ".tmp") {
		return
	}
	id, _, _ := strings.Cut(path.Base(name), ".")
	if born, ok := w.born[id]; ok && born != w.mounts {
		w.failf("stripe id %s of mount %d is used again in mount %d", id, born, w.mounts)
	}
	w.born[id] = w.mounts
}
