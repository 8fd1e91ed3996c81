package reader

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"

	"crfs/blockstore/internal/blocks"
	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/crypt"
	"crfs/internal/disk"
)

// errForged is why a shard counts as damaged although its checksums fit.
var errForged = fmt.Errorf("its ciphertext was changed, so it %w", format.ErrCorrupt)

// packedSpan returns where a span of a stripe's data lies among its packed bytes, or nothing if that cannot be told.
func packedSpan(st *format.Stripe, off, length int) (from, size int) {
	if st.Packed == 0 {
		return off, length
	}
	m, err := blocks.NewMap(st.Table, st.Length, st.Packed)
	if err != nil || off < 0 || length <= 0 || off+length > st.Length {
		return 0, 0
	}
	from, to := m.Packed(off, length)
	return from, to - from
}

func (r *Reader) readCompressed(st *format.Stripe, off int, dst []byte, how Manner) error {
	m, err := blocks.NewMap(st.Table, st.Length, st.Packed)
	if err == nil {
		err = r.unpacker.Read(uint64(st.ID), m, off, dst, func(off int, dst []byte) error { return r.readPacked(st, off, dst, how) })
	}
	if errors.Is(err, blocks.ErrUndecodable) {
		return fmt.Errorf("stripe %x: %w: %w", st.ID, errs.ErrUnreadable, err)
	}
	return err
}

// fetchData fills columns of sources, and decrypts them if they are encrypted. It leaves out those that it fails on.
func (r *Reader) fetchData(st *format.Stripe, columns []*column) error {
	err := r.newFetch(st, columns).run()
	return cmp.Or(r.authenticate(st, columns, true), err)
}

// opened decrypts pages in place if their stripe is encrypted. If any was changed, it recycles them and returns nil.
func (r *Reader) opened(st *format.Stripe, pages []byte, first int) []byte {
	if pages == nil || !st.Encrypted || blocks.Open(r.keyOf(st), pages, first) == len(pages)/disk.PageSize {
		return pages
	}
	buffers.PutBlock(pages)
	return nil
}

// stripeKeys keeps the latest, as deriving one costs more than opening a few pages with it.
type stripeKeys = lru.Cache[saltedID, crypt.StripeKey]

type saltedID struct {
	id   format.StripeID
	salt [crypt.SaltSize]byte
}

func newStripeKeys() *stripeKeys {
	keys, _ := lru.New[saltedID, crypt.StripeKey](1024) // fails only for a size below 1
	return keys
}

// keyOf returns a copy, which is the caller's alone.
func (r *Reader) keyOf(st *format.Stripe) *crypt.StripeKey {
	key, ok := r.keys.Get(saltedID{st.ID, st.Salt})
	if !ok {
		key = *st.Key(r.members.Key)
		r.keys.Add(saltedID{st.ID, st.Salt}, key)
	}
	return &key
}

// authenticate checks the sources among the fetched columns of an encrypted stripe, and with
// decrypt opens them in place. A column that fails is put right from all shards, or else emptied.
func (r *Reader) authenticate(st *format.Stripe, columns []*column, decrypt bool) (err error) {
	if !st.Encrypted {
		return nil
	}
	key, perShard, subPages := r.keyOf(st), st.Code.Sources()/st.Code.K, st.Shape().Pages
	passes := func(c *column) bool {
		for i, sub := range c.want {
			first := (sub.Shard*perShard+sub.Index)*subPages + c.page
			switch {
			case sub.Shard >= st.Code.K || sub.Index >= perShard:
			case decrypt && blocks.Open(key, c.out[i], first) < c.pages, !decrypt && !blocks.Authentic(key, c.out[i], first):
				return false
			}
		}
		return true
	}
	for _, c := range columns {
		if c.out == nil || passes(c) {
			continue
		}
		st = st.Clone()
		if !r.restore(st, c, 0, c.pages) || !passes(c) {
			buffers.PutBlock(c.out...)
			c.out, err = nil, fmt.Errorf("stripe %x: %w: what they hold %w", st.ID, errs.ErrUnreadable, crypt.ErrForged)
		}
	}
	return err
}

// restore puts some pages of a column back as they were written. It reports the shards that were changed, and marks them in st.
func (r *Reader) restore(st *format.Stripe, c *column, skip, pages int) bool {
	audit, err := blocks.NewAudit(r.members.Key, st)
	if err != nil {
		return false
	}
	all := blocks.Column{Page: c.page + skip, Shards: make([][][]byte, len(st.Members))}
	r.members.Run.Parallel(len(all.Shards), func(shard int) { all.Shards[shard] = r.fetchAlone(st, shard, all.Page, pages) })
	written, forged := audit.Run(all)
	for shard, id := range st.Members {
		if forged.Has(shard) {
			r.ShardFailed(r.members.Get(id), st, shard, errForged)
		}
	}
	st.Damaged |= forged
	for i, sub := range c.want {
		copy(c.out[i][skip*disk.PageSize:], written[sub])
	}
	buffers.PutBlock(slices.Concat(all.Shards...)...)
	// Changes to many shards may still leave enough of each page.
	for page := 0; written == nil && page < pages; page++ {
		if pages == 1 || !r.restore(st, c, skip+page, 1) {
			return false
		}
	}
	return true
}

// fetchAlone returns a run of pages from each sub-chunk of one shard, without decoding, or nil.
func (r *Reader) fetchAlone(st *format.Stripe, shard, page, pages int) [][]byte {
	c := &column{page: page, pages: pages}
	for i := range st.Code.Alpha() {
		c.want = append(c.want, coding.Sub{Shard: shard, Index: i})
	}
	f := r.newFetch(st, []*column{c})
	clear(f.conns[:shard])
	clear(f.conns[shard+1:])
	_ = f.run() // a shard that cannot be read has no say
	return c.out
}
