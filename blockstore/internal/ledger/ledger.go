// Package ledger keeps the stripe records, their claims, tails and sums in the index. It alone
// decides that a shard file may be deleted: see TakeRipe. It has no lock and does no I/O.
package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/internal/index"
)

// ErrNoStripe reports that the index was read, and has no such record.
var ErrNoStripe = errors.New("no such stripe")

// A Ledger is the stripes of one index.
type Ledger struct {
	index    *index.Index
	sums     sums
	saved    format.Usage             // as the index has it
	oldTails []format.StripeID        // that an earlier epoch left
	borrowed map[format.StripeID]bool // someone has sole use of their files
	trash    trash
	unlisted unlisted
}

// New returns the ledger in x, which Load must read before use. head is the last commit.
func New(x *index.Index, head uint64) *Ledger {
	return &Ledger{index: x, sums: newSums(), borrowed: map[format.StripeID]bool{}, trash: newTrash(head), unlisted: unlisted{}}
}

// Load reads what is kept in memory of the index. No stripe may be open.
func (l *Ledger) Load() (err error) {
	l.sums, l.oldTails = newSums(), nil
	if value, ok := l.index.Get([]byte{format.UsagePrefix}); ok {
		l.sums.usage, err = format.ParseUsage(value)
	}
	l.saved = l.sums.usage
	l.index.Ascend([]byte{format.GroupPrefix}, nil, func(key, value []byte) bool {
		g, bad := format.ParseGroup(key, value)
		if err = errors.Join(err, bad); err == nil {
			l.sums.count(g, 1)
		}
		return err == nil
	})
	l.index.Ascend([]byte{format.TailPrefix}, nil, func(key, _ []byte) bool {
		l.oldTails = append(l.oldTails, format.KeyID(key, 1))
		return true
	})
	l.oldTails = slices.DeleteFunc(slices.Compact(l.oldTails), func(id format.StripeID) bool {
		st, err := l.Stripe(id)
		return err == nil && st.LacksShard()
	})
	if err == nil {
		l.dropDeadTails()
	}
	return errors.Join(err, l.index.Err())
}

// dropDeadTails forgets the tails without a live byte that a crash can leave in a pool of format 1. No Release would ever drop them.
func (l *Ledger) dropDeadTails() {
	for _, id := range l.oldTails {
		if st, err := l.Stripe(id); err == nil && st.IsTail() && st.Live == 0 {
			l.Drop(st)
		}
	}
}

// Frozen returns a ledger, only for reading, in a view of the index as it is now.
func (l *Ledger) Frozen(view *index.Index) *Ledger {
	return &Ledger{index: view, sums: l.sums.clone()}
}

// Save puts the sums in the index, for a commit.
func (l *Ledger) Save() {
	if l.sums.usage != l.saved {
		l.saved = l.sums.usage
		l.index.Put([]byte{format.UsagePrefix}, l.saved.Encode())
	}
}

// Stripe returns a stripe's record, or ErrNoStripe. An index that has failed gives its own error instead.
func (l *Ledger) Stripe(id format.StripeID) (*format.Stripe, error) {
	value, ok := l.index.Get(format.StripeKey(format.StripePrefix, id))
	if err := l.index.Err(); err != nil {
		return nil, err
	}
	if !ok {
		return nil, fmt.Errorf("%w: %x", ErrNoStripe, id)
	}
	return format.ParseStripe(id, value)
}

// Each visits the records from id from on, until visit returns false.
func (l *Ledger) Each(from format.StripeID, visit func(*format.Stripe) bool) (err error) {
	l.index.Ascend([]byte{format.StripePrefix}, format.StripeKey(format.StripePrefix, from), func(key, value []byte) bool {
		var st *format.Stripe
		st, err = format.ParseStripe(format.KeyID(key, 1), value)
		return err == nil && visit(st)
	})
	return errors.Join(err, l.index.Err())
}

// Set replaces the record old with next, either of which may be nil, and keeps the sums true.
// The shard files that next no longer names are deleted once that is durable.
func (l *Ledger) Set(id format.StripeID, old, next *format.Stripe) {
	if next == nil {
		l.index.Delete(format.StripeKey(format.StripePrefix, id))
	} else {
		l.index.Put(format.StripeKey(format.StripePrefix, id), next.Encode())
	}
	l.listFast(id, old, next)
	l.sums.usage.Count(old, -1)
	l.sums.usage.Count(next, 1)
	_, was := old.Waste()
	if _, now := next.Waste(); now != was {
		l.index.Delete(format.WasteKey(was, id))
		if now > 0 {
			l.index.Put(format.WasteKey(now, id), nil)
		}
	}
	if old == nil || next == nil || old.Damaged != next.Damaged || !slices.Equal(old.Members, next.Members) {
		l.regroup(old, -1)
		l.regroup(next, 1)
		l.DiscardShards(id, old, next)
		if old != nil && old.LacksShard() && next != nil && !next.LacksShard() {
			l.DropTail(id)
		}
		if old != nil && next != nil && old.Laid && !slices.Equal(old.Members[:old.Code.K], next.Members[:old.Code.K]) {
			l.SetScattered(true)
		}
	}
}

// SetScattered notes that files which lay on one member may no longer do so, or takes that back.
func (l *Ledger) SetScattered(scattered bool) {
	if scattered {
		l.index.Put(format.ScatteredKey, nil)
	} else {
		l.index.Delete(format.ScatteredKey)
	}
}

// Scattered reports what SetScattered was last told.
func (l *Ledger) Scattered() bool {
	_, noted := l.index.Get(format.ScatteredKey)
	return noted
}

func (l *Ledger) regroup(st *format.Stripe, sign int64) {
	if st == nil || st.IsTail() {
		return
	}
	if g := l.sums.count(format.GroupOf(st), sign); g.Stripes == 0 {
		l.index.Delete(format.GroupKey(g))
	} else {
		l.index.Put(format.GroupKey(g), format.GroupValue(g))
	}
}

// MarkDamaged has a record say that a shard is damaged, if it still names that file.
func (l *Ledger) MarkDamaged(f File) {
	if old, err := l.Stripe(f.Stripe); err == nil && old.Names(f.Shard, f.Member) {
		next := old.Clone()
		next.Damaged = old.Damaged.With(f.Shard)
		l.Set(old.ID, old, next)
	}
}

// Drop forgets a stripe.
func (l *Ledger) Drop(st *format.Stripe) {
	l.Set(st.ID, st, nil)
	l.deletePrefix(format.StripeKey(format.ClaimPrefix, st.ID))
	l.DropTail(st.ID)
	if st.Packed > 0 {
		l.index.Delete(tableKey(st.ID))
	}
}

// Release counts a span of a stripe that has a record as dead, and drops a stripe with nothing left.
func (l *Ledger) Release(span format.Span) error {
	old, err := l.Stripe(span.Stripe)
	switch {
	case err != nil:
		return err
	case span.Length > old.Live:
		return fmt.Errorf("stripe %x has %d live bytes, and %d were released", old.ID, old.Live, span.Length)
	case span.Length == old.Live:
		l.Drop(old)
	default:
		next := *old
		next.Live -= span.Length
		if err := l.releasePacked(&next, span); err != nil {
			return err
		}
		l.Set(old.ID, old, &next)
	}
	return nil
}

func (l *Ledger) deletePrefix(prefix []byte) {
	var keys [][]byte
	l.index.Ascend(prefix, nil, func(key, _ []byte) bool {
		keys = append(keys, bytes.Clone(key))
		return true
	})
	for _, key := range keys {
		l.index.Delete(key)
	}
}

// Borrowed reports whether someone has sole use of a stripe's shard files.
func (l *Ledger) Borrowed(id format.StripeID) bool { return l.borrowed[id] }

// Borrow takes sole use of the files of a stripe that is not Borrowed, and returns its record.
// If that is nil it has no shards, and nothing is borrowed.
func (l *Ledger) Borrow(id format.StripeID) (*format.Stripe, error) {
	st, err := l.Stripe(id)
	if errors.Is(err, ErrNoStripe) || err == nil && st.IsTail() {
		return nil, nil
	}
	if err == nil {
		l.borrowed[id] = true
	}
	return st, err
}

// GiveBack ends a Borrow.
func (l *Ledger) GiveBack(id format.StripeID) { delete(l.borrowed, id) }

// BorrowedIn reports whether a stripe of the bucket is borrowed, though it may have died since.
func (l *Ledger) BorrowedIn(bucket format.StripeID) bool {
	for id := range l.borrowed {
		if format.Bucket(id) == bucket {
			return true
		}
	}
	return false
}
