package format

import (
	"math"

	"crfs/internal/wire"
)

// A Span is a run of data in one stripe.
type Span struct {
	Stripe         StripeID
	Offset, Length int
}

// An Owner is the place in a file that data was written for.
type Owner struct {
	Inode  uint64
	Offset int64
}

// A Claim says whom a span was written for. Claims are the way back from a
// stripe to its files. They never change, so one may be outdated: the file decides.
type Claim struct {
	Owner
	Span
}

// EncodeClaims encodes claims that lie end to end. The offset of the first is in the key.
//
//	[ inodeDelta± fileOffset length ]
func EncodeClaims(claims []Claim) []byte {
	var w wire.Writer
	var inode uint64
	for _, c := range claims {
		w.Int(int64(c.Inode - inode))
		w.Uint(uint64(c.Owner.Offset))
		w.Len(c.Length)
		inode = c.Inode
	}
	return w
}

// ParseClaims reads what EncodeClaims wrote for a stripe, from off on.
func ParseClaims(id StripeID, off int, value []byte) (claims []Claim, err error) {
	var inode uint64
	r := wire.NewReader(value)
	for r.More() {
		inode += uint64(r.Int())
		c := Claim{Owner{inode, int64(r.Uint() & math.MaxInt64)}, Span{id, off, r.Len(MaxStripeBytes - off)}}
		claims, off = append(claims, c), off+c.Length
	}
	return claims, r.Done()
}
