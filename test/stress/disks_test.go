package stress

import (
	"fmt"
	"math"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"

	"crfs/internal/crypt"
	"crfs/internal/disk/simdisk"
)

// bayPrefix leads to the world's own directory by a name that is the same in every run. Each
// path is a real directory there, as the daemon asks the kernel whether a path has changed.
const bayPrefix = "/proc/self/cwd/"

// disks is what has been done to them. It is kept here, not asked of the pool.
type disks struct {
	mu        sync.Mutex // guards the rest, and the bays
	bays      map[string]*bay
	fast      []*simdisk.Disk
	changes   int
	tolerance int
}

// A bay is a path, with the state of whatever disk is in it.
type bay struct {
	weak     bool // it has been harmed since the pool was last seen whole
	fast     bool
	ailing   bool // it is fast, and may have missed writes, which excuses nothing
	readOnly bool
	latency  time.Duration // of each write and sync
}

// harm tells the oracle what the world has done.
type harm struct{ *world }

func (h harm) Secret() *crypt.Secret     { return h.secret }
func (h harm) Tolerance() int            { return h.tolerance }
func (h harm) Spare() int                { return h.spare() }
func (h harm) Asked(inode uint64) int    { return h.asked(inode) }
func (harm) Spoiled(*simdisk.Disk) bool  { return false }
func (harm) Foreign(*simdisk.Disk) bool  { return false }
func (h harm) Fast(d *simdisk.Disk) bool { return slices.Contains(h.fast, d) }
func (h harm) FastSpare() int {
	return h.countBays(func(b *bay) bool { return b.fast && !b.weak && !b.ailing }) - 1
}

// spare is how many more hard disks may be lost. It is negative if too many are, or all fast ones.
func (d *disks) spare() int {
	if len(d.fast) > 0 && d.countBays(func(b *bay) bool { return b.fast && !b.weak }) == 0 {
		return -1
	}
	return d.tolerance - d.countBays(func(b *bay) bool { return b.weak && !b.fast })
}

func (d *disks) countBays(match func(*bay) bool) (count int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, b := range d.bays {
		if match(b) {
			count++
		}
	}
	return count
}

func (d *disks) alter(change func(*bay), paths ...string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, path := range paths {
		change(d.bays[path])
	}
}

func (w *world) hook(c simdisk.Call) error {
	var b bay
	w.alter(func(now *bay) { b = *now }, c.Path)
	switch c.Op {
	case simdisk.OpWrite, simdisk.OpSync:
		time.Sleep(b.latency)
	case simdisk.OpSyncDir:
		w.pause(2 * time.Millisecond)
	}
	w.sched.Point()
	if *stepsFlag {
		w.logf("    %s %s/%s", c.Op, c.Path, c.Name)
	}
	changing := []simdisk.Op{simdisk.OpCreate, simdisk.OpMkdir, simdisk.OpRename, simdisk.OpRemove, simdisk.OpWrite, simdisk.OpAllocate}
	if b.readOnly && slices.Contains(changing, c.Op) {
		return syscall.EROFS
	}
	return nil
}

func (w *world) newDisk(size int64) (path string) {
	w.mu.Lock()
	path = fmt.Sprint(bayPrefix, "d", len(w.bays))
	w.bays[path] = &bay{}
	w.mu.Unlock()
	w.must(os.Mkdir(path, 0o700), "make a bay")
	w.host.Add(path, size)
	return path
}

// changed puts another real directory at path. The old one is kept, so that its inode is not used again.
func (w *world) changed(path string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.changes++
	w.must(os.Rename(path, fmt.Sprint(path, ".", w.changes)), "empty a bay")
	w.must(os.Mkdir(path, 0o700), "make a bay")
}

func (w *world) weaken(paths ...string) { w.alter(func(b *bay) { b.weak = true }, paths...) }

// pull takes disks out at one instant, and returns a function that puts them back.
func (w *world) pull(paths ...string) (plug func()) {
	w.note("disks: pulled", paths)
	w.weaken(paths...)
	var pulled []*simdisk.Disk
	for _, path := range paths {
		pulled = append(pulled, w.host.Pull(path))
		w.changed(path)
	}
	return func() {
		w.note("disks: returned", paths)
		for i, path := range paths {
			w.host.Plug(path, pulled[i])
			w.changed(path)
		}
	}
}

func (w *world) blank(paths ...string) {
	w.note("disks: swapped for blanks", paths)
	w.weaken(paths...)
	for _, path := range paths {
		w.host.Blank(path)
		w.changed(path)
	}
}

// fill has another program take all that is free.
func (w *world) fill(paths ...string) {
	w.note("disks: filled by another program", paths)
	for _, path := range paths {
		w.host.Disk(path).Take(simdisk.Room{Bytes: math.MaxInt64})
	}
}

// shuffled returns the pool's paths in any order.
func (w *world) shuffled() []string {
	paths := w.paths()
	w.rng.Shuffle(len(paths), func(i, j int) { paths[i], paths[j] = paths[j], paths[i] })
	return paths
}

func (w *world) digest() uint64 {
	hash := xxh3.New()
	for _, d := range w.host.Plugged() {
		for _, name := range d.Files() {
			data, err := d.ReadFile(name)
			w.must(err, "read a disk")
			_, _ = hash.Write(data) // never fails
		}
	}
	return hash.Sum64()
}
