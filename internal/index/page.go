package index

import (
	"bytes"
	"encoding/binary"
	"slices"

	"crfs/internal/wire"
)

const (
	pageTarget = 4096      // the size past which a page with several entries splits
	maxPage    = 512 << 10 // far more than the few largest entries that a page can gather
)

// A page is a sorted run of entries, kept as Badger stores it:
//
//	level(1) { keyLen(2) key valueLen(varint) value }...
//
// At level 0 the entries are the index's own. Above, each value is a link to
// a page whose keys are at least the entry's; the first key is never compared.
type page struct {
	id   uint64
	data []byte
	offs []uint32 // where each entry starts
}

// A link names a page and the checksum that its bytes must have.
type link struct{ id, sum uint64 }

const linkSize = 16

func (l link) bytes() []byte {
	w := make(wire.Writer, 0, linkSize)
	w.Fixed(l.id)
	w.Fixed(l.sum)
	return w
}

func parsePage(id uint64, data []byte) (*page, error) {
	if len(data) == 0 {
		return nil, wire.ErrMalformed
	}
	p := &page{id: id, data: data, offs: make([]uint32, 0, len(data)/24)}
	for off := 1; off < len(data); {
		p.offs = append(p.offs, uint32(off))
		if off+2 > len(data) {
			return nil, wire.ErrMalformed
		}
		off += 2 + int(binary.BigEndian.Uint16(data[off:]))
		size, n := binary.Uvarint(data[min(off, len(data)):])
		if n <= 0 || size > uint64(len(data)-off-n) || !p.leaf() && size != linkSize {
			return nil, wire.ErrMalformed
		}
		off += n + int(size)
	}
	if !p.leaf() && p.count() == 0 {
		return nil, wire.ErrMalformed
	}
	return p, nil
}

func (p *page) leaf() bool { return p.data[0] == 0 }
func (p *page) count() int { return len(p.offs) }

// start returns where entry i starts, or would start.
func (p *page) start(i int) int {
	if i == len(p.offs) {
		return len(p.data)
	}
	return int(p.offs[i])
}

func (p *page) key(i int) []byte {
	entry := p.data[p.offs[i]:]
	end := 2 + int(binary.BigEndian.Uint16(entry))
	return entry[2:end:end]
}

func (p *page) value(i int) []byte {
	end := p.start(i + 1)
	rest := p.data[p.start(i)+2+len(p.key(i)) : end : end]
	_, n := binary.Uvarint(rest)
	return rest[n:]
}

func (p *page) child(i int) link {
	v := p.value(i)
	return link{binary.BigEndian.Uint64(v), binary.BigEndian.Uint64(v[8:])}
}

// search returns the first entry from lo on whose key is at least key, and whether it is equal.
func (p *page) search(lo int, key []byte) (int, bool) {
	for hi := p.count(); lo < hi; {
		mid := (lo + hi) / 2
		switch order := bytes.Compare(p.key(mid), key); {
		case order == 0:
			return mid, true
		case order < 0:
			lo = mid + 1
		default:
			hi = mid
		}
	}
	return lo, false
}

func (p *page) insert(i int, key, value []byte) {
	var scratch [128]byte
	entry := binary.BigEndian.AppendUint16(scratch[:0], uint16(len(key)))
	entry = binary.AppendUvarint(append(entry, key...), uint64(len(value)))
	entry = append(entry, value...)
	at := p.start(i)
	p.data = slices.Insert(p.data, at, entry...)
	p.offs = slices.Insert(p.offs, i, uint32(at))
	for j := i + 1; j < len(p.offs); j++ {
		p.offs[j] += uint32(len(entry))
	}
}

func (p *page) remove(i int) {
	from, to := p.start(i), p.start(i+1)
	p.data = slices.Delete(p.data, from, to)
	p.offs = slices.Delete(p.offs, i, i+1)
	for j := i; j < len(p.offs); j++ {
		p.offs[j] -= uint32(to - from)
	}
}

// extend appends the entries of src from i on.
func (p *page) extend(src *page, i int) {
	shift := len(p.data) - src.start(i)
	p.data = append(p.data, src.data[src.start(i):]...)
	for _, off := range src.offs[i:] {
		p.offs = append(p.offs, uint32(int(off)+shift))
	}
}

// splitPoint picks where an overfull page splits, entry newest having just
// arrived. Keys mostly arrive in order, so what lies before it is left full.
func (p *page) splitPoint(newest int) int {
	half, _ := slices.BinarySearch(p.offs, uint32(len(p.data)/2))
	return min(max(half, newest, 1), p.count()-1)
}
