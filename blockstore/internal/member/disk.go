// Package member is the way to the pool's disks: the operations that reach one, a bound on their time, and its health.
// It knows nothing of histories or stripe records.
package member

import (
	"errors"
	"sync/atomic"
	"time"

	"crfs/internal/disk"
)

// A Disk does whole operations on one member's directory, each of which could be one message to another host.
// It orders its own reads, and gives up its reserve when a write needs the room. It bounds its calls by its
// Link, and notes its room there. A missing name gives an error that is fs.ErrNotExist.
type Disk interface {
	// Measure fails if the directory is no longer there. It wakes no disk.
	Measure() error
	// List returns the sorted names in a folder.
	List(folder string) ([]string, error)
	// Lock claims the directory against other processes until Close, and counts its reserve.
	Lock() error
	// Read returns the outcome of each range, or why the file could not be opened.
	Read(*Read) ([]Got, error)
	// Put writes a file, or its next part. If that fails the file is gone.
	Put(Put) error
	// Sync makes files durable under their final names. It returns the failure of each, and that of their folders.
	Sync([]Rename) (files []error, folders error)
	// Append adds to a file of the journal, and makes that durable. The zero Append only ends the last file.
	Append(Append) error
	// Mkdir makes a folder exist durably.
	Mkdir(name string) error
	// Remove deletes a file or an empty folder.
	Remove(name string) error
	// Reserve brings the reserve towards a target, as far as free space allows, and says if it should be
	// called again. It touches the disk only if there is something to change. The zero Target deletes it all.
	Reserve(Target) (more bool, err error)
	// Close lets go of all files. It may hang.
	Close()
}

// A Read asks for ranges of one file.
type Read struct {
	Name   string
	Ranges []Range
	// Often keeps the file open for the next such read, and does without a second goroutine. It may then hang.
	Often bool
	// Bulk waits until the disk's arm comes to the file, unless Unwanted is closed first.
	Bulk     bool
	Unwanted <-chan struct{}
	// Started is set when that wait is over, which is no fault of the disk's.
	Started atomic.Pointer[time.Time]
}

// ErrUnwanted ends a Read that gave up between two tries, or before the first. It says nothing of the disk.
var ErrUnwanted = errors.New("the read is no longer wanted")

// A Range is filled from Offset on, as far as the file goes. After an error it may still be being written to.
type Range struct {
	Offset int64
	Pages  [][]byte
}

// Got is how the reading of a Range went.
type Got struct {
	Bytes int
	Err   error
}

// A Put writes pages at Offset, which is 0 to begin the file and else where the last Put ended.
type Put struct {
	Name   string
	Offset int64
	Pages  [][]byte
	Keep   int64  // how much of the reserve must not be given up for it
	Shard  bool   // it waits for other shards, and its folder is made if need be
	Final  string // if set, the file is durable under this name when Put returns
}

// A Rename gives a file its final name, which may be the one that it has. If it was being put and
// that fails, it is gone, and any older file of that name is untouched.
type Rename struct{ From, To string }

// A RenameError is from a file that was written and synced, and could not take its name.
type RenameError struct{ Err error }

func (e RenameError) Error() string { return e.Err.Error() }
func (e RenameError) Unwrap() error { return e.Err }

// An Append is a commit for a segment's file.
type Append struct {
	Name  string
	Fresh bool // it begins the file
	Pages [][]byte
	Ahead int // how many zeros may be written beyond it, to speed up the next
	// Started, unless it is nil, is moved on by the time that was spent on a link, which is no fault of the disk's.
	Started *time.Time
}

// A Target is the reserve that a member should hold.
type Target struct {
	Bytes int64
	Piece int64 // the least size of a file, a multiple of the page size
}

// Room is what a member has left.
type Room struct {
	disk.Info
	ReserveBytes, ReserveFiles int64
}
