package blockstore

import (
	"cmp"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/placement"
)

// A Stripe is the record of one stripe.
type Stripe struct {
	ID     StripeID
	Code   coding.Spec
	Length int // bytes of data
	Live   int // of those, the bytes still in use
	// Members holds each shard's member, or 0 where the shard was never
	// written. It is empty for a tail, whose data is still in the journal.
	Members    []MemberID
	Damaged    coding.Set // shards known to need rewriting
	Checkpoint bool       // holds part of the index, as only format 1 has it, not file data
	Tolerance  placement.Tolerance
	Laid       bool // each data shard has files that lie on its member alone
	Fast       bool // it lies on fast members, and is not mended but settled

	coded int // what compression and encryption made of Length
}

// ShardBytes returns the size of each of the stripe's shard files.
func (st *Stripe) ShardBytes() int64 {
	return format.ShapeFor(st.Code, cmp.Or(st.coded, st.Length)).FileBytes()
}

func publish(st *format.Stripe) *Stripe {
	if st == nil {
		return nil
	}
	return &Stripe{
		ID: st.ID, Code: st.Code, Length: st.Length - st.Padding, Live: st.Live, Members: st.Clone().Members, Damaged: st.Damaged, Checkpoint: st.Checkpoint,
		Tolerance: st.Tolerance, Laid: st.Laid, Fast: st.Fast, coded: st.CodedLength(),
	}
}

// Stripes returns up to limit records with ids above after, in order, tails too.
func (s *Store) Stripes(after StripeID, limit int) (list []*Stripe, err error) {
	err = s.core.Try(func(state *core.State) error {
		return state.Ledger.Each(after+1, func(st *format.Stripe) bool {
			list = append(list, publish(st))
			return len(list) < limit
		})
	})
	return list, err
}

// CheckpointStripes returns the records of the stripes that the whole pool
// depends on. There are none once a pool of format 1 has written its first new checkpoint.
func (s *Store) CheckpointStripes() (list []*Stripe) {
	for _, st := range core.Get(s.core, commit.CheckpointStripes) {
		list = append(list, publish(st))
	}
	return list
}

// Wasteful returns up to limit stripes that compaction should empty next: those that
// take room from the index on a full member, tails of earlier epochs, stripes that are
// mostly dead, and others while an eighth of the pool is wasted. With pressed, all that
// are worth any effort. Compacting what it returns always comes to an end.
func (s *Store) Wasteful(pressed bool, limit int) []StripeID {
	return core.Get(s.core, func(state *core.State) []StripeID {
		ids := state.Gate.Relief(limit)
		// Compaction leaves up to a granule of padding itself.
		return append(ids, state.Ledger.Wasteful(pressed, 2*int64(s.writer.FullShape(state).Granule()), limit-len(ids))...)
	})
}

// Space returns the bytes in use, and those that can still be written, counting what compaction can win back.
func (s *Store) Space() (used, free int64) {
	s.core.Do(func(state *core.State) { used, free = s.space(state) })
	return used, free
}

func (s *Store) space(state *core.State) (used, free int64) {
	usage := state.Ledger.Usage()
	_, trash := state.Ledger.Trash()
	unwritten, unrecorded := s.writer.Pending()
	return usage.Stored() + state.Index.Size() + unrecorded, max(0, state.Gate.Usable()+usage.Wasted(1)+trash-unwritten-state.Ledger.UnsettledBytes())
}
