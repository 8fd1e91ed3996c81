package writer

import (
	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/disk"
)

// encode returns each shard's signed sub-chunks, which are valid until done is called.
// Readers may use the data meanwhile.
func (w *Writer) encode(st *format.Stripe, data []byte) (shards [][][]byte, done func(), err error) {
	code, err := coding.New(st.Code)
	if err != nil {
		return nil, func() {}, err
	}
	g, full := st.Shape(), format.FullShape(st.Code, w.core.ShardPages)
	if size := st.Code.Sources() * g.SubBytes(); size > len(data) {
		// The stripe was begun under a wider code, and this one pads it further.
		data = append(disk.Buffer(size)[:0], data[:format.CeilDiv(st.CodedLength(), format.PayloadSize)*disk.PageSize]...)[:size]
	}
	w.pad(st, data)
	var parity []byte
	done = func() {}
	if st.Code.N > 1 {
		size := max(g.SubBytes(), full.SubBytes())
		if st.Fast { // as long as the stripe that it was begun as, so that the slabs stay of few sizes
			size = len(data)
		}
		parity = w.slabs.Get((st.Code.N*st.Code.Alpha() - st.Code.Sources()) * size)
		done = func() { w.slabs.Put(parity) }
	}
	for range st.Code.N {
		shards = append(shards, make([][]byte, st.Code.Alpha()))
	}
	lay := func(subs []coding.Sub, slab []byte) (bufs [][]byte) {
		for i, sub := range subs {
			shards[sub.Shard][sub.Index] = slab[i*g.SubBytes():][:g.SubBytes()]
			bufs = append(bufs, shards[sub.Shard][sub.Index])
		}
		return bufs
	}
	plan := code.Encode()
	plan.Run(lay(plan.Inputs(), data), lay(plan.Outputs(), parity))
	for shard, subs := range shards {
		key := format.NewPageKey(w.core.Pool, st, shard)
		for i, sub := range subs {
			key.Sign(sub, g.FilePage(i, 0))
		}
	}
	return shards, done, nil
}
