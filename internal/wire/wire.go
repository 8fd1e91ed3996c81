// Package wire reads and writes the fields that the disk format is made of.
// A Reader is safe on any input: it never panics, and no length that it
// returns exceeds what the input holds.
package wire

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed reports input that ends early, runs on or is out of range.
var ErrMalformed = errors.New("malformed data")

// A Writer is a buffer that fields are appended to.
type Writer []byte

// Uint appends an unsigned varint.
func (w *Writer) Uint(v uint64) { *w = binary.AppendUvarint(*w, v) }

// Len appends a length, offset or count as an unsigned varint.
func (w *Writer) Len(v int) { w.Uint(uint64(v)) }

// Int appends a zigzag varint.
func (w *Writer) Int(v int64) { *w = binary.AppendVarint(*w, v) }

// Fixed appends eight bytes, big-endian, so that keys sort by number.
func (w *Writer) Fixed(v uint64) { *w = binary.BigEndian.AppendUint64(*w, v) }

// Bool appends one byte, 0 or 1.
func (w *Writer) Bool(v bool) {
	if v {
		w.Uint(1)
	} else {
		w.Uint(0)
	}
}

// Raw appends b as it is.
func (w *Writer) Raw(b []byte) { *w = append(*w, b...) }

// String appends s behind its length.
func (w *Writer) String(s string) {
	w.Len(len(s))
	*w = append(*w, s...)
}

// A Reader takes fields from a buffer. After the first failure every field is zero.
type Reader struct {
	buf    []byte
	failed bool
}

// NewReader returns a Reader of buf.
func NewReader(buf []byte) *Reader { return &Reader{buf: buf} }

// Fail marks the input as malformed.
func (r *Reader) Fail() { r.buf, r.failed = nil, true }

// Uint takes an unsigned varint.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.buf)
	if n <= 0 {
		r.Fail()
		return 0
	}
	r.buf = r.buf[n:]
	return v
}

// Len takes an unsigned varint that must not exceed limit.
func (r *Reader) Len(limit int) int {
	v := r.Uint()
	if limit < 0 || v > uint64(limit) {
		r.Fail()
		return 0
	}
	return int(v)
}

// Count takes the number of items that follow, each at least a byte long.
func (r *Reader) Count() int { return r.Len(len(r.buf)) }

// Int takes a zigzag varint.
func (r *Reader) Int() int64 {
	v := r.Uint()
	return int64(v>>1) ^ -int64(v&1)
}

// Fixed takes eight bytes, big-endian.
func (r *Reader) Fixed() uint64 {
	if b := r.Raw(8); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

// Bool takes one byte, 0 or 1.
func (r *Reader) Bool() bool { return r.Len(1) == 1 }

// Raw takes n bytes without copying them.
func (r *Reader) Raw(n int) []byte {
	if n < 0 || n > len(r.buf) {
		r.Fail()
		return nil
	}
	b := r.buf[:n:n]
	r.buf = r.buf[n:]
	return b
}

// String takes a string behind its length.
func (r *Reader) String() string { return string(r.Raw(r.Count())) }

// Rest takes all that is left.
func (r *Reader) Rest() []byte { return r.Raw(len(r.buf)) }

// More reports whether input is left.
func (r *Reader) More() bool { return len(r.buf) > 0 }

// Done returns ErrMalformed unless the input was taken whole and without failure.
func (r *Reader) Done() error {
	if r.failed || r.More() {
		return ErrMalformed
	}
	return nil
}
