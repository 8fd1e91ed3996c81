package format

import (
	"crfs/internal/crypt"
	"crfs/internal/wire"
)

// The features that a label may name.
const (
	Encryption  = "encryption"
	Compression = "compression"
	Sharing     = "sharing" // of data between files, which only the layer above knows about
	Backups     = "backups" // of the pool or in it; likewise
)

// SealedPayload is what a source page of an encrypted stripe holds. Its tag follows.
const SealedPayload = PayloadSize - crypt.TagSize

// A Packing says how a stripe's data became its source pages. It is zero if they hold the data as it is.
type Packing struct {
	Encrypted bool
	Packed    int  // the data's length after compression, or 0 if no block is compressed
	Dead      int  // of those bytes, the share of the data that is no longer in use
	Filled    bool // the stripe could take no more data, so its padding is no waste
	// Table is the table of blocks of a compressed stripe. It has its own entry in the index, and is only set for reading.
	Table []byte
}

func (p *Packing) isPlain() bool { return !p.Encrypted && p.Packed == 0 }

func (p *Packing) appendPacking(w *wire.Writer) {
	w.Bool(p.Encrypted)
	w.Len(p.Packed)
	w.Len(p.Dead)
	w.Bool(p.Filled)
}

func (p *Packing) takePacking(r *wire.Reader, length int) {
	p.Encrypted, p.Packed = r.Bool(), r.Len(length)
	p.Dead, p.Filled = r.Len(p.Packed), r.Bool()
	// Tags lengthen the data by less than a hundredth.
	if p.isPlain() || length > MaxStripeBytes/101*100 {
		r.Fail()
	}
}

// PagePayload returns how many packed bytes each source page holds.
func (p *Packing) PagePayload() int {
	if p.Encrypted {
		return SealedPayload
	}
	return PayloadSize
}

// PackedLength returns the length of the data, after compression if it was compressed.
func (st *Stripe) PackedLength() int {
	if st.Packed > 0 {
		return st.Packed
	}
	return st.Length
}

// CodedLength returns how much of the source pages is not padding. For an encrypted
// stripe that is whole pages, so that a shard's header does not tell a file's size.
func (st *Stripe) CodedLength() int {
	if st.Encrypted {
		return CeilDiv(st.PackedLength(), SealedPayload) * PayloadSize
	}
	return st.PackedLength()
}

// Key returns the key of the stripe's pages, or nil if they are not encrypted.
func (st *Stripe) Key(pool *crypt.Key) *crypt.StripeKey {
	if !st.Encrypted {
		return nil
	}
	return pool.Stripe(uint64(st.ID), st.Salt)
}

// room returns the packed bytes that the stripe's shards could hold.
func (st *Stripe) room() int64 { return int64(st.Shape().Capacity() / PayloadSize * st.PagePayload()) }

// LiveRoom returns how much of the stripe's room its live data takes.
func (st *Stripe) LiveRoom() int64 {
	switch live := int64(st.Packed - st.Dead); {
	case st.Packed == 0:
		return int64(st.Live)
	case st.Filled:
		return live * st.room() / int64(st.Packed)
	default:
		return live
	}
}

// RoomPerByte returns how many bytes of a sealed stripe's shard files each packed byte accounts for.
func (st *Stripe) RoomPerByte() float64 {
	among := st.room()
	if st.Filled && st.Packed > 0 {
		among = int64(st.Packed)
	}
	return float64(st.Code.N) * float64(st.ShardBytes()) / float64(among)
}
