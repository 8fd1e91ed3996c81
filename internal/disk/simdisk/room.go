package simdisk

import "syscall"

// NoLimit is the number of inodes of a filesystem that makes them as it needs them.
const NoLimit = -1

// Room is an amount of the two things that a filesystem runs out of.
type Room struct{ Bytes, Inodes int64 }

// SetCapacity changes the size of the filesystem.
func (d *Disk) SetCapacity(capacity int64) { d.host.locked(func() { d.capacity = capacity }) }

// SetInodes limits how many files and directories the disk holds. A new disk has NoLimit.
func (d *Disk) SetInodes(limit int64) { d.host.locked(func() { d.inodeLimit = limit }) }

// Free returns what is left. Its Inodes may be NoLimit.
func (d *Disk) Free() (room Room) {
	d.host.locked(func() { room = Room{d.free(), d.freeInodes()} })
	return room
}

// Take gives room to other programs, or as much of it as is free.
func (d *Disk) Take(room Room) {
	d.host.locked(func() {
		d.taken.Bytes += max(0, min(room.Bytes, d.free()))
		d.taken.Inodes += max(0, min(room.Inodes, d.freeInodes()))
		d.allocate(0)
	})
}

// GiveBack frees all that other programs have taken.
func (d *Disk) GiveBack() { d.host.locked(func() { d.taken = Room{} }) }

func (d *Disk) free() int64 { return max(0, d.capacity-d.used-d.taken.Bytes) }

func (d *Disk) freeInodes() int64 {
	if d.inodeLimit == NoLimit {
		return NoLimit
	}
	return max(0, d.inodeLimit-d.inodes-d.taken.Inodes)
}

// takeInode, like allocate, makes sure that the files whose inodes it may be using cannot come back.
func (d *Disk) takeInode() error {
	if d.freeInodes() == 0 {
		return syscall.ENOSPC
	}
	if d.inodes++; d.inodeLimit != NoLimit && 2*d.freeInodes() < d.inodeLimit {
		d.root.syncRemovals()
	}
	return nil
}
