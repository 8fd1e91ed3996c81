package reader

import (
	"crfs/blockstore/internal/blocks"
	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/disk"
)

// readInline fills dst if it lies in one block and nothing is amiss. A fetch meets any fault again, and is the one to report it.
func (r *Reader) readInline(st *format.Stripe, off int, dst []byte) bool {
	code, err := coding.New(st.Code)
	pieces := split(st, off, dst)
	if err != nil || len(pieces) != 1 {
		return false
	}
	p, sub, shape := pieces[0], code.Source(pieces[0].source), st.Shape()
	if r.cache.take(p) {
		return true
	}
	c := r.members.Get(st.Members[sub.Shard])
	if !c.Live() || c.Slow() || st.Damaged.Has(sub.Shard) {
		return false
	}
	page, pages := p.pages()
	buf, filePage := buffers.GetBlock(pages), shape.FilePage(sub.Index, page)
	defer buffers.PutBlock(buf)
	var n int
	_, err = c.ReadShard(format.ShardName(st.ID, sub.Shard), func(file disk.File) (_ int64, err error) {
		n, err = file.ReadAt([][]byte{buf}, int64(filePage)*disk.PageSize)
		return int64(n), err
	})
	if err != nil || n < len(buf) || !format.NewPageKey(c.Label.Pool, st, sub.Shard).Verify(buf, filePage) {
		return false
	}
	if st.Encrypted && blocks.Open(r.keyOf(st), buf, p.source*shape.Pages+page) < pages {
		return false
	}
	format.CopyOutOf(dst, buf, p.off%p.payload, p.payload)
	return true
}
