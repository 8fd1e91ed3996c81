package blockstore

import (
	"encoding/binary"
	"fmt"
	"slices"

	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/wire"
)

// The store's keys in the index. The layer above owns all that start with a lower-case letter.
const (
	claimPrefix  = 'C' // stripe, offset: whose the data there was written for
	groupPrefix  = 'G' // code, members: how many stripes lie so
	healthPrefix = 'H' // member: its error counts
	notePrefix   = 'N' // name: a note
	stripePrefix = 'S' // stripe: its record
	tailPrefix   = 'T' // stripe, offset: data not yet sealed
	usagePrefix  = 'U' // live and wasted bytes
	wastePrefix  = 'W' // grade, stripe: a candidate for compaction
)

const (
	maxMembers     = 32
	maxStripeBytes = 1<<31 - 1
)

func stripeKey(prefix byte, id StripeID) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 13), prefix), uint64(id))
}

func offsetKey(prefix byte, id StripeID, off int) []byte {
	return binary.BigEndian.AppendUint32(stripeKey(prefix, id), uint32(off))
}

// A Stripe is the record of one stripe.
type Stripe struct {
	ID     StripeID
	Code   coding.Spec
	Length int // bytes of data
	Live   int // of those, the bytes still in use
	// Members holds each shard's member, or 0 where the shard was never
	// written. It is empty for a tail, whose data is still in the journal.
	Members    []MemberID
	Damaged    coding.Set // shards known to need rewriting
	Checkpoint bool       // holds part of the index, not file data
}

// ShardBytes returns the size of each of the stripe's shard files.
func (st *Stripe) ShardBytes() int64 { return st.shape().fileBytes() }

func (st *Stripe) shape() shape { return shapeFor(st.Code, st.Length) }
func (st *Stripe) tail() bool   { return len(st.Members) == 0 }

func (st *Stripe) clone() *Stripe {
	c := *st
	c.Members = slices.Clone(st.Members)
	return &c
}

func (st *Stripe) appendTo(w *wire.Writer) {
	appendCode(w, st.Code)
	w.Len(st.Length)
	w.Len(st.Live)
	w.Bool(st.Checkpoint)
	w.Uint(uint64(st.Damaged))
	appendMemberIDs(w, st.Members)
}

func takeStripe(r *wire.Reader, id StripeID) *Stripe {
	st := &Stripe{ID: id, Code: takeCode(r), Length: r.Len(maxStripeBytes)}
	st.Live, st.Checkpoint, st.Damaged = r.Len(st.Length), r.Bool(), coding.Set(r.Uint())
	if st.Members = takeMemberIDs(r); !st.tail() && len(st.Members) != st.Code.N {
		r.Fail()
	}
	return st
}

func parseStripe(id StripeID, value []byte) (*Stripe, error) {
	r := wire.NewReader(value)
	st := takeStripe(r, id)
	if err := r.Done(); err != nil {
		return nil, fmt.Errorf("the record of stripe %x: %w", id, err)
	}
	return st, nil
}

func appendCode(w *wire.Writer, c coding.Spec) {
	w.Raw([]byte{byte(c.Kind), byte(c.N), byte(c.K), byte(c.D), byte(c.T)})
}

func takeCode(r *wire.Reader) coding.Spec {
	b := r.Raw(5)
	if b == nil {
		return coding.Spec{}
	}
	code := coding.Spec{Kind: coding.Kind(b[0]), N: int(b[1]), K: int(b[2]), D: int(b[3]), T: int(b[4])}
	if code.Validate() != nil {
		r.Fail()
	}
	return code
}

func appendMemberIDs(w *wire.Writer, ids []MemberID) {
	w.Len(len(ids))
	for _, id := range ids {
		w.Uint(uint64(id))
	}
}

func takeMemberIDs(r *wire.Reader) []MemberID {
	ids := make([]MemberID, r.Len(maxMembers))
	for i := range ids {
		ids[i] = takeMemberID(r)
	}
	return ids
}

// dataBytes converts raw bytes on each of a stripe's members into the data that they hold.
func dataBytes(code coding.Spec, perMember int64) int64 {
	return perMember / disk.PageSize * int64(code.Sources()) / int64(code.Alpha()) * payloadSize
}
