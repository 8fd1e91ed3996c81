// Package disk is the little that a pool asks of a member's filesystem:
// create, write, fsync, read, rename, delete and list. It comes in a real
// form and a fault-injecting one.
package disk

import "errors"

// PageSize is the alignment of every offset, length and buffer address that
// is passed to a File, which lets the real form bypass the page cache.
const PageSize = 4096

// ErrLocked reports a directory that another running crfs holds.
var ErrLocked = errors.New("in use by another crfs process")

// ErrHeld reports a member that may be read here, and not written, whatever it holds.
var ErrHeld = errors.New("it takes no writes from this host")

// A Host opens the directories that may be members.
type Host interface {
	// Open writes nothing. The Dir stays on the filesystem that held path at
	// this moment, whatever is mounted or unmounted there later.
	Open(path string) (Dir, error)
}

// A Dir is one member's directory. Names are slash-separated and relative to
// it, "." being itself. A missing name gives an error that is fs.ErrNotExist.
// Any call may block for ever; all are safe for concurrent use, also with Close.
type Dir interface {
	// Create makes an empty file for writing, replacing any of that name.
	Create(name string) (File, error)
	// Open opens a file for reading.
	Open(name string) (File, error)
	// Locate returns where on its device a file begins, or 0 if that cannot be told.
	Locate(name string) uint64
	// Mkdir succeeds if the directory exists already.
	Mkdir(name string) error
	// List returns the sorted names in a directory.
	List(name string) ([]string, error)
	// Rename replaces to with from; both lie in one directory.
	Rename(from, to string) error
	// Remove deletes a file or an empty directory.
	Remove(name string) error
	// SyncDir makes the entries of a directory durable.
	SyncDir(name string) error
	// Lock claims the directory until Close, or gives ErrLocked.
	Lock() error
	// Probe fails if the directory is no longer at its path or its device has
	// gone, or if witnesses are given and none of those names exists. It wakes
	// no sleeping disk.
	Probe(witnesses ...string) (Info, error)
	Close() error
}

// A File is only read, or only written: from start to end and, unless it is Local, once.
type File interface {
	// ReadAt fills bufs in order. It returns fewer bytes than they hold, with
	// a nil error, only at the end of the file. Nothing more is read ahead.
	ReadAt(bufs [][]byte, off int64) (int, error)
	// WriteAt writes all of bufs in order, or fails.
	WriteAt(bufs [][]byte, off int64) error
	// Allocate makes an empty file size bytes long, a multiple of PageSize, and
	// really takes that space. What it then holds is unspecified. If it fails,
	// the file may keep a part of the space.
	Allocate(size int64) error
	Sync() error
	Close() error
}

// Info describes the filesystem under a Dir.
type Info struct {
	Size, Free int64  // in bytes; Free is what this process may use
	Inodes     int64  // that this process may still use; -1 if the filesystem has no limit or does not say
	Filesystem uint64 // equal for directories that draw on the same free space
	Mount      string // the mount point that holds the directory
	Root       string // the path within the filesystem that is mounted there: "/" unless it is a bind mount or a subvolume
	Local      bool   // the kernel itself keeps the files, so pages may be written again
	Device     string // the whole block device under it, such as /dev/sda, or ""
	InMemory   bool   // its files may be gone after the next boot
	Relayed    bool   // another host or program keeps the files, so nothing shows whether a disk is mounted there
	Covers     bool   // another disk, whose device is still there, is mounted under it at the same point

	// Host is empty for a directory of this host. For any other, Mount and Device are locations there,
	// Filesystem is no other machine's, and Drive has what only that host can find out.
	Host  string
	Drive Drive
	// Machine is equal for hosts that are one under two names, and empty for this one under any. It may change at a boot.
	Machine string
}

// A Drive is what a filesystem rests on, in the words that are printed on it. Any part may be unknown.
type Drive struct {
	Device, Model, Serial string
	Fates                 string // the things whose failure takes the filesystem with it, with commas between
}
