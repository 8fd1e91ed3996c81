package mirror

import (
	"bytes"
	"hash/maphash"
	"math"

	"crfs/blockstore"
	"crfs/fs/internal/layout"
	"crfs/internal/wire"
)

// A Digest sums up all entries of a live inode, but for where its data lies and how that is cut.
type Digest struct {
	Inode uint64
	Sum   uint64
	// Born is its newest extent's birth, and Before the least that Ages gives for any. A pool has the first, and a backup the second.
	Born, Before layout.Generation
}

// Copies reports whether a backup's inode needs nothing to be a pool's.
func (d Digest) Copies(original Digest) bool {
	return d.Sum == original.Sum && original.Born < d.Before
}

// A Scan makes the digests of one index.
type Scan struct {
	Seed maphash.Seed
	Ages Ages
	// Record says whether an inode is to have a digest, and Extent sees the extents of those that are. Both may be nil.
	Record func(inode uint64, value []byte) (bool, error)
	Extent func(inode uint64, e layout.Extent)
}

// Digests returns those of the inodes from one number up to another, and the first inode after them, or math.MaxUint64.
func (s *Scan) Digests(tx *blockstore.Tx, from, to uint64, digests []Digest) (_ []Digest, next uint64, failed error) {
	var stem []byte // of the inode in hand
	wanted := false
	next = math.MaxUint64
	tx.Ascend(layout.Key(layout.Live), layout.Key(layout.Live, from), func(key, value []byte) bool {
		if len(stem) == 0 || !bytes.HasPrefix(key, stem) {
			r := wire.NewReader(key[1:])
			inode := layout.TakeNumber(r)
			if inode >= to {
				next = inode
				return false
			}
			stem, wanted, failed = append(stem[:0], key...), true, layout.Malformed(key, r.Done())
			if failed == nil && s.Record != nil {
				wanted, failed = s.Record(inode, value)
			}
			if wanted {
				digests = append(digests, Digest{Inode: inode, Before: math.MaxUint64})
			}
		}
		if wanted && failed == nil {
			failed = layout.Malformed(key, s.add(&digests[len(digests)-1], key[len(stem):], value))
		}
		return failed == nil
	})
	return digests, next, failed
}

func (s *Scan) add(d *Digest, rest, value []byte) error {
	if len(rest) == 0 || rest[0] != layout.ExtentPart {
		d.Sum += maphash.Comparable(s.Seed, [2]uint64{maphash.Bytes(s.Seed, rest), maphash.Bytes(s.Seed, value)})
		return nil
	}
	e, err := layout.ParseExtent(rest[1:], value)
	d.Sum += maphash.Comparable(s.Seed, e.End()) - maphash.Comparable(s.Seed, e.Start) // so the cuts between neighbours cancel
	d.Born, d.Before = max(d.Born, e.Birth), min(d.Before, s.Ages.Before(e.Birth))
	if s.Extent != nil && err == nil {
		s.Extent(d.Inode, e)
	}
	return err
}

// Differ adds to a set the inodes that only one side has, or whose copy needs anything.
func Differ(originals, copies []Digest, into Set) {
	for _, original := range originals {
		for ; len(copies) > 0 && copies[0].Inode < original.Inode; copies = copies[1:] {
			into.Add(copies[0].Inode)
		}
		if len(copies) > 0 && copies[0].Inode == original.Inode && copies[0].Copies(original) {
			copies = copies[1:]
		} else {
			into.Add(original.Inode)
		}
	}
	for _, d := range copies {
		into.Add(d.Inode)
	}
}
