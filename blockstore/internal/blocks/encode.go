// Package blocks is the step between a stripe's data and its code. It does no I/O.
//
// The data is first packed: cut into blocks, each compressed if that pays, and laid end to end.
// The packed bytes then fill the source pages, each of which is sealed by itself, so that a small
// read costs no more pages than in a plain stripe. Either step may be left out.
package blocks

import (
	"crfs/blockstore/internal/format"
	"crfs/internal/crypt"
	"crfs/internal/disk"
)

const payloadSize = format.PayloadSize

// An Encoder turns one stripe's data into its source pages.
type Encoder struct {
	Compress bool
	Key      *crypt.StripeKey // nil for no encryption
	// Slab returns the memory for the result. It is called at most once.
	Slab func() []byte
}

// Encoded is a stripe's source pages, without their checksums.
type Encoded struct {
	Pages  []byte // nil if the data serves as it is
	Packed int    // bytes in them
	Table  Table  // nil if no block is compressed
}

// Encode reads length bytes from the payloads of data, which it leaves unchanged.
func (e Encoder) Encode(data []byte, length int) Encoded {
	w := pageWriter{key: e.Key, payload: payloadSize}
	if e.Key != nil {
		w.payload = format.SealedPayload
	}
	var table Table
	done := 0 // bytes of data that w has taken
	catchUp := func(to int) {
		if w.pages == nil {
			w.pages = e.Slab()
		}
		for done < to {
			run := payloadAt(data, done, to)
			w.write(run)
			done += len(run)
		}
	}
	if e.Compress {
		p := packers.Get().(*packer)
		defer packers.Put(p)
		p.each(data, length, func(block int, packed []byte) {
			if table == nil {
				table = newTable(length)
			}
			table.set(block, len(packed))
			catchUp(block * BlockSize)
			w.write(packed)
			done = min(done+BlockSize, length)
		})
	}
	if table == nil && e.Key == nil {
		return Encoded{Packed: length}
	}
	catchUp(length)
	out := Encoded{w.pages, w.length, table}
	w.write(zeros[:format.CeilDiv(w.length, w.payload)*w.payload-w.length])
	return out
}

var zeros [payloadSize]byte

// Pad fills pages from to to-1 with sealed zeros, so that every source page of a stripe has a tag.
// They are the same whenever they are sealed, so doing it again repeats no nonce with other content.
func Pad(key *crypt.StripeKey, pages []byte, from, to int) {
	w := pageWriter{pages, key, format.SealedPayload, from * format.SealedPayload}
	for range to - from {
		w.write(zeros[:w.payload])
	}
}

// payloadAt returns the data from off on that lies in one page and before end.
func payloadAt(pages []byte, off, end int) []byte {
	skip := off % payloadSize
	return pages[off/payloadSize*disk.PageSize+skip:][:min(payloadSize-skip, end-off)]
}

// A pageWriter seals each page as it fills, while that is still in the processor's cache.
type pageWriter struct {
	pages   []byte
	key     *crypt.StripeKey
	payload int
	length  int
}

func (w *pageWriter) write(data []byte) {
	for len(data) > 0 {
		number := w.length / w.payload
		page := w.pages[number*disk.PageSize:][:payloadSize]
		n := copy(page[w.length%w.payload:w.payload], data)
		data, w.length = data[n:], w.length+n
		if w.key != nil && w.length%w.payload == 0 {
			w.key.Seal(page, number)
		}
	}
}

// Open decrypts a run of source pages in place, the first of which has the given number.
// It stops at a page that is not authentic, and returns how many came before it.
func Open(key *crypt.StripeKey, pages []byte, first int) (opened int) {
	for ; len(pages) > 0 && key.Open(pages, pages[:payloadSize], first+opened); pages = pages[disk.PageSize:] {
		opened++
	}
	return opened
}

// Seal undoes Open.
func Seal(key *crypt.StripeKey, pages []byte, first int) {
	for ; len(pages) > 0; pages, first = pages[disk.PageSize:], first+1 {
		key.Seal(pages[:payloadSize], first)
	}
}

// Authentic reports whether Open would open all of the pages, and leaves them sealed.
func Authentic(key *crypt.StripeKey, pages []byte, first int) bool {
	scratch := make([]byte, payloadSize)
	for ; len(pages) > 0; pages, first = pages[disk.PageSize:], first+1 {
		if !key.Open(scratch, pages[:payloadSize], first) {
			return false
		}
	}
	return true
}

// CopyOut fills dst with packed bytes, from off on, out of pages that are not sealed, or that key opens. It leaves them as they are.
func CopyOut(dst []byte, key *crypt.StripeKey, pages []byte, off int) error {
	if key == nil {
		format.CopyOut(dst, pages, off)
		return nil
	}
	opened := make([]byte, payloadSize)
	for page, skip := off/format.SealedPayload, off%format.SealedPayload; len(dst) > 0; page, skip = page+1, 0 {
		if !key.Open(opened, pages[page*disk.PageSize:][:payloadSize], page) {
			return crypt.ErrForged
		}
		dst = dst[copy(dst, opened[skip:format.SealedPayload]):]
	}
	return nil
}
