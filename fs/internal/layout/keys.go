// Package layout holds the shapes of the filesystem's keys in the index, and of
// its extents, which the live tree and the snapshots share. docs/dev/format-files.md describes them.
package layout

import (
	"fmt"
	"math/bits"

	"crfs/internal/wire"
)

// The first byte of each key.
const (
	Census   = 'c' // the last inode number, and how many are in use
	Doubt    = 'd' // inode: its copy in this backup may not be what its age says
	Folder   = 'f' // the folders' settings, and what follows from them
	Head     = 'g' // the last generation, and what all snapshots hold
	Held     = 'h' // inode, class, offset, generation: an extent that only snapshots have
	Live     = 'i' // inode: its record, and behind that its parts
	Orphan   = 'o' // inode: it has parts to be freed
	Share    = 'p' // data that several extents use
	Regroup  = 'r' // inode: its data may lie out of order; only a hint
	Snapshot = 's' // generation
	Tie      = 't' // generation: the run of a backup that it belongs to
	Sum      = 'u' // last and first generation: the bytes held for just that span
	Saved    = 'v' // a live key, generation: the value that it had
	Touched  = 'w' // generation, inode: it has changed since
)

// The parts of an inode follow its record, so that a small file lies on one page of the index.
const (
	RecordPart = 0   // stands for the record's key, which has no part
	ExtentPart = 'e' // offset in the file
	ListPart   = 'l' // cookie: an entry of a directory, in the order of listing
	NamePart   = 'n' // name: the same entry, for lookup
	TargetPart = 't' // of a symbolic link
	XattrPart  = 'x' // name
)

// A Generation numbers a snapshot for good, from 1 up in the order of taking.
type Generation uint64

// Key returns a key of so many numbers, with room for more.
func Key(prefix byte, numbers ...uint64) []byte {
	key := append(make([]byte, 0, 32), prefix)
	for _, v := range numbers {
		key = AppendNumber(key, v)
	}
	return key
}

// AppendNumber appends a count of bytes and then so many, big-endian, so that keys are short and sort by number.
func AppendNumber(key []byte, v uint64) []byte {
	n := (bits.Len64(v) + 7) / 8
	key = append(key, byte(n))
	for n--; n >= 0; n-- {
		key = append(key, byte(v>>(8*n)))
	}
	return key
}

// TakeNumber reads what AppendNumber wrote.
func TakeNumber(r *wire.Reader) (v uint64) {
	size := r.Raw(1)
	if size == nil {
		return 0
	}
	digits := r.Raw(int(size[0]))
	if len(digits) > 8 || len(digits) > 0 && digits[0] == 0 {
		r.Fail()
		return 0
	}
	for _, b := range digits {
		v = v<<8 | uint64(b)
	}
	return v
}

// ParseNumber reads the number that ends a key.
func ParseNumber(b []byte) (uint64, error) {
	r := wire.NewReader(b)
	return TakeNumber(r), r.Done()
}

// Malformed names the entry that err is about, if there is an error.
func Malformed(key []byte, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("index entry %x: %w; run crfs fsck", key, err)
}
