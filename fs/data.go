package fs

import (
	"errors"
	"slices"
	"syscall"
	"time"

	"crfs/blockstore"
	"crfs/fs/internal/readahead"
	"crfs/fs/internal/reclaim"
	"crfs/fs/internal/regroup"
	"crfs/fs/internal/shares"
)

// smallFile is the most that a file may have for fast members to cache what is read of it.
const smallFile = 1 << 20

// Read fills buf from an offset of a file, and returns fewer bytes only at its end.
func (f *FS) Read(id Inode, off int64, buf []byte) (count int, err error) {
	return f.readCounted(id, off, buf, func(*blockstore.Tx) {})
}

// ReadPromptly is a Read that fails at once where it would have to wait for a disk that is spinning up, or hung.
func (f *FS) ReadPromptly(id Inode, off int64, buf []byte) (int, error) {
	return f.readCounted(id, off, buf, (*blockstore.Tx).Promptly)
}

func (f *FS) readCounted(id Inode, off int64, buf []byte, style func(*blockstore.Tx)) (int, error) {
	if !f.opts.Serial {
		f.activity.begin()
		defer f.activity.end()
	}
	return f.read(id, off, buf, style)
}

// ReadInline is a Read that is quicker for a few pages, but hangs for as long as a disk does, and may fail
// where Read would not. Its caller must be ready to leave it behind with buf, and to call Read instead.
func (f *FS) ReadInline(id Inode, off int64, buf []byte) (int, error) {
	if !f.opts.Serial {
		defer f.activity.ended(time.Now())
	}
	return f.read(id, off, buf, (*blockstore.Tx).Inline)
}

func (f *FS) read(id Inode, off int64, buf []byte, style func(*blockstore.Tx)) (count int, err error) {
	if off < 0 {
		return 0, syscall.EINVAL
	}
	err = f.viewInSteps(func(t txn) (bool, error) {
		from := off + int64(count)
		n, err := t.file(id)
		if err != nil || from >= n.Size {
			return false, err
		}
		style(t.Tx)
		if n.Size <= smallFile {
			t.Keep()
		}
		rest := buf[count:min(int64(len(buf)), n.Size-off)]
		alone := t.liesAlone(id)
		if count == 0 && !f.opts.Serial {
			f.readAhead.Note(upcoming{t}, readahead.Read{Inode: uint64(id), Size: n.Size, Offset: off, Length: int64(len(rest)), Alone: alone})
		}
		got, jumps, err := t.read(id, from, rest)
		if !id.InSnapshot() && !alone {
			f.regrouper.Read(regroup.Use{Inode: uint64(id), Size: n.Size, Bytes: int64(got), Jumps: jumps}, n.Ctime)
		}
		count += got
		return got < len(rest), err
	})
	if err != nil {
		return 0, err
	}
	f.activity.bytesRead.Add(int64(count))
	return count, nil
}

// read fills buf, or as much of it as t has room for. It also counts the extents that begin there.
func (t txn) read(id Inode, off int64, buf []byte) (count int, jumps int64, err error) {
	end, filled := off+int64(len(buf)), int64(0)
	next, err := t.eachData(id, off, end, func(e extent) bool {
		if e.Start >= max(off, 1) {
			jumps++
		}
		e = e.Clip(off, end)
		clear(buf[filled : e.Start-off])
		filled = e.End() - off
		t.Read(e.Span, buf[e.Start-off:filled])
		return true
	})
	clear(buf[filled : next-off])
	return int(next - off), jumps, err
}

// upcoming shows the files to read-ahead. It drops errors, as the read that meets them reports them.
type upcoming struct{ txn }

func (u upcoming) Size(id uint64) (int64, bool) {
	n, err := u.file(Inode(id))
	return n.Size, err == nil && !u.liesAlone(Inode(id))
}

func (u upcoming) EachExtent(id uint64, from, to int64, visit func(extent) bool) {
	_, _ = u.eachData(Inode(id), from, to, visit)
}

// NextData returns the first run of data at or after an offset, or the size twice
// if only a hole is left. A long run may be given in parts.
func (f *FS) NextData(id Inode, off int64) (start, end int64, err error) {
	err = f.viewInSteps(func(t txn) (bool, error) {
		n, err := t.file(id)
		if err != nil {
			return false, err
		}
		start, end, off = n.Size, n.Size, max(0, off)
		seen := 0
		off, err = t.eachExtent(id, off, n.Size, func(e extent) bool {
			seen++
			if seen == 1 {
				start = max(off, e.Start)
			} else if e.Start != end {
				return false
			}
			end = e.End()
			return seen < f.opts.Batch
		})
		return seen == 0 && off < n.Size, err
	})
	return start, end, err
}

// Writable fails with EROFS if a file belongs to a snapshot, or if the pool is read-only for now.
func (f *FS) Writable(id Inode) error {
	if id.InSnapshot() || f.store.ReadOnly() {
		return syscall.EROFS
	}
	return nil
}

// Write stores data at an offset of a file, and returns how much it stored before any error.
// Each piece of the store's Limits.MaxWrite bytes is a transaction, or several if it replaces thousands of extents.
func (f *FS) Write(id Inode, off int64, data []byte) (int, error) {
	return f.write(id, off, data, manner{touch: true})
}

// WriteBack is Write for a cache that keeps the file's times itself, and sets them apart.
func (f *FS) WriteBack(id Inode, off int64, data []byte) (int, error) {
	return f.write(id, off, data, manner{})
}

// WriteLate is Write for data that no call can refuse any more, such as a mapped page. It may use part of the reserve.
func (f *FS) WriteLate(id Inode, off int64, data []byte) (int, error) {
	return f.write(id, off, data, manner{touch: true, late: true})
}

// A manner tells the kinds of write apart.
type manner struct{ touch, late bool }

func checkRange(off, length int64) error {
	switch {
	case off < 0 || length < 0:
		return syscall.EINVAL
	case length > maxSize-off:
		return syscall.EFBIG
	}
	return nil
}

func (f *FS) write(id Inode, off int64, data []byte, how manner) (count int, err error) {
	if id.InSnapshot() { // the store takes the data before the transaction could refuse it
		return 0, syscall.EROFS
	}
	if !f.opts.Serial {
		f.activity.begin()
		defer f.activity.end()
	}
	err = checkRange(off, int64(len(data)))
	for size := f.maxWrite; err == nil && count < len(data); {
		owner := blockstore.Owner{Inode: uint64(id), Offset: off + int64(count)}
		var taken int
		taken, err = f.writePiece(owner, data[count:min(len(data), count+size)], how)
		count += taken
		// What a piece has beyond the part taken is waste in its stripe, so the next one is cut to fit.
		if taken < size {
			size = taken
		} else {
			size = min(2*size, f.maxWrite)
		}
	}
	f.activity.bytesWritten.Add(int64(count))
	return count, err
}

func (f *FS) writePiece(owner blockstore.Owner, data []byte, how manner) (taken int, err error) {
	record := func(tx *blockstore.Tx, span blockstore.Span) error {
		p, err := txn{tx, f, true}.write(Inode(owner.Inode), extent{Start: owner.Offset, Span: span, Birth: f.versions.Birth()}, how)
		if err != nil {
			return err
		}
		use := regroup.Use{Inode: owner.Inode, Size: p.size, Bytes: p.end - owner.Offset}
		if !p.joined && owner.Offset > 0 {
			use.Jumps = 1
		}
		if !p.oneDisk {
			f.regrouper.Wrote(tx, use)
		}
		taken = int(use.Bytes)
		return nil
	}
	err = f.afterTrim(Inode(owner.Inode), func() error {
		class, err := f.classFor(owner, len(data), how)
		if err != nil {
			return err
		}
		write := func() error { return f.store.WriteAs(class, how.late, owner, data, record) }
		err = f.withRoom(reclaim.Adding, write)
		if errors.Is(err, syscall.ENOSPC) && f.hasData(Inode(owner.Inode), owner.Offset) {
			return f.withRoom(reclaim.Replacing, write)
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	return taken, nil
}

func (f *FS) hasData(id Inode, off int64) bool {
	start, end, err := f.NextData(id, off)
	return err == nil && start == off && end > off
}

// write points a file at as many bytes of e as t has room for, and releases the rest.
func (t txn) write(id Inode, e extent, how manner) (p placing, err error) {
	n, err := t.file(id)
	if err != nil {
		return p, err
	}
	if e.End() > n.Size && n.trimming {
		return p, errTrimming
	}
	if err := t.checkQuota(id, e.Start, e.End(), how); err != nil {
		return p, err
	}
	p, err = t.place(id, e, func(gone extent) { t.retire(id, gone, t.fs.versions.Newest()) })
	if err != nil {
		return p, err
	}
	if p.end < e.End() {
		t.fs.shares.Release(t.Tx, e.Clip(p.end, e.End()).Span)
	}
	if p.replaced > 0 {
		t.fs.reclaimer.Released()
	}
	before := n
	n.Size, n.Stored = max(n.Size, p.end), n.Stored+p.end-e.Start-p.replaced
	if how.touch {
		n.touch(t.fs.now())
	}
	if n != before {
		t.save(&n)
	}
	t.fs.folders.Charge(t.Tx, uint64(id), n.Stored-before.Stored)
	p.size, p.oneDisk = n.Size, t.gotData(id, e.Start, p.end)
	return p, nil
}

// Allocate extends a file over a range, unless keepSize is set. It fails with
// ENOSPC or EDQUOT if the holes in the range would not fit now, but it reserves
// nothing: every write takes new space.
func (f *FS) Allocate(id Inode, off, length int64, keepSize bool) error {
	if err := checkRange(off, length); err != nil {
		return err
	}
	fits := func() error { return f.checkFits(id, off, off+length) }
	if err := f.withinQuota(func() error { return f.reclaimer.OnceFreed(fits) }); err != nil {
		return err
	}
	return f.afterTrim(id, func() error {
		return f.adjust(func(t txn, mayGrow bool) error {
			n, err := t.file(id)
			if err != nil || keepSize || off+length <= n.Size {
				return err
			}
			if !mayGrow {
				return errGrows
			}
			if err := t.resize(&n, off+length); err != nil {
				return err
			}
			n.touch(f.now())
			t.save(&n)
			return nil
		})
	})
}

// checkFits counts the data in a range until what is left of the range fits the pool and the quotas.
func (f *FS) checkFits(id Inode, from, to int64) error {
	class, _ := f.classFor(blockstore.Owner{Inode: uint64(id)}, 0, manner{}) // the view below meets any error again
	free := f.store.FreeFor(class.Tolerance)
	holes, refusal := to-from, blockstore.ErrNoSpace
	err := f.viewInSteps(func(t txn) (more bool, err error) {
		if left := t.quotaLeft(id); left < free {
			free, refusal = max(0, left), syscall.EDQUOT
		}
		from, err = t.eachExtent(id, from, to, func(e extent) bool {
			holes -= int64(e.Clip(from, to).Span.Length)
			return holes > free
		})
		return from < to, err
	})
	if err == nil && holes > free {
		return f.checkWritable(refusal)
	}
	return err
}

// checkWritable returns why the pool takes no changes at all, or else the given error.
func (f *FS) checkWritable(otherwise error) error {
	return f.update(func(txn) error { return otherwise })
}

// Punch turns a range of a file into a hole, and leaves its size. Each batch of
// extents is a transaction, and a full pool can refuse only the first.
func (f *FS) Punch(id Inode, off, length int64) error {
	err := checkRange(off, length)
	for first, done := true, false; err == nil && !done; first = false {
		err = f.adjust(func(t txn, mayGrow bool) error {
			n, err := t.file(id)
			if err != nil {
				return err
			}
			if first && !mayGrow && t.holeCosts(id, off, off+length) {
				return errGrows
			}
			done, err = t.punch(&n, off, min(off+length, n.Size), f.versions.Newest())
			if err == nil {
				n.touch(f.now())
				t.save(&n)
			}
			return err
		})
	}
	return err
}

// smallHole is the size below which a hole may cost the index more than it frees.
const smallHole = 512

// holeCosts reports whether a hole would add more to the index than it frees: it leaves two extents of one, and is small
// or its data has other users; or it takes a part of one that a snapshot keeps. The punch itself meets any error again.
func (t txn) holeCosts(id Inode, from, to int64) bool {
	newest := t.fs.versions.Newest()
	// Only the extents at its two ends can be cut in parts.
	head, _ := t.extents(id, from, to, 1)
	tail, _ := t.extents(id, max(from, to-1), to, 1)
	return slices.ContainsFunc(append(head, tail...), func(e extent) bool {
		before, behind := e.Start < from, e.End() > to
		if newest != 0 && e.Birth <= newest {
			return before || behind
		}
		return before && behind && (to-from < smallHole || shares.OthersUse(t.Tx, e.Clip(from, to).Span))
	})
}

// resize sets the size of a file. Of a long tail it frees one batch, and leaves the rest to reap. The caller saves n.
func (t txn) resize(n *inode, size int64) error {
	switch {
	case size < 0:
		return syscall.EINVAL
	case size > n.Size && n.trimming:
		return errTrimming
	case size > n.Size && t.quotaLeft(n.Inode) <= 0: // or a mapping could go on past it for ever
		return syscall.EDQUOT
	case size < n.Size && n.Nlink > 0:
		n.Size = size
		return t.trim(n, t.fs.versions.Newest())
	case size < n.Size:
		n.Size = size
		return t.trim(n, t.orphanedAfter(n.Inode))
	}
	n.Size = size
	return nil
}

// errTrimming never leaves the package: see afterTrim.
var errTrimming = &failure{syscall.EIO, errors.New("the file's old tail is still being freed")}

func (f *FS) withinQuota(change func() error) error {
	return f.reclaimer.WithinQuota(f.reapCounted, change)
}

// afterTrim runs a change that may extend a file, first freeing any dead tail that it would expose, or that takes its quota.
func (f *FS) afterTrim(id Inode, change func() error) error {
	for {
		err := f.withinQuota(change)
		if !errors.Is(err, errTrimming) {
			return err
		}
		for done := false; !done; {
			if done, err = f.reap(id); err != nil {
				return err
			}
		}
	}
}
