package blockstore

import (
	"fmt"
	"maps"
	"slices"
)

// Check compares the stripe records with each other and with their sums, and
// describes each disagreement to problem. It reads no member. It returns the
// live bytes of all stripes, and calls visit, which may use tx, for each that holds file data.
func (tx *Tx) Check(problem func(string), visit func(id StripeID, live int)) (live int64) {
	s, sums, checkpoint := tx.store, newTable(), 0
	tx.err = s.eachStripe(0, func(st *Stripe) bool {
		if sums.usage.count(st, 1); !st.tail() {
			sums.count(groupOf(st), 1)
		}
		if fault := s.checkStripe(st); fault != "" {
			problem(fmt.Sprintf("stripe %x %s", st.ID, fault))
		}
		if st.Checkpoint {
			checkpoint++
		} else if s.lanes.memory[st.ID] == nil {
			live += int64(st.Live)
			visit(st.ID, st.Live)
		}
		return true
	})
	for _, id := range slices.Sorted(maps.Keys(s.lanes.memory)) {
		live += int64(s.lanes.memory[id].Live)
		visit(id, s.lanes.memory[id].Live)
	}
	same := func(a, b *Group) bool { return a.Stripes == b.Stripes && a.ShardBytes == b.ShardBytes }
	if sums.usage != s.table.usage || !maps.EqualFunc(sums.groups, s.table.groups, same) {
		problem("the sums of space differ from the stripe records")
	}
	if checkpoint != len(s.journal.checkpoint.stripes) {
		problem(fmt.Sprintf("the checkpoint has %d stripes, and %d records", len(s.journal.checkpoint.stripes), checkpoint))
	}
	s.checkOwned(problem)
	return live
}

func (s *Store) checkStripe(st *Stripe) string {
	g := groupOf(st)
	holders := slices.Sorted(slices.Values(slices.Concat(g.Sound, g.Damaged)))
	_, grade := st.waste()
	_, listed := s.index.Get(wasteKey(grade, st.ID))
	switch {
	case st.Live == 0:
		return "is dead but was kept"
	case slices.ContainsFunc(holders, func(id MemberID) bool { return s.journal.roster.seat(id) == nil }):
		return "has a shard on a disk that is no member"
	case len(slices.Compact(slices.Clone(holders))) != len(holders):
		return "has two shards on one disk"
	case listed != (grade > 0):
		return "is listed wrongly for compaction"
	case st.tail() && s.readTail(st.ID, 0, make([]byte, st.Length)) != nil:
		return "lacks part of its tail"
	}
	return ""
}

// checkOwned looks for entries that have outlived their stripe.
func (s *Store) checkOwned(problem func(string)) {
	for _, kind := range []struct {
		prefix byte
		idAt   int
	}{{claimPrefix, 1}, {tailPrefix, 1}, {wastePrefix, 2}} {
		s.index.Ascend([]byte{kind.prefix}, nil, func(key, _ []byte) bool {
			if _, ok := s.index.Get(stripeKey(stripePrefix, keyID(key, kind.idAt))); !ok {
				problem(fmt.Sprintf("key %x belongs to no stripe", key))
			}
			return true
		})
	}
}
