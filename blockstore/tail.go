package blockstore

import (
	"fmt"
	"slices"
)

// A tail is an open stripe too small to seal, whose data rides in the index
// and so in the journal. If its epoch ends first it is a stray: it is read
// from the index until compaction moves it, as its id may already be on shards
// that were sealed and never committed.
const tailChunk = 16 << 10

// saveTail puts what the index lacks of an open stripe there.
func (s *Store) saveTail(o *openStripe) {
	from := 0
	if o.saved != nil {
		if from = o.saved.Length; from == o.Length && o.saved.Live == o.Live {
			return
		}
	}
	chunk := make([]byte, min(tailChunk, o.Length-from))
	for ; from < o.Length; from += len(chunk) {
		chunk = chunk[:min(len(chunk), o.Length-from)]
		copyOut(chunk, o.data, from)
		s.index.Put(offsetKey(tailPrefix, o.ID, from), chunk)
	}
	s.saveClaims(o)
	record := o.clone()
	s.setStripe(o.ID, o.saved, record)
	o.saved = record
}

// readTail fills dst from a stray.
func (s *Store) readTail(id StripeID, off int, dst []byte) error {
	for len(dst) > 0 {
		key, chunk, _ := s.index.Floor(offsetKey(tailPrefix, id, off))
		skip := off - keyOffset(key)
		if len(key) == 0 || key[0] != tailPrefix || keyID(key, 1) != id || skip >= len(chunk) {
			return fmt.Errorf("the index lacks byte %d of tail %x", off, id)
		}
		n := copy(dst, chunk[skip:])
		dst, off = dst[n:], off+n
	}
	return nil
}

func (s *Store) findStrays() {
	var ids []StripeID
	s.index.Ascend([]byte{tailPrefix}, nil, func(key, _ []byte) bool {
		ids = append(ids, keyID(key, 1))
		return true
	})
	s.lanes.strays = slices.Compact(ids)
}
