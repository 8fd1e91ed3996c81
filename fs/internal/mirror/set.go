// Package mirror decides, without I/O, what a run of a backup has to copy.
//
// A backup has the pool's inode numbers, so a file is compared with its copy without a look at any name. Their data is compared by
// age: an extent of the pool that is older than the run that wrote the copy was there for that run to read.
package mirror

import (
	"iter"
	"maps"
	"math/bits"
	"slices"
)

// A Set holds inode numbers, at about a bit each where they are dense.
type Set map[uint64]uint64

// Add puts an inode in, and reports whether it is new.
func (s Set) Add(inode uint64) bool {
	had := s.Has(inode)
	s[inode/64] |= 1 << (inode % 64)
	return !had
}

// Remove takes one out.
func (s Set) Remove(inode uint64) {
	if s[inode/64] &^= 1 << (inode % 64); s[inode/64] == 0 {
		delete(s, inode/64)
	}
}

// Has reports whether one is in.
func (s Set) Has(inode uint64) bool { return s[inode/64]&(1<<(inode%64)) != 0 }

// AddAll puts in all that another set has.
func (s Set) AddAll(other Set) {
	for word, some := range other {
		s[word] |= some
	}
}

// All gives the inodes in order. Those that have been given may be removed meanwhile.
func (s Set) All() iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for _, word := range slices.Sorted(maps.Keys(s)) {
			for left := s[word]; left != 0; left &= left - 1 {
				if !yield(word*64 + uint64(bits.TrailingZeros64(left))) {
					return
				}
			}
		}
	}
}
