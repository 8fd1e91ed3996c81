package blockstore

import (
	"errors"
	"math"
	"slices"

	"crfs/internal/wire"
)

const (
	maxClaims    = 1 << 15 // in a stripe, which is sealed early on reaching it
	claimsPerKey = 128
)

// A Claim says whom a span was written for. Claims are the way back from a
// stripe to its files. They never change, so one may be outdated: the file decides.
type Claim struct {
	Owner
	Span
}

// saveClaims stores the claims that the index lacks. They lie end to end, so only the first has its offset, in the key:
//
//	{ inodeDelta(zigzag) fileOffset length }...
func (s *Store) saveClaims(o *openStripe) {
	for chunk := range slices.Chunk(o.claims, claimsPerKey) {
		var w wire.Writer
		var inode uint64
		for _, c := range chunk {
			w.Int(int64(c.Inode - inode))
			w.Uint(uint64(c.Owner.Offset))
			w.Len(c.Length)
			inode = c.Inode
		}
		s.index.Put(offsetKey(claimPrefix, o.ID, chunk[0].Span.Offset), w)
	}
	o.claims = nil
}

func parseClaims(id StripeID, off int, value []byte) (claims []Claim, err error) {
	var inode uint64
	r := wire.NewReader(value)
	for r.More() {
		inode += uint64(r.Int())
		c := Claim{Owner{inode, int64(r.Uint() & math.MaxInt64)}, Span{id, off, r.Len(maxStripeBytes - off)}}
		claims, off = append(claims, c), off+c.Length
	}
	return claims, r.Done()
}

// keyOffset returns the offset in a key made by offsetKey.
func keyOffset(key []byte) (off int) {
	for _, b := range key[min(9, len(key)):] {
		off = (off<<8 | int(b)) & maxStripeBytes
	}
	return off
}

// Claims returns all claims on a stripe in the order of their spans; none if it is gone.
func (tx *Tx) Claims(id StripeID) (all []Claim) {
	tx.Ascend(stripeKey(claimPrefix, id), nil, func(key, value []byte) bool {
		claims, err := parseClaims(id, keyOffset(key), value)
		all, tx.err = append(all, claims...), errors.Join(tx.err, err)
		return err == nil
	})
	if o := tx.store.lanes.memory[id]; o != nil {
		all = append(all, o.claims...)
	}
	return all
}

// Live returns the bytes in use in a stripe, or 0 if it is gone.
func (tx *Tx) Live(id StripeID) int {
	if o := tx.store.lanes.memory[id]; o != nil {
		return o.Live
	}
	if st, err := tx.store.stripe(id); err == nil {
		return st.Live
	}
	return 0
}
