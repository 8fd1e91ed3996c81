package ledger

import (
	"fmt"
	"maps"
	"slices"

	"crfs/blockstore/internal/format"
)

// Check compares the stripe records with each other, with their sums and with the
// header, and describes each disagreement to problem. It calls visit for each stripe of file data.
func (l *Ledger) Check(roster *format.Roster, checkpoint format.Checkpoint, problem func(string), visit func(*format.Stripe)) error {
	found, checkpointStripes := newSums(), 0
	err := l.Each(0, func(st *format.Stripe) bool {
		found.usage.Count(st, 1)
		if !st.IsTail() {
			found.count(format.GroupOf(st), 1)
		}
		if fault := l.checkStripe(st, roster); fault != "" {
			problem(fmt.Sprintf("stripe %x %s", st.ID, fault))
		}
		if st.Checkpoint {
			checkpointStripes++
		} else {
			visit(st)
		}
		return true
	})
	same := func(a, b *format.Group) bool { return a.Stripes == b.Stripes && a.ShardBytes == b.ShardBytes }
	if found.usage != l.sums.usage || !maps.EqualFunc(found.groups, l.sums.groups, same) {
		problem("the sums of space differ from the stripe records")
	}
	if checkpointStripes != len(checkpoint.Stripes) {
		problem(fmt.Sprintf("the checkpoint has %d stripes, and %d records", len(checkpoint.Stripes), checkpointStripes))
	}
	l.checkOwned(problem)
	return err
}

func (l *Ledger) checkStripe(st *format.Stripe, roster *format.Roster) string {
	g := format.GroupOf(st)
	holders := slices.Sorted(slices.Values(slices.Concat(g.Sound, g.Damaged)))
	_, grade := st.Waste()
	_, listed := l.index.Get(format.WasteKey(grade, st.ID))
	_, unsettled := l.index.Get(format.StripeKey(format.FastPrefix, st.ID))
	switch {
	case st.Live == 0:
		return "is dead but was kept"
	case slices.ContainsFunc(holders, func(id format.MemberID) bool { return roster.Member(id) == nil }):
		return "has a shard on a disk that is no member"
	case len(slices.Compact(slices.Clone(holders))) != len(holders):
		return "has two shards on one disk"
	case slices.ContainsFunc(holders, func(id format.MemberID) bool { return roster.IsFast(id) != st.Fast }):
		return "has a shard on the wrong kind of disk"
	case unsettled != st.Fast:
		return "is listed wrongly for settling"
	case listed != (grade > 0):
		return "is listed wrongly for compaction"
	case st.IsTail() && l.ReadTail(st.ID, 0, make([]byte, st.Length)) != nil:
		return "lacks part of its tail"
	case l.lacksTable(st):
		return "lacks a sound table of blocks"
	}
	return ""
}

// checkOwned looks for entries that have outlived their stripe.
func (l *Ledger) checkOwned(problem func(string)) {
	for _, kind := range []struct {
		prefix byte
		idAt   int
	}{{format.BlockPrefix, 1}, {format.ClaimPrefix, 1}, {format.FastPrefix, 1}, {format.TailPrefix, 1}, {format.WastePrefix, 2}} {
		l.index.Ascend([]byte{kind.prefix}, nil, func(key, _ []byte) bool {
			if _, ok := l.index.Get(format.StripeKey(format.StripePrefix, format.KeyID(key, kind.idAt))); !ok {
				problem(fmt.Sprintf("key %x belongs to no stripe", key))
			}
			return true
		})
	}
}
