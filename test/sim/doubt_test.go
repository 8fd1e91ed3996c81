package sim

import (
	"bytes"
	"path"
	"slices"
	"strings"
	"syscall"

	"crfs/internal/disk/simdisk"
)

// doubts are faults that keep files from reading for a while. Each is undone by calm, so in a
// storm they may hit every member: whatever the pool does meanwhile, all must read afterwards.
type doubts struct{ w *world }

func newDoubts(w *world) feature {
	d := doubts{w}
	return feature{
		steps: []step{{"fault", 2, func(*world) { d.deny() }}, {"fault", 1, func(*world) { d.misplace() }}},
		stopped: func() {
			if w.oneIn(8) {
				d.deny()
			} else if w.stormy && w.oneIn(4) {
				d.disownLastMount()
			}
		},
	}
}

// victims returns one disk or, in a world that has storms, perhaps all of them.
func (d doubts) victims() []string {
	if w := d.w; !w.stormy || w.oneIn(3) {
		return []string{pick(w, w.config.disks)}
	}
	return d.w.config.disks
}

// someName picks a file, most often the newest of its kind, as another user's mount would have left it.
func (d doubts) someName(kinds ...string) (name string, ok bool) {
	w := d.w
	source := w.host.Disk(pick(w, w.config.disks))
	if source == nil {
		return "", false
	}
	names := filesIn(source, pick(w, kinds))
	switch {
	case len(names) == 0:
		return "", false
	case w.oneIn(2):
		return pick(w, names), true
	}
	return names[len(names)-1], true
}

// alike returns the files that are to a disk what name is to another: the same copy, or a shard of the same stripe.
func alike(d *simdisk.Disk, name string) []string {
	if strings.HasPrefix(name, "shards/") {
		name, _, _ = strings.Cut(name, ".")
	}
	return filesIn(d, name)
}

// deny makes a file unreadable, or its folder unlistable, and leaves it there.
func (d doubts) deny() {
	w := d.w
	name, ok := d.someName("journal/", "journal/", "journal/", "shards/", "checkpoints/", "crfs.label")
	if !ok {
		return
	}
	cause, event := syscall.EIO, "unreadable"
	if w.oneIn(2) {
		cause, event = syscall.EACCES, "forbidden"
	}
	kind, folder := "file", pick(w, []string{path.Dir(name), path.Dir(path.Dir(name))})
	if w.oneIn(3) {
		kind = "folder"
	}
	for _, at := range d.victims() {
		victim := w.weakenAt(at, false)
		if victim == nil {
			continue
		}
		names := []string{folder}
		if kind == "file" {
			names = alike(victim, name)
		}
		for _, name := range names {
			if victim.Deny(name, cause) == nil {
				w.note("doubt: "+kind+" "+event, at+"/"+name)
			}
		}
		w.undo = append(w.undo, victim.Allow)
	}
}

// disownLastMount leaves the disks as if another user had made the last mount: on all of them, none of its files may be read.
func (d doubts) disownLastMount() {
	w, newest := d.w, ""
	for _, member := range w.disksAt(w.config.disks) {
		for _, name := range filesIn(member, "journal/") {
			newest = max(newest, epochOf(name))
		}
	}
	for _, at := range w.config.disks {
		victim := w.weakenAt(at, false)
		if victim == nil {
			continue
		}
		for _, name := range victim.Files() {
			if epochOf(name) == newest {
				w.must(victim.Deny(name, syscall.EACCES), "forbid a file")
			}
		}
		w.note("doubt: another user's mount", at, newest)
		w.undo = append(w.undo, victim.Allow)
	}
}

// epochOf returns the digits that the name of a segment, a checkpoint or a shard begins with.
func epochOf(name string) string {
	base := path.Base(name)
	return base[:min(8, len(base))]
}

// misplace moves a stripe's shards off the disks, or has them or a checkpoint read wrongly, as through a bad cable.
func (d doubts) misplace() {
	w := d.w
	name, ok := d.someName("shards/", "shards/", "checkpoints/")
	if !ok || w.tight {
		return
	}
	moved := strings.HasPrefix(name, "shards/") && w.oneIn(2)
	for _, at := range d.victims() {
		if victim := w.weakenAt(at, false); victim != nil {
			for _, name := range alike(victim, name) {
				w.logf("  %s/%s is misplaced: moved %v", at, name, moved)
				d.spoilForNow(victim, name, moved)
			}
		}
	}
}

func (d doubts) spoilForNow(victim *simdisk.Disk, name string, moved bool) {
	w, sound := d.w, contentOf(victim, name)
	switch {
	case len(sound) == 0:
		return
	case moved:
		w.must(victim.Delete(name), "move a file away")
	default:
		w.must(victim.Flip(name, w.rng.Int64N(int64(len(sound)))), "flip a bit")
	}
	spoiled := contentOf(victim, name)
	if w.rotten = true; !slices.Contains(w.harmed, victim) {
		w.harmed = append(w.harmed, victim)
	}
	w.undo = append(w.undo, func() {
		// What the pool has rewritten meanwhile stays, and a disk that it has emptied stays empty.
		if bytes.Equal(contentOf(victim, name), spoiled) && has(victim, w.safeLabel) {
			w.must(victim.WriteFile(name, sound), "put a file back")
			w.count("doubt: files put back")
		}
	})
}
