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
type faults struct {
	weak      []*simdisk.Disk // may have missed writes, or lost data
	lossy     bool            // some data is gone for good
	rotten    bool            // and only a scrub is sure to find it
	pulled    []pulledDisk
	outages   []*outage
	tolerance int // the least of the codes that stripes may have
	narrowest int // the least width of those codes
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

func (f *faults) storm() bool { return len(f.weak) > f.tolerance }

func (f *faults) isWeak(d *simdisk.Disk) bool { return slices.Contains(f.weak, d) }

// weaken picks a plugged-in disk to harm, or returns nil if the pool need not survive that.
func (w *world) weaken(lossy bool) (path string, d *simdisk.Disk) {
	path = pick(w, w.config.disks)
	return path, w.weakenAt(path, lossy)
}

func (w *world) weakenAt(path string, lossy bool) *simdisk.Disk {
	d := w.host.Disk(path)
	if d == nil {
		return nil
	}
	weak := w.weak
	if !w.isWeak(d) {
		weak = append(weak, d)
	}
	if len(weak) > w.tolerance && (lossy || w.lossy || !w.stormy) {
		return nil
	}
	w.weak, w.lossy, w.unscrubbed = weak, w.lossy || lossy, true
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

func (w *world) plug() {
	if len(w.pulled) == 0 {
		return
	}
	i := w.rng.IntN(len(w.pulled))
	w.note("fault: disk returned", w.pulled[i].path)
	w.host.Plug(w.pulled[i].path, w.pulled[i].disk)
	w.pulled = slices.Delete(w.pulled, i, i+1)
}

// calm ends all faults that can be undone.
func (w *world) calm() {
	w.outages = nil
	for len(w.pulled) > 0 {
		w.plug()
	}
}

func (w *world) destroy() {
	path, d := w.weaken(true)
	if d == nil {
		return
	}
	if w.host.Pull(path); w.oneIn(3) {
		w.note("fault: disk lost for good", path)
		return
	}
	w.note("fault: disk swapped for a blank", path)
	w.host.Blank(path)
}

func (w *world) startOutage() {
	path, d := w.weaken(false)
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

func (w *world) rot() {
	path, d := w.weaken(true)
	if d == nil {
		return
	}
	kind := pick(w, []string{"shards/", "shards/", "shards/", "journal/", "journal/", "crfs.label"})
	// A member that has lost both labels, its shards and its journal is rightly no member.
	names := slices.DeleteFunc(d.Files(), func(name string) bool { return !strings.HasPrefix(name, kind) || name == w.safeLabel })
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

func has(d *simdisk.Disk, name string) bool {
	_, err := d.Size(name)
	return err == nil
}
