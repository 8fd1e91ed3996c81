package fs

import (
	"math/bits"

	"crfs/internal/wire"
)

// The filesystem's keys in the index; docs/format-files.md has their values.
const (
	censusPrefix = 'c' // the last inode number, and how many are in use
	inodePrefix  = 'i' // inode: its record, and behind that its parts
	orphanPrefix = 'o' // inode: it has parts to be freed
)

// The parts of an inode follow its record, so that a small file lies on one page of the index.
const (
	recordPart = 0   // stands for the record's key, which has no part
	extentPart = 'e' // offset in the file
	listPart   = 'l' // cookie: an entry of a directory, in the order of listing
	namePart   = 'n' // name: the same entry, for lookup
	targetPart = 't' // of a symbolic link
	xattrPart  = 'x' // name
)

// appendNumber appends a count of bytes and then so many, big-endian, so that keys are short and sort by number.
func appendNumber(key []byte, v uint64) []byte {
	n := (bits.Len64(v) + 7) / 8
	key = append(key, byte(n))
	for n--; n >= 0; n-- {
		key = append(key, byte(v>>(8*n)))
	}
	return key
}

func takeNumber(r *wire.Reader) (v uint64) {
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

func parseNumber(b []byte) (uint64, error) {
	r := wire.NewReader(b)
	return takeNumber(r), r.Done()
}

func inodeKey(id Inode) []byte {
	return appendNumber(append(make([]byte, 0, 32), inodePrefix), uint64(id))
}

func orphanKey(id Inode) []byte                   { return appendNumber([]byte{orphanPrefix}, uint64(id)) }
func partKey(id Inode, part byte) []byte          { return append(inodeKey(id), part) }
func extentKey(id Inode, off int64) []byte        { return appendNumber(partKey(id, extentPart), uint64(off)) }
func listKey(dir Inode, cookie uint64) []byte     { return appendNumber(partKey(dir, listPart), cookie) }
func nameKey(dir Inode, name string) []byte       { return append(partKey(dir, namePart), name...) }
func xattrKey(id Inode, name string) (key []byte) { return append(partKey(id, xattrPart), name...) }

// An item is an entry of the index that belongs to an inode. Its slices are only lent.
type item struct {
	inode Inode
	part  byte
	rest  []byte // of the key
	value []byte
}

func parseItem(key, value []byte) (item, error) {
	r := wire.NewReader(key)
	r.Raw(1)
	it := item{inode: Inode(takeNumber(r)), value: value}
	if r.More() {
		if it.part, it.rest = r.Raw(1)[0], r.Rest(); it.part == recordPart {
			r.Fail()
		}
	}
	return it, malformed(key, r.Done())
}
