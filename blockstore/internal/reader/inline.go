package reader

import (
	"errors"

	"crfs/blockstore/internal/blocks"
	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/coding"
	"crfs/internal/disk"
)

// errInline leaves it to an ordinary read to report a fault and go around it. A bad sector can take so long that one has done that already.
var errInline = errors.New("the pages could not be read straight from their shard")

// readInline reads a span that lies in one block of a sound shard without a fetch.
func (r *Reader) readInline(st *format.Stripe, off int, dst []byte) error {
	code, err := coding.New(st.Code)
	pieces := split(st, off, dst)
	if err != nil || len(pieces) != 1 {
		return r.readPacked(st, off, dst, Manner{})
	}
	p, sub, shape := pieces[0], code.Source(pieces[0].source), st.Shape()
	if r.take(st, p) {
		return nil
	}
	c := r.members.Get(st.Members[sub.Shard])
	if !c.Live() || c.Slow() || st.Damaged.Has(sub.Shard) {
		return r.readPacked(st, off, dst, Manner{})
	}
	page, pages := p.pages()
	buf, filePage := buffers.GetBlock(pages), shape.FilePage(sub.Index, page)
	defer buffers.PutBlock(buf)
	ranges := []member.Range{{Offset: int64(filePage) * disk.PageSize, Pages: [][]byte{buf}}}
	n, err := c.ReadOne(&member.Read{Name: format.ShardName(st.ID, sub.Shard), Ranges: ranges, Often: true})
	if err != nil || n < len(buf) || !format.NewPageKey(c.Label.Pool, st, sub.Shard).Verify(buf, filePage) {
		return errInline
	}
	if st.Encrypted && blocks.Open(r.keyOf(st), buf, p.source*shape.Pages+page) < pages {
		return errInline
	}
	format.CopyOutOf(dst, buf, p.off%p.payload, p.payload)
	return nil
}
