package fs

import (
	"bytes"
	"math"

	"crfs/blockstore"
	"crfs/internal/wire"
)

// An extent says where a run of a file's bytes lies. A file's extents never overlap; between them are holes.
type extent struct {
	start int64
	span  blockstore.Span
}

func (e extent) end() int64 { return e.start + int64(e.span.Length) }

// clip returns the part of e between two offsets of the file, which must meet it.
func (e extent) clip(from, to int64) extent {
	from, to = max(from, e.start), min(to, e.end())
	return extent{from, blockstore.Span{Stripe: e.span.Stripe, Offset: e.span.Offset + int(from-e.start), Length: int(to - from)}}
}

// inLine reports whether two extents are parts of one run, in the file and in a stripe alike.
func (e extent) inLine(other extent) bool {
	return e.span.Stripe == other.span.Stripe && e.start-other.start == int64(e.span.Offset-other.span.Offset)
}

func (e extent) encode() []byte {
	w := make(wire.Writer, 0, 24)
	w.Uint(uint64(e.span.Stripe >> 32))
	w.Uint(uint64(uint32(e.span.Stripe)))
	w.Len(e.span.Offset)
	w.Len(e.span.Length)
	return w
}

// parseExtent reads an extent from the rest of its key and its value.
func parseExtent(start, value []byte) (extent, error) {
	r := wire.NewReader(value)
	span := blockstore.Span{Stripe: blockstore.StripeID(take32(r))<<32 | blockstore.StripeID(take32(r)), Offset: r.Len(math.MaxInt32)}
	span.Length = r.Len(math.MaxInt32 - span.Offset)
	off, err := parseNumber(start)
	if err != nil || span.Length == 0 || off > maxSize-uint64(span.Length) {
		r.Fail()
	}
	return extent{int64(off), span}, r.Done()
}

// eachExtent visits in order, whole, the extents of a file that meet the bytes
// from one offset up to another, until visit returns false.
func (t txn) eachExtent(id Inode, from, to int64, visit func(extent) bool) (failed error) {
	if from >= to {
		return nil
	}
	prefix, first, more := partKey(id, extentPart), extentKey(id, from), true
	step := func(key, value []byte) bool {
		e, err := parseExtent(key[len(prefix):], value)
		failed = malformed(key, err)
		more = err == nil && e.start < to && (e.end() <= from || visit(e)) && e.end() < to
		return more
	}
	if from > 0 {
		if key, value, ok := t.Floor(first); ok && bytes.HasPrefix(key, prefix) {
			step(key, value)
		}
		first = append(first, 0)
	}
	if more {
		t.Ascend(prefix, first, step)
	}
	return failed
}

// extents returns up to limit of those that eachExtent visits.
func (t txn) extents(id Inode, from, to int64, limit int) (found []extent, err error) {
	err = t.eachExtent(id, from, to, func(e extent) bool {
		found = append(found, e)
		return len(found) < limit
	})
	return found, err
}

func (t txn) putExtent(id Inode, e extent) { t.Put(extentKey(id, e.start), e.encode()) }

// cut takes the bytes between two offsets out of an extent that meets them, and returns how many those were.
func (t txn) cut(id Inode, e extent, from, to int64) int64 {
	gone := e.clip(from, to)
	if e.start < from {
		t.putExtent(id, e.clip(e.start, from))
	} else {
		t.Delete(extentKey(id, e.start))
	}
	if e.end() > to {
		t.putExtent(id, e.clip(to, e.end()))
	}
	t.Release(gone.span)
	return int64(gone.span.Length)
}

// punch makes a hole of up to a batch of extents, and reports whether that was all. The caller saves n.
func (t txn) punch(n *inode, from, to int64) (done bool, err error) {
	batch := t.fs.opts.Batch
	found, err := t.extents(n.Inode, from, to, batch+1)
	if err != nil {
		return false, err
	}
	for _, e := range found[:min(batch, len(found))] {
		n.Stored -= t.cut(n.Inode, e, from, to)
		t.fs.reclaimer.released.Add(1)
	}
	return len(found) <= batch, nil
}

// place points a run of a file at new data, and returns the bytes that it
// replaced. It joins the extent before if it can; data is only appended to a
// stripe, so it cannot join the one behind.
func (t txn) place(id Inode, e extent) (replaced int64, err error) {
	found, err := t.extents(id, max(0, e.start-1), e.end(), math.MaxInt)
	if err != nil {
		return 0, err
	}
	joined := e
	for _, old := range found {
		if old.end() > e.start {
			replaced += t.cut(id, old, e.start, e.end())
		} else if old.inLine(e) {
			joined = old
			joined.span.Length += e.span.Length
		}
	}
	t.putExtent(id, joined)
	return replaced, nil
}
