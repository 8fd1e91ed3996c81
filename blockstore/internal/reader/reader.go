// Package reader gets data out of sealed stripes: from the cache, straight from their shards, or by decoding.
// It is safe for concurrent use, and never takes the index lock.
package reader

import (
	"slices"

	"crfs/blockstore/internal/blocks"
	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/fastcache"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/task"
	"crfs/coding"
	"crfs/internal/inflight"
)

// leastDecoding is the memory that decoding may take, however small the cache.
const leastDecoding = 8 << 20

// A Reader reads the stripes of one pool. Its callers have pinned them.
type Reader struct {
	Pins     Pins
	Suspects Suspects
	Fast     *fastcache.Cache

	pool     format.PoolID
	woken    wakings
	members  *member.Set
	cache    *cache // of packed bytes, decrypted
	unpacker *blocks.Unpacker
	keys     *stripeKeys
	turns    turns
	decoding *inflight.Limit // of the pages that are fetched only to decode others
}

// New returns a reader that keeps up to cacheBytes read ahead.
func New(pool format.PoolID, members *member.Set, fast *fastcache.Cache, cacheBytes int) *Reader {
	decoding := inflight.NewLimit(int64(max(cacheBytes/3, leastDecoding)), 3*task.Patience/2)
	return &Reader{Fast: fast, pool: pool, members: members, cache: newCache(cacheBytes), unpacker: blocks.NewUnpacker(), keys: newStripeKeys(), decoding: decoding}
}

// Read fills dst with a stripe's data from off on.
func (r *Reader) Read(st *format.Stripe, off int, dst []byte, how Manner) error {
	if st.Fast {
		how = Manner{Inline: how.Inline}
	}
	// Small files lie end to end and are mostly read in the order they were written.
	if !r.members.Run.Serial() && r.cache.follows(format.Span{Stripe: st.ID, Offset: off, Length: len(dst)}) {
		end := st.Length
		if st.Laid { // what follows its column is on another disk
			end = min(end, (st.ColumnOf(off)+1)*st.ColumnBytes())
		}
		r.Prefetch(st, off, min(nearbyBytes, end-off), how.Resting)
	}
	if st.Packed > 0 {
		return r.readCompressed(st, off, dst, how) // never inline, as other readers may wait for the same block
	}
	if how.Inline && !how.Resting && !how.Keep {
		return r.readInline(st, off, dst)
	}
	return r.readPacked(st, off, dst, how)
}

func (r *Reader) readPacked(st *format.Stripe, off int, dst []byte, how Manner) error {
	if how.Resting || how.Keep {
		return r.readWithCache(st, split(st, off, dst), how)
	}
	return r.readDirect(st, slices.DeleteFunc(split(st, off, dst), func(p piece) bool { return r.take(st, p) }))
}

// take does not wait for a prefetch that a silent disk holds up, as the piece itself may not need that disk.
func (r *Reader) take(st *format.Stripe, p piece) bool {
	return r.cache.take(p, func() bool { return !st.Laid && r.silent(st) != 0 })
}

// silent returns the shards whose disks are spinning up, or hung.
func (r *Reader) silent(st *format.Stripe) (shards coding.Set) {
	for shard, id := range st.Members {
		if c := r.members.Get(id); c.Live() && c.Slow() {
			shards = shards.With(shard)
		}
	}
	return shards
}

// Forget empties the cache.
func (r *Reader) Forget() {
	r.cache.purge()
	r.unpacker.Forget()
}

// Readable reports whether a span can be read, as far as is known without trying.
func (r *Reader) Readable(st *format.Stripe, off, length int) bool {
	return suffice(r.members.SoundShards(st), st, off, length)
}

// Stalls reports whether a span can be read only from a disk that is spinning up, or hung.
func (r *Reader) Stalls(st *format.Stripe, off, length int) bool {
	silent := r.silent(st)
	if st.Laid && silent.Has(st.ColumnOf(off)) {
		return true
	}
	return silent != 0 && !suffice(r.members.SoundShards(st)&^silent, st, off, length)
}

// suffice reports whether a span can be had from some shards.
func suffice(sound coding.Set, st *format.Stripe, off, length int) bool {
	code, err := coding.New(st.Code)
	if err != nil || sound.Len() >= st.Code.K {
		return err == nil
	}
	subBytes := st.Shape().Pages * st.PagePayload()
	off, length = packedSpan(st, off, length)
	for source := off / subBytes; source*subBytes < off+length; source++ {
		if !sound.Has(code.Source(source).Shard) {
			return false
		}
	}
	return true
}

// A piece is the part of a read that lies in one block of one source sub-chunk.
type piece struct {
	blockKey
	off     int // of its data within the block
	dst     []byte
	payload int    // in each page
	whole   []byte // if set, it gets all of those pages too
}

// fill gives the piece its data, from the pages that hold it.
func (p piece) fill(pages []byte) {
	format.CopyOutOf(p.dst, pages, p.off%p.payload, p.payload)
	copy(p.whole, pages)
}

// pages returns the run of its sub-chunk that holds the piece.
func (p piece) pages() (first, count int) {
	skip := p.off / p.payload
	return p.page + skip, format.CeilDiv(p.off+len(p.dst), p.payload) - skip
}

// eachBlock visits the blocks that hold packed bytes off to off+length of a stripe.
func eachBlock(st *format.Stripe, off, length int, visit func(key blockKey, off, length int)) {
	payload := st.PagePayload()
	blockBytes, subBytes := buffers.BlockPages*payload, st.Shape().Pages*payload
	for end := off + length; off < end; {
		inSub := off % subBytes
		key := blockKey{st.ID, off / subBytes, inSub / blockBytes * buffers.BlockPages}
		inBlock := inSub - key.page*payload
		n := min(end-off, subBytes-inSub, blockBytes-inBlock)
		visit(key, inBlock, n)
		off += n
	}
}

func split(st *format.Stripe, off int, dst []byte) (pieces []piece) {
	eachBlock(st, off, len(dst), func(key blockKey, off, length int) {
		pieces, dst = append(pieces, piece{key, off, dst[:length], st.PagePayload(), nil}), dst[length:]
	})
	return pieces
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
	i := slices.IndexFunc(l.columns, func(c *column) bool { return c.page == page && c.pages == pages })
	if i < 0 {
		i, l.columns = len(l.columns), append(l.columns, &column{page: page, pages: pages})
	}
	c := l.columns[i]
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
func (r *Reader) readDirect(st *format.Stripe, pieces []piece) error {
	code, err := coding.New(st.Code)
	if err != nil || len(pieces) == 0 {
		return err
	}
	l := layout{code: code}
	for _, p := range pieces {
		page, pages := p.pages()
		l.add(p.source, page, pages)
	}
	if err := r.fetchData(st, l.columns); err != nil {
		return err
	}
	for i, p := range pieces {
		p.fill(l.pages(i))
		buffers.PutBlock(l.pages(i))
	}
	return nil
}

// Prefetch starts to fill the cache with the blocks of a span that it lacks. While the pool rests it wakes no disk that a reader has not.
func (r *Reader) Prefetch(st *format.Stripe, off, length int, resting bool) {
	code, err := coding.New(st.Code)
	if err != nil || r.members.Run.Serial() || off < 0 || off+length > st.Length {
		return
	}
	l, g := layout{code: code}, st.Shape()
	var entries, kept []*cached
	resting = resting && !st.Fast
	awake := !resting || r.woken.lately(st)
	off, length = packedSpan(st, off, length)
	eachBlock(st, off, length, func(key blockKey, _, _ int) {
		pages := min(buffers.BlockPages, g.Pages-key.page)
		data := min(pages*st.PagePayload(), st.PackedLength()-(key.source*g.Pages+key.page)*st.PagePayload())
		onFast := resting && r.Fast.Has(r.sourceOfBlock(st, code, key, pages).place())
		if !onFast && !awake {
			return
		}
		switch entry := r.cache.reserve(key, pages, data); {
		case entry != nil && onFast:
			kept = append(kept, entry)
		case entry != nil:
			l.add(key.source, key.page, pages)
			entries = append(entries, entry)
		}
	})
	if len(kept) > 0 {
		go r.prefetchKept(st, code, kept)
	}
	if len(entries) == 0 {
		return
	}
	if resting {
		r.woken.note(st) // a reader who is kept ahead of has no misses to show that it goes on
	}
	r.Pins.Add(st.ID, 1)
	waitForTurn, endTurn := r.turns.join(st, off)
	go func() {
		defer r.Pins.Add(st.ID, -1)
		waitForTurn()
		_ = r.newFetch(st, l.columns).run() // whoever reads a block that failed will try again, and be told
		endTurn()
		// Each is decrypted by itself, so that a reader who waits for the first does not wait for all.
		for i, entry := range entries {
			r.cache.fill(entry, r.opened(st, l.pages(i), entry.key.source*g.Pages+entry.key.page))
		}
	}()
}

// Shards returns whole shards, given in ascending order: by copying those that are readable and sound,
// and repairing the rest jointly. Each is a list of unsigned blocks in file order, for the caller to recycle.
func (r *Reader) Shards(st *format.Stripe, shards []int, method coding.Method) ([][][]byte, Cost, error) {
	var want []coding.Sub
	for _, shard := range shards {
		for i := range st.Code.Alpha() {
			want = append(want, coding.Sub{Shard: shard, Index: i})
		}
	}
	var columns []*column
	for page, g := 0, st.Shape(); page < g.Pages; page += buffers.BlockPages {
		columns = append(columns, &column{page: page, pages: min(buffers.BlockPages, g.Pages-page), want: want})
	}
	f := r.newFetch(st, columns)
	f.repair, f.method = true, method
	if err := f.run(); err != nil {
		return nil, f.cost, err
	}
	if err := r.authenticate(st, columns, false); err != nil {
		return nil, f.cost, err
	}
	blocks := make([][][]byte, len(shards))
	for i := range want {
		for _, c := range columns {
			blocks[i/st.Code.Alpha()] = append(blocks[i/st.Code.Alpha()], c.out[i])
		}
	}
	return blocks, f.cost, nil
}
