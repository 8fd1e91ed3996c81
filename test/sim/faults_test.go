package sim

import (
	"fmt"
	"slices"
	"strings"
	"syscall"

	"crfs/internal/disk/simdisk"
)

// faults is what has been done to the disks since the pool was last seen to be
// whole. It is kept here, not asked of the pool, and decides what may be expected:
//
//   - While at most m disks are weak, any others may be lost too, up to m in all.
//   - More may be weak only if none has lost data. That is a storm: reads may
//     fail, but all must be there again when the disks are.
//   - Once a folder has had a lower tolerance, that is m. Each file is still held to its own.
type faults struct {
	weak      []*simdisk.Disk // may have missed writes, or lost data
	lossy     bool            // some data is gone for good
	rotten    bool            // and only a scrub is sure to find it
	hurt      bool            // a disk has met with worse than being filled
	filled    []*simdisk.Disk // by other programs
	intruder  *simdisk.Disk   // is from another history, and lies where a pulled member was
	undo      []func()        // each makes some files read again
	pulled    []pulledDisk
	outages   []*outage
	tolerance int // the least of the codes that stripes may have
	narrowest int // the least width of those codes
	fastFaults
}

type pulledDisk struct {
	path string
	disk *simdisk.Disk
}

// An outage fails some calls of one disk.
type outage struct {
	disk        *simdisk.Disk
	ops         []simdisk.Op // nil: any
	skip, calls int
	yank        bool // the disk is pulled at that call
}

func (w *world) storm() bool { return len(w.weak) > w.bearable() || w.fastStorm() }

func (f *faults) isWeak(d *simdisk.Disk) bool {
	return slices.Contains(f.weak, d) || slices.Contains(f.ailing, d)
}

func (f *faults) unharmed() bool { return len(f.weak)+len(f.ailing) == 0 }

// weaken picks a plugged-in disk to harm, or returns nil if the pool need not survive that.
func (w *world) weaken(lossy bool) (path string, d *simdisk.Disk) {
	path = pick(w, w.config.disks)
	return path, w.weakenAt(path, lossy)
}

func (w *world) weakenAt(path string, lossy bool) *simdisk.Disk {
	if isFast(path) {
		return w.weakenFast(path, lossy)
	}
	// With a member that has forgotten commits, an intruder could be part of a majority for its own history.
	d := w.host.Disk(path)
	if d == nil || w.intruder != nil && (lossy || d == w.intruder) {
		return nil
	}
	weak := w.weak
	if !w.isWeak(d) {
		weak = append(weak, d)
	}
	if len(weak) > w.bearable() && (lossy || w.lossy || !w.stormy) {
		return nil
	}
	w.weak, w.lossy, w.hurt, w.unscrubbed = weak, w.lossy || lossy, true, true
	if w.storm() {
		w.count("fault: more than m disks at once")
	}
	return d
}

func (w *world) pull() { w.pullAt(pick(w, w.config.disks)) }

func (w *world) pullAt(path string) {
	if w.weakenAt(path, false) != nil {
		w.note("fault: disk pulled", path)
		w.pulled = append(w.pulled, pulledDisk{path, w.host.Pull(path)})
	}
}

// longAbsence pulls one disk or as many as the code tolerates, and goes on without them for long enough that the daemon may stop waiting.
func longAbsence(w *world) {
	for range pick(w, []int{1, 3 * w.tolerance}) {
		if len(w.weak) < w.tolerance {
			w.pull()
		}
	}
	w.store.Probe()
	for _, do := range []func(){w.chown, w.sync, w.runDaemon, w.runDaemon, w.runDaemon} {
		if !w.down {
			do()
		}
	}
}

func (w *world) plug() {
	if len(w.pulled) == 0 {
		return
	}
	i := w.rng.IntN(len(w.pulled))
	w.note("fault: disk returned", w.pulled[i].path)
	if w.host.Disk(w.pulled[i].path) == w.intruder {
		w.intruder = nil
	}
	w.host.Plug(w.pulled[i].path, w.pulled[i].disk)
	w.pulled = slices.Delete(w.pulled, i, i+1)
}

// calm ends all faults that can be undone.
func (w *world) calm() {
	for _, undo := range slices.Backward(w.undo) {
		undo()
	}
	w.outages, w.undo = nil, nil
	for len(w.pulled) > 0 {
		w.plug()
	}
}

func (w *world) destroy() { w.destroyAt(pick(w, w.config.disks)) }

func (w *world) destroyAt(path string) {
	if w.weakenAt(path, true) != nil {
		w.discard(path)
	}
}

func (w *world) discard(path string) {
	if w.host.Pull(path); w.oneIn(3) {
		w.note("fault: disk lost for good", path)
		return
	}
	w.note("fault: disk swapped for a blank", path)
	w.host.Blank(path)
}

// replaceAndRegret swaps a sound disk for a blank, which dies as it is rebuilt, and puts the old one back.
func (w *world) replaceAndRegret() {
	path, old := w.weaken(true)
	if old == nil {
		return
	}
	w.note("fault: disk swapped for a blank", path)
	blank := w.host.Blank(path)
	for turns, more := 0, w.scaled(2); turns < 12 && more >= 0 && !w.down; turns++ {
		if w.stepDaemon(); has(blank, "crfs.label") {
			more--
		}
	}
	if has(blank, "crfs.label") {
		w.note("fault: replaced disk returned", path)
	}
	if w.host.Plug(path, old); !w.down {
		w.store.Probe()
	}
}

func (w *world) startOutage() { w.startOutageAt(pick(w, w.config.disks)) }

func (w *world) startOutageAt(path string) {
	d := w.weakenAt(path, false)
	if d == nil {
		return
	}
	o := &outage{disk: d, calls: pick(w, []int{1, 1, 1, 3, 30}), yank: w.oneIn(5)}
	if o.skip = w.scaled(6); w.oneIn(2) {
		o.skip = w.scaled(3)
		o.ops = pick(w, [][]simdisk.Op{{simdisk.OpSync}, {simdisk.OpSyncDir}, {simdisk.OpWrite}, {simdisk.OpRead}, {simdisk.OpRename, simdisk.OpMkdir}})
	}
	w.logf("an outage of %s: %d calls %v after %d", path, o.calls, o.ops, o.skip)
	w.outages = append(w.outages, o)
}

func (w *world) failCall(c simdisk.Call) error {
	for _, o := range w.outages {
		if o.disk != c.Disk || o.calls == 0 || o.ops != nil && !slices.Contains(o.ops, c.Op) {
			continue
		}
		if o.skip--; o.skip < 0 && o.yank && w.host.Disk(c.Path) == o.disk {
			o.calls = 0
			w.count("fault: disk pulled during a call")
			w.pullAt(c.Path)
		} else if o.skip < 0 {
			o.calls--
			w.note("I/O error: "+string(c.Op), c.Path+"/"+c.Name)
			return syscall.EIO
		}
	}
	return nil
}

func (w *world) rot() { w.rotAt(pick(w, w.config.disks)) }

func (w *world) rotAt(path string) {
	d := w.weakenAt(path, true)
	if d == nil {
		return
	}
	kind := pick(w, []string{"shards/", "shards/", "shards/", "journal/", "journal/", "checkpoints/", "crfs.label"})
	// A member that has lost both labels, its shards and its journal is rightly no member.
	names := slices.DeleteFunc(filesIn(d, kind), func(name string) bool { return name == w.safeLabel })
	if len(names) == 0 {
		return
	}
	name := pick(w, names)
	how, err := w.spoil(d, name)
	w.must(err, "rot")
	w.rotten, w.harmed = true, append(w.harmed, d)
	w.note("rot: "+how, fmt.Sprintf("%s/%s", path, name))
	w.count("rot: in " + strings.Trim(kind, "/"))
}

func (w *world) spoil(d *simdisk.Disk, name string) (how string, err error) {
	size, err := d.Size(name)
	if err != nil {
		return "", err
	}
	donor := w.host.Disk(pick(w, w.config.disks))
	switch choice := w.rng.IntN(5); {
	case choice == 0 || size == 0:
		return "file deleted", d.Delete(name)
	case choice == 1:
		return "file cut short", d.Truncate(name, w.rng.Int64N(size))
	case choice == 2 && donor != nil && len(donor.Files()) > 0:
		return "file swapped for another", donor.Copy(pick(w, donor.Files()), d, name)
	}
	return "bit flipped", d.Flip(name, w.rng.Int64N(size))
}

func filesIn(d *simdisk.Disk, prefix string) []string {
	return slices.DeleteFunc(d.Files(), func(name string) bool { return !strings.HasPrefix(name, prefix) })
}

func contentOf(d *simdisk.Disk, name string) []byte {
	data, _ := d.ReadFile(name) // nil stands for a missing file
	return data
}

func has(d *simdisk.Disk, name string) bool {
	_, err := d.Size(name)
	return err == nil
}
