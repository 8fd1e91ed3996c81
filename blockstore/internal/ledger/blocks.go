package ledger

import (
	"fmt"

	"crfs/blockstore/internal/blocks"
	"crfs/blockstore/internal/format"
)

// A table of blocks has an entry of its own, as the record is journalled again whenever a byte of its stripe dies.
func tableKey(id format.StripeID) []byte { return format.StripeKey(format.BlockPrefix, id) }

// AddTable stores the table of blocks that a stripe carries, if any.
func (l *Ledger) AddTable(st *format.Stripe) {
	if st.Table != nil {
		l.index.Put(tableKey(st.ID), st.Table)
	}
}

// ForReading is Stripe with the record's Table set.
func (l *Ledger) ForReading(id format.StripeID) (*format.Stripe, error) {
	st, err := l.Stripe(id)
	if err == nil && st.Packed > 0 {
		st.Table, _ = l.index.Get(tableKey(id)) // a missing one fails as an empty one does
	}
	return st, err
}

func (l *Ledger) blockMap(st *format.Stripe) (blocks.Map, error) {
	table, _ := l.index.Get(tableKey(st.ID))
	return blocks.NewMap(table, st.Length, st.Packed)
}

// releasePacked counts what a span took of a compressed stripe as dead. Its neighbours may have shrunk far more, or less.
func (l *Ledger) releasePacked(st *format.Stripe, span format.Span) error {
	if st.Packed == 0 {
		return nil
	}
	m, err := l.blockMap(st)
	if err != nil || span.Offset < 0 || span.Offset+span.Length > st.Length {
		return fmt.Errorf("release bytes %d+%d of stripe %x: %w", span.Offset, span.Length, st.ID, blocks.ErrUndecodable)
	}
	st.Dead = min(st.Packed, st.Dead+m.Share(span.Offset, span.Length))
	return nil
}

func (l *Ledger) lacksTable(st *format.Stripe) bool {
	_, err := l.blockMap(st)
	return st.Packed > 0 && err != nil
}
