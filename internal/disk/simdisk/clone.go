package simdisk

import (
	"maps"
	"slices"
)

// Clone returns a new disk, not plugged in, that holds what a power cut at this
// moment might leave of d, as the snapshot of a virtual machine does.
func (d *Disk) Clone() *Disk { return d.host.CloneOf(d) }

// CloneOf is Clone for use on h, of a disk that may belong to another Host, which must then be at rest.
func (h *Host) CloneOf(d *Disk) (clone *Disk) {
	h.locked(func() {
		clone = h.newDisk(d.capacity)
		clone.copyFrom(d)
	})
	return clone
}

// Clone returns another machine, with no Hook, that has a clone of each disk at the same path.
func (h *Host) Clone() *Host {
	h.mu.Lock()
	defer h.mu.Unlock()
	other := New(h.seed)
	other.binds = h.binds
	for _, path := range slices.Sorted(maps.Keys(h.mounts)) {
		if other.mount(path, other.CloneOf(h.mounts[path])); h.mounts[path].bare {
			other.vacate(path)
		}
	}
	return other
}

// Restore writes a clone over d, which stays where it is. Its handles die.
func (d *Disk) Restore(clone *Disk) { d.host.locked(func() { d.copyFrom(clone) }) }

func (d *Disk) copyFrom(source *Disk) {
	d.capacity, d.inodeLimit, d.taken = source.capacity, source.inodeLimit, source.taken
	d.root = copier{}.entry(entry{dir: source.root}).dir
	d.losePower()
}

// A copier copies each file and directory once, however many versions of a directory name it.
type copier map[entry]entry

func (c copier) entry(e entry) entry {
	made, done := c[e]
	switch {
	case done:
	case e.file != nil:
		made.file = &content{live: e.file.live.clone(), durable: e.file.durable.clone(), pending: slices.Clone(e.file.pending), denied: e.file.denied}
	case e.dir != nil:
		made.dir = &directory{live: c.entries(e.dir.live), durable: c.entries(e.dir.durable), denied: e.dir.denied}
		for _, pending := range e.dir.pending {
			pending.entry = c.entry(pending.entry)
			made.dir.pending = append(made.dir.pending, pending)
		}
	}
	c[e] = made
	return made
}

func (c copier) entries(old entries) entries {
	made := make(entries, len(old))
	for name, e := range old {
		made[name] = c.entry(e)
	}
	return made
}
