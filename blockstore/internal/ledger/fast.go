package ledger

import (
	"encoding/binary"
	"math"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/internal/placement"
)

const restNote = "last-before-rest"

// listFast keeps the list of the stripes on fast members true to a change of a record.
func (l *Ledger) listFast(id format.StripeID, old, next *format.Stripe) {
	switch was, is := old != nil && old.Fast, next != nil && next.Fast; {
	case is && !was:
		l.index.Put(format.StripeKey(format.FastPrefix, id), nil)
	case was && !is:
		l.index.Delete(format.StripeKey(format.FastPrefix, id))
	}
}

// FastStripes returns up to limit of the stripes that lie on fast members, with ids above after, in order.
func (l *Ledger) FastStripes(after format.StripeID, limit int) (ids []format.StripeID) {
	l.index.Ascend([]byte{format.FastPrefix}, format.StripeKey(format.FastPrefix, after+1), func(key, _ []byte) bool {
		ids = append(ids, format.KeyID(key, 1))
		return len(ids) < limit
	})
	return ids
}

// Unsettled returns the bytes of one copy of those stripes, by their tolerance. It is not to be changed.
func (l *Ledger) Unsettled() map[placement.Tolerance]int64 { return l.sums.unsettled }

// UnsettledBytes returns the sum of that.
func (l *Ledger) UnsettledBytes() (sum int64) {
	for _, bytes := range l.sums.unsettled {
		sum += bytes
	}
	return sum
}

// NoteRest records, for the first commit of a rest, the last stripe that the hard disks' tree may name.
func (l *Ledger) NoteRest(last format.StripeID) {
	l.index.Put(format.NoteKey(restNote), binary.BigEndian.AppendUint64(nil, uint64(last)))
}

// LastBeforeRest returns that stripe. It is good only while the commits are resting ones.
func (l *Ledger) LastBeforeRest() format.StripeID {
	if value, _ := l.index.Get(format.NoteKey(restNote)); len(value) == 8 {
		return format.StripeID(binary.BigEndian.Uint64(value))
	}
	return math.MaxUint64
}

// putOff reports whether a stripe's files must wait for the pool to settle, and then takes it out of the queue until Resume.
func (l *Ledger) putOff(id format.StripeID, d *discarded, s Sight) bool {
	if s.Waits == nil || !slices.ContainsFunc(d.files, s.Waits) {
		return false
	}
	l.trash.putOff = append(l.trash.putOff, id)
	return true
}

// resume queues what was put off, once nothing has to wait any more.
func (t *trash) resume(s Sight) {
	if s.Waits == nil {
		t.queue, t.putOff = append(t.queue, t.putOff...), nil
	}
}

// Listing reports that some member's files are still to be compared with the records.
func (l *Ledger) Listing(members []format.MemberID) bool {
	return slices.ContainsFunc(members, l.unlisted.has)
}

// KeptRoom returns the room for data that dropping the shards of older trees is known to give.
func (l *Ledger) KeptRoom() int64 { return l.trash.kept }

// ForgetKept says that such shards have been let go.
func (l *Ledger) ForgetKept() { l.trash.kept = 0 }
