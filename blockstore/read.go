package blockstore

import (
	"errors"
	"fmt"
	"sync/atomic"

	"crfs/coding"
)

// parallelReads bounds the spans of one Tx that are read at once.
const parallelReads = 8

type spanRead struct {
	stripe *Stripe // pinned
	span   Span
	dst    []byte
}

// Read has dst, which is span.Length long, filled by the time the Tx's call returns.
func (tx *Tx) Read(span Span, dst []byte) {
	s := tx.store
	if o := s.lanes.memory[span.Stripe]; o != nil {
		copyOut(dst, o.data, span.Offset)
		return
	}
	st, err := s.stripe(span.Stripe)
	switch {
	case err != nil:
		tx.err = err
	case span.Offset < 0 || len(dst) != span.Length || span.Offset+span.Length > st.Length:
		tx.err = fmt.Errorf("bytes %d+%d lie outside stripe %x", span.Offset, span.Length, st.ID)
	case st.tail():
		tx.err = errors.Join(tx.err, s.readTail(st.ID, span.Offset, dst))
	default:
		s.pins.add(st.ID, 1)
		tx.reads = append(tx.reads, spanRead{st, span, dst})
	}
}

// Prefetch starts reading span into the cache, from all its members at once. It is only a hint.
func (tx *Tx) Prefetch(span Span) {
	s := tx.store
	if st, err := s.stripe(span.Stripe); err == nil && !st.tail() && span.Length > 0 {
		s.pins.add(st.ID, 1)
		tx.prefetches = append(tx.prefetches, spanRead{stripe: st, span: span})
	}
}

// Readable reports whether span can be read, as far as is known without trying.
func (tx *Tx) Readable(span Span) bool {
	s := tx.store
	if s.lanes.memory[span.Stripe] != nil {
		return true
	}
	st, err := s.stripe(span.Stripe)
	if err != nil || st.tail() {
		return err == nil
	}
	sound := s.soundShards(st)
	code, err := coding.New(st.Code)
	if err != nil || sound.Len() >= st.Code.K {
		return err == nil
	}
	subBytes := st.shape().pages * payloadSize
	for source := span.Offset / subBytes; source*subBytes < span.Offset+span.Length; source++ {
		if !sound.Has(code.Source(source).Shard) {
			return false
		}
	}
	return true
}

// soundShards returns the shards that are on attached members and not known to be damaged.
func (s *Store) soundShards(st *Stripe) (sound coding.Set) {
	for shard, id := range st.Members {
		if s.link(id).live() && !st.Damaged.Has(shard) {
			sound = sound.With(shard)
		}
	}
	return sound
}

// finish does the I/O that a Tx asked for, now that the lock is free.
func (tx *Tx) finish(err error) error {
	s := tx.store
	for _, p := range tx.prefetches {
		s.prefetch(p.stripe, p.span.Offset, p.span.Length)
		s.pins.add(p.stripe.ID, -1)
	}
	if len(tx.reads) == 0 {
		return err
	}
	if err == nil {
		errs := make([]error, min(len(tx.reads), parallelReads))
		var next atomic.Int32
		s.opts.parallel(len(errs), func(worker int) {
			for i := int(next.Add(1)) - 1; i < len(tx.reads) && errs[worker] == nil; i = int(next.Add(1)) - 1 {
				errs[worker] = s.read(tx.reads[i])
			}
		})
		err = errors.Join(errs...)
	}
	for _, r := range tx.reads {
		s.pins.add(r.stripe.ID, -1)
	}
	s.recordDamage()
	return err
}

// A piece is the part of a read that lies in one block of one source sub-chunk.
type piece struct {
	blockKey
	off int // of its data within the block
	dst []byte
}

// eachBlock visits the blocks that hold data bytes off to off+length of a stripe.
func eachBlock(st *Stripe, off, length int, visit func(key blockKey, off, length int)) {
	subBytes := st.shape().pages * payloadSize
	for end := off + length; off < end; {
		inSub := off % subBytes
		key := blockKey{st.ID, off / subBytes, inSub / (blockPages * payloadSize) * blockPages}
		inBlock := inSub - key.page*payloadSize
		n := min(end-off, subBytes-inSub, blockPages*payloadSize-inBlock)
		visit(key, inBlock, n)
		off += n
	}
}

func split(st *Stripe, off int, dst []byte) (pieces []piece) {
	eachBlock(st, off, len(dst), func(key blockKey, off, length int) {
		pieces, dst = append(pieces, piece{key, off, dst[:length]}), dst[length:]
	})
	return pieces
}

func (s *Store) read(r spanRead) error {
	st, span := r.stripe, r.span
	// Small files lie end to end and are mostly read in the order they were written.
	if s.opts.Serial == nil && s.cache.follows(span) {
		s.prefetch(st, span.Offset, min(nearbyBytes, st.Length-span.Offset))
	}
	var missed []piece
	for _, p := range split(st, span.Offset, r.dst) {
		if !s.cache.take(p) {
			missed = append(missed, p)
		}
	}
	return s.readDirect(st, missed)
}

// A layout sorts runs of pages into columns, so that what lies side by side is decoded together.
type layout struct {
	code    *coding.Code
	columns []*column
	slots   []slot // one for each run
}

type slot struct {
	column *column
	index  int
}

func (l *layout) add(source, page, pages int) {
	var c *column
	for _, other := range l.columns {
		if other.page == page && other.pages == pages {
			c = other
			break
		}
	}
	if c == nil {
		c = &column{page: page, pages: pages}
		l.columns = append(l.columns, c)
	}
	l.slots = append(l.slots, slot{c, len(c.want)})
	c.want = append(c.want, l.code.Source(source))
}

// pages returns the run that was added as number i, or nil if it could not be had.
func (l *layout) pages(i int) []byte {
	if s := l.slots[i]; s.column.out != nil {
		return s.column.out[s.index]
	}
	return nil
}

// readDirect fetches just the pages that hold the pieces.
func (s *Store) readDirect(st *Stripe, pieces []piece) error {
	code, err := coding.New(st.Code)
	if err != nil || len(pieces) == 0 {
		return err
	}
	l := layout{code: code}
	for _, p := range pieces {
		first := p.off / payloadSize
		l.add(p.source, p.page+first, pagesFor(p.off+len(p.dst), payloadSize)-first)
	}
	if err := s.newFetch(st, l.columns).run(); err != nil {
		return err
	}
	for i, p := range pieces {
		copyOut(p.dst, l.pages(i), p.off%payloadSize)
		putBlock(l.pages(i))
	}
	return nil
}

// prefetch fills the cache with the blocks of a span that it lacks. The caller has pinned the stripe.
func (s *Store) prefetch(st *Stripe, off, length int) {
	code, err := coding.New(st.Code)
	if err != nil || s.opts.Serial != nil || off < 0 || off+length > st.Length {
		return
	}
	l, g := layout{code: code}, st.shape()
	var entries []*cached
	eachBlock(st, off, length, func(key blockKey, _, _ int) {
		pages := min(blockPages, g.pages-key.page)
		data := min(pages*payloadSize, st.Length-(key.source*g.pages+key.page)*payloadSize)
		if entry := s.cache.reserve(key, pages, data); entry != nil {
			l.add(key.source, key.page, pages)
			entries = append(entries, entry)
		}
	})
	if len(entries) == 0 {
		return
	}
	s.pins.add(st.ID, 1)
	go func() {
		defer s.pins.add(st.ID, -1)
		_ = s.newFetch(st, l.columns).run() // whoever reads a block that failed will try again, and be told
		for i, entry := range entries {
			s.cache.fill(entry, l.pages(i))
		}
	}()
}
