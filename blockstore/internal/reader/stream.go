package reader

import (
	"io"
	"slices"

	"crfs/blockstore/internal/format"
)

// A stream reads stripes one after another, without the index.
type stream struct {
	reader     *Reader
	shardPages int
	stripes    []*format.Stripe
	buf, rest  []byte
}

// Stream returns the data of stripes, joined: that is how format 1 keeps a checkpoint.
func (r *Reader) Stream(stripes []*format.Stripe, shardPages int) io.Reader {
	return &stream{reader: r, shardPages: shardPages, stripes: stripes}
}

func (s *stream) Read(dst []byte) (int, error) {
	for len(s.rest) == 0 {
		if len(s.stripes) == 0 {
			return 0, io.EOF
		}
		st := s.stripes[0]
		if st.IsTail() || st.Length > format.FullShape(st.Code, s.shardPages).Capacity() {
			return 0, format.ErrCorrupt
		}
		s.buf = slices.Grow(s.buf[:0], st.Length)[:st.Length]
		if err := s.reader.readDirect(st, split(st, 0, s.buf)); err != nil {
			return 0, err
		}
		s.stripes, s.rest = s.stripes[1:], s.buf
	}
	n := copy(dst, s.rest)
	s.rest = s.rest[n:]
	return n, nil
}
