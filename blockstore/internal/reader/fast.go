package reader

import (
	"time"

	"crfs/blockstore/internal/blocks"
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

// MayPrefetch reports whether reading ahead in a stripe would wake no disk that a reader has not.
func (r *Reader) MayPrefetch(st *format.Stripe, resting bool) bool {
	if !resting || st.Fast {
		return true
	}
	woken := r.woken.Load()
	return woken != nil && time.Since(*woken) < wokenFor
}

// A source is where a piece's pages lie.
type source struct {
	key          format.PageKey
	filePage     int
	first, pages int // among those of the stripe's data
}

func (r *Reader) sourceOf(st *format.Stripe, code *coding.Code, p piece) source {
	sub, shape := code.Source(p.source), st.Shape()
	page, pages := p.pages()
	return source{format.NewPageKey(r.pool, st, sub.Shard), shape.FilePage(sub.Index, page), p.source*shape.Pages + page, pages}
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
		if how.Keep && r.Fast.Wants(from.key, from.filePage, from.pages) {
			p.whole = disk.Buffer(from.pages * disk.PageSize)
		}
		if !r.take(st, *p) && (!how.Resting || !r.takeCached(st, *p, from)) {
			missed = append(missed, *p)
		}
	}
	if len(missed) > 0 && how.Resting && !r.members.Run.Serial() {
		r.woken.Store(new(time.Now()))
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
