package format

import (
	"fmt"
	"slices"

	"crfs/coding"
	"crfs/internal/placement"
	"crfs/internal/wire"
)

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
	Checkpoint bool       // holds part of a format 1 checkpoint, not file data
	Salt       Salt
	// Disputed holds shards that pass their checksums and yet contradict
	// each other, where nothing shows which is wrong.
	Disputed coding.Set
	Packing
	Class
	Laying
	Fast bool // it is mirrored on fast members, and its class is that of its copy to come
}

// The optional fields of a stripe record.
const (
	saltField = iota + 1
	disputedField
	packingField
	classField
	onFastField
)

// Shape returns the stripe's geometry.
func (st *Stripe) Shape() Shape { return ShapeFor(st.Code, st.CodedLength()) }

// ShardBytes returns the size of each of the stripe's shard files.
func (st *Stripe) ShardBytes() int64 { return st.Shape().FileBytes() }

// Layout returns where the stripe lies. It shares the list of members.
func (st *Stripe) Layout() placement.Stripe {
	return placement.Stripe{Code: st.Code, Members: st.Members, Damaged: st.Damaged, ShardBytes: st.ShardBytes(), Tolerance: st.Tolerance, Laid: st.Laid}
}

// IsTail reports whether the stripe has no shards yet.
func (st *Stripe) IsTail() bool { return len(st.Members) == 0 }

// LacksShard reports whether one of a sealed stripe's shards has no member.
func (st *Stripe) LacksShard() bool { return slices.Contains(st.Members, 0) }

// Names reports whether the record places a shard on a member. st may be nil.
func (st *Stripe) Names(shard int, holder MemberID) bool {
	return st != nil && shard < len(st.Members) && st.Members[shard] == holder
}

// Clone returns a copy that may be changed.
func (st *Stripe) Clone() *Stripe {
	c := *st
	c.Members = slices.Clone(st.Members)
	return &c
}

// Encode returns the record as the index holds it.
func (st *Stripe) Encode() []byte {
	w := make(wire.Writer, 0, 64)
	st.appendFixed(&w)
	if st.Salt != (Salt{}) {
		appendField(&w, saltField, func(w *wire.Writer) { w.Raw(st.Salt[:]) })
	}
	if st.Disputed != 0 {
		appendField(&w, disputedField, func(w *wire.Writer) { w.Uint(uint64(st.Disputed)) })
	}
	if !st.isPlain() {
		appendField(&w, packingField, st.appendPacking)
	}
	if st.Class != (Class{}) || st.Laid {
		appendField(&w, classField, st.appendClass)
	}
	if st.Fast {
		appendField(&w, onFastField, func(*wire.Writer) {})
	}
	return w
}

// ParseStripe reads what Encode wrote.
func ParseStripe(id StripeID, value []byte) (*Stripe, error) {
	r := wire.NewReader(value)
	st := takeFixedStripe(r, id)
	takeFields(r, func(tag uint64, r *wire.Reader) bool {
		switch tag {
		case saltField:
			st.Salt = take16(r)
		case disputedField:
			st.Disputed = coding.Set(r.Uint())
		case packingField:
			st.takePacking(r, st.Length)
		case classField:
			st.takeClass(r)
		case onFastField:
			st.Fast = true
			return !st.IsTail() && st.Code.K == 1
		default:
			return false
		}
		return true
	})
	if err := r.Done(); err != nil {
		return nil, fmt.Errorf("the record of stripe %x: %w", id, err)
	}
	return st, nil
}

// appendFixed appends the part of the record that format 1 has too.
func (st *Stripe) appendFixed(w *wire.Writer) {
	appendCode(w, st.Code)
	w.Len(st.Length)
	w.Len(st.Live)
	w.Bool(st.Checkpoint)
	w.Uint(uint64(st.Damaged))
	appendMemberIDs(w, st.Members)
}

func takeFixedStripe(r *wire.Reader, id StripeID) *Stripe {
	st := &Stripe{ID: id, Code: takeCode(r), Length: r.Len(MaxStripeBytes)}
	st.Live, st.Checkpoint, st.Damaged = r.Len(st.Length), r.Bool(), coding.Set(r.Uint())
	st.Members = takeMemberIDs(r)
	if !st.IsTail() && len(st.Members) != st.Code.N {
		r.Fail()
	}
	return st
}

// Grades is how finely stripes are sorted by the share of them that is wasted.
const Grades = 32

// Waste returns the room in a sealed stripe that holds nothing live, and its grade. st may be nil.
func (st *Stripe) Waste() (bytes int64, grade int) {
	if st == nil || st.IsTail() || st.Checkpoint || st.Fast {
		return 0, 0
	}
	capacity := max(1, st.room()-int64(st.Padding))
	bytes = capacity - st.LiveRoom()
	return bytes, int(min(bytes*Grades/capacity, Grades-1))
}
