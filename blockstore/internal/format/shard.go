package format

import (
	"bytes"
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/wire"
)

// A shard file is a header frame of one page and then the shard's sub-chunks,
// each a run of pages:
//
//	payload(4088) checksum(8)
//
// The checksums sit where the code's columns are ignored, so a stripe is
// encoded, written, read and decoded in one layout with no copying.
const (
	PayloadSize       = disk.PageSize - 8
	DefaultShardPages = 1024
	maxShardPages     = 1 << 14
)

// A Shape is the geometry of a stripe.
type Shape struct {
	Code  coding.Spec
	Pages int // in each sub-chunk
}

// ShapeFor returns the smallest shape that holds length bytes.
func ShapeFor(code coding.Spec, length int) Shape {
	return Shape{code, max(1, CeilDiv(length, code.Sources()*PayloadSize))}
}

// FullShape returns the shape of a stripe that was filled.
func FullShape(code coding.Spec, shardPages int) Shape {
	return Shape{code, max(1, shardPages/code.Alpha())}
}

// Capacity returns the bytes of data that fit.
func (g Shape) Capacity() int { return g.Pages * g.Granule() }

// Granule returns the data that one more page in each sub-chunk holds.
func (g Shape) Granule() int { return g.Code.Sources() * PayloadSize }

// SubBytes returns the size of a sub-chunk, with its checksums.
func (g Shape) SubBytes() int { return g.Pages * disk.PageSize }

// FileBytes returns the size of a shard file.
func (g Shape) FileBytes() int64 { return int64(disk.PageSize + g.Code.Alpha()*g.SubBytes()) }

// FilePage returns which page of a shard file holds the given page of a sub-chunk.
func (g Shape) FilePage(subIndex, page int) int { return 1 + subIndex*g.Pages + page }

// A PageKey binds checksums to one shard of one stripe of one history.
type PageKey uint64

// NewPageKey returns the key of a shard.
func NewPageKey(pool PoolID, st *Stripe, shard int) PageKey {
	var b [41]byte
	copy(b[:], pool[:])
	binary.BigEndian.PutUint64(b[16:], uint64(st.ID))
	b[24] = byte(shard)
	if st.Salt == (Salt{}) {
		return PageKey(xxh3.Hash(b[:25]))
	}
	copy(b[25:], st.Salt[:])
	return PageKey(xxh3.Hash(b[:]))
}

func (k PageKey) sum(page []byte, filePage int) uint64 {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], uint64(k))
	binary.BigEndian.PutUint64(b[8:], uint64(filePage))
	return xxh3.Hash(page[:PayloadSize]) ^ xxh3.Hash(b[:])
}

// Sign fills in the checksums of pages, which start at filePage.
func (k PageKey) Sign(pages []byte, filePage int) {
	for ; len(pages) > 0; pages, filePage = pages[disk.PageSize:], filePage+1 {
		binary.BigEndian.PutUint64(pages[PayloadSize:], k.sum(pages, filePage))
	}
}

// Verify reports whether all of pages, which start at filePage, have their checksums.
func (k PageKey) Verify(pages []byte, filePage int) bool {
	for ; len(pages) > 0; pages, filePage = pages[disk.PageSize:], filePage+1 {
		if binary.BigEndian.Uint64(pages[PayloadSize:]) != k.sum(pages, filePage) {
			return false
		}
	}
	return true
}

// PayloadAt returns the rest of the payload of the page that holds byte off of pages' data.
func PayloadAt(pages []byte, off int) []byte {
	start := off / PayloadSize * disk.PageSize
	return pages[start+off%PayloadSize : start+PayloadSize]
}

// CopyIn stores src at data offset off of pages.
func CopyIn(pages []byte, off int, src []byte) {
	for len(src) > 0 {
		n := copy(PayloadAt(pages, off), src)
		src, off = src[n:], off+n
	}
}

// CopyOut fills dst from data offset off of pages.
func CopyOut(dst, pages []byte, off int) { CopyOutOf(dst, pages, off, PayloadSize) }

// CopyOutOf is CopyOut for pages that each hold so many bytes.
func CopyOutOf(dst, pages []byte, off, payload int) {
	for start, skip := off/payload*disk.PageSize, off%payload; len(dst) > 0; start, skip = start+disk.PageSize, 0 {
		dst = dst[copy(dst, pages[start+skip:start+payload]):]
	}
}

// SamePayloads reports whether two runs of pages are equal but for their checksums.
func SamePayloads(a, b []byte) bool {
	for off := 0; off < len(a); off += disk.PageSize {
		if !bytes.Equal(a[off:off+PayloadSize], b[off:off+PayloadSize]) {
			return false
		}
	}
	return true
}

// A ShardHeader makes a shard file describe itself, and its holder.
type ShardHeader struct {
	Holder Label
	ID     StripeID
	Shard  int
	Code   coding.Spec
	Length int
}

// ShardHeader returns the header of one of the stripe's shard files.
func (st *Stripe) ShardHeader(holder Label, shard int) ShardHeader {
	return ShardHeader{holder, st.ID, shard, st.Code, st.CodedLength()}
}

// AppendTo writes the header's fields, for TakeShardHeader.
func (h ShardHeader) AppendTo(w *wire.Writer) {
	h.Holder.appendTo(w)
	w.Fixed(uint64(h.ID))
	w.Len(h.Shard)
	appendCode(w, h.Code)
	w.Len(h.Length)
}

// TakeShardHeader reads what AppendTo wrote.
func TakeShardHeader(r *wire.Reader) ShardHeader {
	return ShardHeader{takeLabel(r), StripeID(r.Fixed()), r.Len(MaxMembers), takeCode(r), r.Len(MaxStripeBytes)}
}

// Shape returns the geometry of the shard's stripe.
func (h ShardHeader) Shape() Shape { return ShapeFor(h.Code, h.Length) }

// Frame returns the first page of a shard file.
func (h ShardHeader) Frame() []byte {
	var w wire.Writer
	h.AppendTo(&w)
	return newFrame(shardMagic, w)
}

// ParseShardHeader reads the first page of a shard file.
func ParseShardHeader(data []byte) (ShardHeader, error) {
	frame, body := parseFrame(shardMagic, data)
	if frame == nil {
		return ShardHeader{}, ErrCorrupt
	}
	r := wire.NewReader(body)
	h := TakeShardHeader(r)
	return h, r.Done()
}
