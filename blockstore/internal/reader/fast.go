package reader

import (
	"sync/atomic"
	"time"

	"crfs/blockstore/internal/blocks"
	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/disk"
)

// wokenFor is how long after a read has gone to the hard disks of a resting pool they are read ahead on.
const wokenFor = 5 * time.Second

// A Manner says how to read.
type Manner struct {
	// Inline reads a few pages of a sound shard in this goroutine. The call then goes around neither damage nor a disk that hangs.
	Inline  bool
	Resting bool // the fast members' cache is asked first, and nothing is read ahead that might wake a disk
	Keep    bool // that cache gets what is read
}

// wakings are when reads last went to the hard disks of a resting pool. A laid stripe's wakes only one of them, so those count apart.
type wakings struct{ striped, laid atomic.Pointer[time.Time] }

func (w *wakings) of(st *format.Stripe) *atomic.Pointer[time.Time] {
	if st.Laid {
		return &w.laid
	}
	return &w.striped
}

func (w *wakings) note(st *format.Stripe) { w.of(st).Store(new(time.Now())) }

func (w *wakings) lately(st *format.Stripe) bool {
	woken := w.of(st).Load()
	return woken != nil && time.Since(*woken) < wokenFor
}

// A source is where a piece's pages lie.
type source struct {
	key          format.PageKey
	filePage     int
	first, pages int // among those of the stripe's data
}

func (r *Reader) sourceOf(st *format.Stripe, code *coding.Code, p piece) source {
	page, pages := p.pages()
	return r.sourceOfBlock(st, code, blockKey{st.ID, p.source, page}, pages)
}

func (r *Reader) sourceOfBlock(st *format.Stripe, code *coding.Code, key blockKey, pages int) source {
	sub, shape := code.Source(key.source), st.Shape()
	return source{format.NewPageKey(r.pool, st, sub.Shard), shape.FilePage(sub.Index, key.page), key.source*shape.Pages + key.page, pages}
}

func (s source) place() (key format.PageKey, first, pages int) { return s.key, s.filePage, s.pages }

// prefetchKept fills reserved blocks from the fast members' cache.
func (r *Reader) prefetchKept(st *format.Stripe, code *coding.Code, entries []*cached) {
	for _, entry := range entries {
		from := r.sourceOfBlock(st, code, entry.key, entry.size/disk.PageSize)
		pages := buffers.GetBlock(from.pages)
		if !r.Fast.Read(from.key, from.filePage, pages) {
			pages = nil // not recycled, as a read that fails may still write to it
		}
		r.cache.fill(entry, r.opened(st, pages, from.first))
	}
}

// readWithCache is readPacked in a pool with fast members, for a stripe on the hard disks.
func (r *Reader) readWithCache(st *format.Stripe, pieces []piece, how Manner) error {
	code, err := coding.New(st.Code)
	if err != nil {
		return err
	}
	var missed []piece
	for i := range pieces {
		p, from := &pieces[i], r.sourceOf(st, code, pieces[i])
		if how.Keep && r.Fast.Wants(from.place()) {
			p.whole = disk.Buffer(from.pages * disk.PageSize)
		}
		if !r.take(st, *p) && (!how.Resting || !r.takeCached(st, *p, from)) {
			missed = append(missed, *p)
		}
	}
	if len(missed) > 0 && how.Resting && !r.members.Run.Serial() {
		r.woken.note(st)
	}
	if err := r.readDirect(st, missed); err != nil {
		return err
	}
	for _, p := range pieces {
		if p.whole != nil {
			r.keep(st, p.whole, r.sourceOf(st, code, p))
		}
	}
	return nil
}

func (r *Reader) takeCached(st *format.Stripe, p piece, from source) bool {
	pages := disk.Buffer(from.pages * disk.PageSize) // not recycled, as a read that fails may still write to it
	if !r.Fast.Read(from.key, from.filePage, pages) || st.Encrypted && blocks.Open(r.keyOf(st), pages, from.first) < from.pages {
		return false
	}
	p.fill(pages)
	return true
}

// keep makes pages again what they are on their disk, which they may have been decoded for. Sealing the same bytes again gives the same page.
func (r *Reader) keep(st *format.Stripe, pages []byte, from source) {
	if st.Encrypted {
		blocks.Seal(r.keyOf(st), pages, from.first)
	}
	from.key.Sign(pages, from.filePage)
	r.Fast.Add(from.key, from.filePage, pages)
}
