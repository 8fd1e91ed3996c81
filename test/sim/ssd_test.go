package sim

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
)

const (
	fastPrefix = "/f"
	fastPages  = 4096
	maxFast    = 3
)

// fastFaults is what has been done to the fast members since the pool was last seen whole. They do not count against m:
//
//   - One that only takes no writes excuses nothing, even if it is the only one.
//   - While one is sound, any harm may be done to the others.
//   - With none sound, none may have lost data. If one may fail to read, that is a storm.
type fastFaults struct {
	ailing     []*simdisk.Disk
	unreadable bool // one of them may fail to read
	fastLost   bool // one has lost data for good
}

func isFast(path string) bool { return strings.HasPrefix(path, fastPrefix) }

// isFastDisk also knows one that has been pulled.
func (w *world) isFastDisk(d *simdisk.Disk) bool {
	return slices.Contains(w.disksAt(w.fastPaths), d) || slices.Contains(w.formerFast, d)
}

// soundFast returns the paths of those that are sure to have every change.
func (w *world) soundFast() []string {
	return slices.DeleteFunc(slices.Clone(w.config.fast), func(path string) bool {
		d := w.host.Disk(path)
		return !slices.Contains(w.whole, d) || w.isWeak(d)
	})
}

func (w *world) fastStorm() bool { return w.unreadable && len(w.soundFast()) == 0 }

// mayLack returns how many losses the files must survive to be sure to read now.
func (w *world) mayLack() int {
	if w.fastStorm() {
		return math.MaxInt8
	}
	return len(w.weak)
}

// fastSurvivors returns the fast members that an audit may use: just one, if one is sound.
func (w *world) fastSurvivors() []string {
	if sound := w.soundFast(); len(sound) > 0 && !w.oneIn(3) {
		if len(sound) > 1 {
			w.count("fast: audit with one of several")
		}
		return []string{pick(w, sound)}
	}
	return slices.Clone(w.fastPaths)
}

func (w *world) firstFastDisks() []string {
	if w.fast && w.config.fast == nil {
		for range pick(w, []int{0, 1, 1, 1, 1, 2, 2, 2, 2, maxFast}) {
			w.config.fast = append(w.config.fast, w.newFastDisk())
		}
		w.note(fmt.Sprint("fast: ", len(w.config.fast), " at creation"))
	}
	return w.config.fast
}

func (w *world) newFastDisk() string {
	path := fmt.Sprint(fastPrefix, len(w.fastPaths))
	w.host.Add(path, fastPages*disk.PageSize).SetInodes(4096)
	w.fastPaths, w.capacity[path] = append(w.fastPaths, path), fastPages
	return path
}

// mayLose reports whether the pool must do without what is on one.
func (w *world) mayLose(path string) bool {
	return slices.ContainsFunc(w.soundFast(), func(other string) bool { return other != path })
}

// ail marks one that may miss writes, or returns nil if the pool need not survive that.
func (w *world) ail(path string) *simdisk.Disk {
	d := w.host.Disk(path)
	if d == nil || w.fastLost && !w.mayLose(path) {
		return nil
	}
	if !w.isWeak(d) {
		w.ailing, w.formerFast = append(w.ailing, d), append(w.formerFast, d)
	}
	w.unscrubbed = true
	return d
}

func (w *world) weakenFast(path string, lossy bool) *simdisk.Disk {
	if lossy && !w.mayLose(path) || w.ail(path) == nil {
		return nil
	}
	w.unreadable, w.hurt, w.fastLost = true, true, w.fastLost || lossy
	if lossy {
		w.count("fast: one of several has lost data")
	} else if w.fastStorm() {
		w.count("fast: none is sure to read")
	}
	return w.host.Disk(path)
}

func harmFast(w *world) {
	if len(w.config.fast) > 0 {
		pick(w, []func(string){w.pullAt, w.destroyAt, w.rotAt, w.startOutageAt, w.refuseWrites, w.refuseWrites, w.fillFast})(pick(w, w.config.fast))
	}
}

// refuseWrites has one fail as flash does at the end of its life, for some calls or for good.
func (w *world) refuseWrites(path string) {
	d := w.ail(path)
	if d == nil {
		return
	}
	o := &outage{disk: d, skip: w.scaled(5), calls: pick(w, []int{1, 3, math.MaxInt}), ops: pick(w, [][]simdisk.Op{writeOps, writeOps, {simdisk.OpSync}, {simdisk.OpSyncDir}})}
	w.note("fast: takes no writes", fmt.Sprintf("%s: %d calls %v after %d", path, o.calls, o.ops, o.skip))
	w.outages, w.hurt = append(w.outages, o), true
}

// fillFast has other programs take all its space or all its inodes.
func (w *world) fillFast(path string) {
	if d := w.ail(path); d != nil {
		d.Take(pick(w, []simdisk.Room{{Bytes: math.MaxInt64}, {Bytes: math.MaxInt64}, {Inodes: math.MaxInt64}}))
		w.note("fast: filled by other programs", path)
		w.filled = append(w.filled, d)
	}
}

// crowdFast has other programs leave one little more than the quarter that is to stay free. That harms nothing.
func crowdFast(w *world) {
	if disks := w.disksAt(w.config.fast); len(disks) > 0 {
		d, left := pick(w, disks), int64(fastPages/4+w.scaled(8))*disk.PageSize
		d.Take(simdisk.Room{Bytes: max(0, d.Free().Bytes-left)})
		w.note("fast: crowded")
		w.filled = append(w.filled, d)
	}
}

// harmCache excuses nothing but a miss.
func harmCache(w *world) {
	w.warmCache()
	for _, d := range w.disksAt(w.config.fast) {
		for i := w.scaled(5); i >= 0 && len(filesIn(d, "cache/")) > 0; i-- {
			names := filesIn(d, "cache/")
			name, how := pick(w, names), "file swapped for another of the cache"
			var err error
			if other := pick(w, names); other != name && w.oneIn(2) {
				err = d.Copy(other, d, name)
			} else {
				how, err = w.spoil(d, name)
			}
			w.must(err, "harm the cache")
			w.note("cache: harmed", name, how)
			w.cacheHarmed = true
		}
	}
	if w.asleep() && w.unharmed() {
		w.readAll()
	}
}

// changeFastDisks adds, removes or replaces one. A command may refuse.
func changeFastDisks(w *world) {
	ctx, command := context.Background(), "add"
	if len(w.config.fast) > 0 {
		command = pick(w, []string{"add", "add", "remove", "replace"})
	}
	if command == "add" && len(w.config.fast) >= maxFast || w.fastLost {
		return
	}
	w.reshaping = true
	w.enter(command)
	w.crashWithin(20)
	var err error
	// A crash may have left a path in the config that has not joined, or has left.
	sure := w.unharmed() && !w.tight && len(w.store.Status().Layout.Fast) == len(w.config.fast)
	if command == "add" {
		err = w.daemon.AddFastDisk(ctx, w.newFastDisk())
	} else if old := w.retire(pick(w, w.config.fast)); command == "remove" {
		_, err = w.daemon.RemoveDisk(ctx, old)
	} else {
		_, err = w.daemon.ReplaceDisk(ctx, old, w.newFastDisk())
	}
	switch {
	case w.down:
	case err == nil:
		w.note("fast: " + command)
	case sure:
		w.failf("%s a fast disk: %v", command, err)
	default:
		w.note("fast: refused", err.Error())
	}
	w.checkRedundancy()
}

// retire stops counting on one that may get no more changes.
func (w *world) retire(path string) string {
	w.logf("  %s", path)
	w.whole = slices.DeleteFunc(slices.Clone(w.whole), func(d *simdisk.Disk) bool { return d == w.host.Disk(path) })
	return path
}
