package fs

import (
	"slices"

	"crfs/blockstore"
)

const (
	maxStreams   = 16
	streamExpiry = 2048      // reads by others, after which a stream gives up its share of the cache
	reorderReads = 16        // the kernel's reads may arrive this many out of order
	streamAfter  = 128 << 10 // bytes read in a row before reading ahead starts
	rampFactor   = 8         // bytes ahead for each one read so far
	stripesAhead = 4
	bridgedGap   = 128 << 10 // dead bytes cost less to read than a seek over them
	leastAhead   = 16 << 10  // a smaller fragment would fill the cache with its neighbours
	aheadExtents = 4096      // looked at in one step
)

// A stream is a reader that may be going through a file in order.
type stream struct {
	inode       Inode
	start, next int64 // of the range that it has covered
	bytes       int64 // that it has read
	ahead       int64 // prefetched up to here
	used        int64 // streams.reads when it last read
}

// sequential tells a stream from random reads that fell near each other.
func (s *stream) sequential() bool { return s.bytes >= streamAfter && 2*s.bytes > s.next-s.start }

type streams struct {
	all    [maxStreams]stream
	albums albums
	reads  int64
	stripe int64 // bytes in a full one
	budget int64 // bytes ahead, for all together
}

func (ss *streams) resize(limits blockstore.Limits) {
	ss.stripe, ss.budget = int64(limits.StripeBytes), int64(limits.CacheBytes)*3/4
}

// note returns the stream that a read goes on with, or nil if it begins one.
func (ss *streams) note(id Inode, off, length int64) *stream {
	ss.reads++
	weakest := &ss.all[0]
	for i := range ss.all {
		s := &ss.all[i]
		if s.inode == id && max(off-s.next, s.next-off) <= reorderReads*length {
			s.next, s.bytes, s.used = max(s.next, off+length), s.bytes+length, ss.reads
			return s
		}
		if ss.strength(s) < ss.strength(weakest) {
			weakest = s
		}
	}
	*weakest = stream{inode: id, start: off, next: off + length, bytes: length, used: ss.reads}
	return nil
}

// strength keeps random reads from pushing out a stream that is under way.
func (ss *streams) strength(s *stream) int64 {
	if s.sequential() {
		return s.used + streamExpiry
	}
	return s.used
}

// window returns how far ahead a stream may be.
func (ss *streams) window(s *stream) int64 {
	active := int64(0)
	for i := range ss.all {
		if other := &ss.all[i]; other.sequential() && ss.reads-other.used < streamExpiry {
			active++
		}
	}
	return min(s.bytes*rampFactor, stripesAhead*ss.stripe, ss.budget/active)
}

// readAhead notes a read, and keeps the store ahead of a sequential reader.
func (t txn) readAhead(n *inode, off int64, length int) {
	if t.fs.opts.Serial || n.Size <= streamAfter || t.readAlbumAhead(n, off, length) {
		return
	}
	ss := &t.fs.streams
	s := ss.note(n.Inode, off, int64(length))
	if s == nil || !s.sequential() {
		return
	}
	if s.next >= n.Size {
		*s = stream{}
		return
	}
	window := ss.window(s)
	step := min(window/2, ss.stripe)
	if s.ahead = max(s.ahead, s.next); s.ahead < n.Size && s.ahead-s.next <= window-step {
		s.ahead = t.prefetch(n.Inode, s.ahead, s.ahead+min(step, n.Size-s.ahead))
	}
}

// prefetch asks for a range of a file, and returns where it stopped. It stops
// short of an extent that it cannot take whole, unless that is the first: so
// steps come to end where stripes do, and each shard is read in one request.
func (t txn) prefetch(id Inode, from, to int64) (reached int64) {
	var spans []blockstore.Span
	reached, seen := to, 0
	// The read that meets a malformed extent reports it.
	_ = t.eachExtent(id, from, to, func(e extent) bool {
		if seen++; seen > aheadExtents || seen > 1 && e.End() > to {
			reached = e.Start
			return false
		}
		spans = joinSpan(spans, e.Clip(from, to).Span)
		return true
	})
	t.prefetchSpans(spans)
	return reached
}

func (t txn) prefetchSpans(spans []blockstore.Span) {
	for _, span := range spans {
		if span.Length >= leastAhead {
			t.Prefetch(span)
		}
	}
}

// joinSpan adds next to one of the last few spans if it lies just behind it. A
// file that was overwritten here and there alternates between stripes.
func joinSpan(spans []blockstore.Span, next blockstore.Span) []blockstore.Span {
	recent := spans[max(0, len(spans)-8):]
	for i, span := range slices.Backward(recent) {
		if gap := next.Offset - span.Offset - span.Length; span.Stripe == next.Stripe && gap >= 0 && gap <= min(bridgedGap, span.Length) {
			span.Length += gap + next.Length
			copy(recent[i:], recent[i+1:])
			recent[len(recent)-1] = span
			return spans
		}
	}
	return append(spans, next)
}
