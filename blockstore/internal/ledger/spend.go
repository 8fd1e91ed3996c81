package ledger

import (
	"slices"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
)

// Whole reports whether all of a stripe's shards are on attached members, and nothing is known against any.
func (l *Ledger) Whole(st *format.Stripe) bool {
	return st != nil && !st.IsTail() && st.Disputed == 0 && l.members.SoundShards(st).Len() == st.Code.N
}

// Spend deletes a member's shard of a live stripe and marks it for mending, and reports whether it did. That is the
// one exception to Sweep's rule, for a pool that is too full to start and so can free nothing by a commit. It is made
// only where all the shards have just been read back, so no stripe gives more than one. The caller holds no lock.
func (l *Ledger) Spend(id format.StripeID, c *member.Conn) (bool, error) {
	l.lock.L.Lock()
	st, err := l.Borrow(id)
	whole := l.Whole(st)
	l.lock.L.Unlock()
	if st == nil {
		return false, err
	}
	shard := slices.Index(st.Members, c.ID())
	spent := whole && shard >= 0 && st.Code.Tolerance() > 0 && l.readsBack(st) && c.Remove(format.ShardName(id, shard)) == nil
	l.lock.L.Lock()
	defer l.lock.L.Unlock()
	defer l.GiveBack(id)
	if !spent {
		return false, nil
	}
	old, err := l.Stripe(id)
	if err == nil {
		next := old.Clone()
		next.Damaged = old.Damaged.With(shard)
		l.Set(id, old, next)
	}
	return true, err
}

func (l *Ledger) readsBack(st *format.Stripe) bool {
	for shard, id := range st.Members {
		blocks, _, err := l.members.Get(id).LoadShard(st, shard)
		if err != nil {
			return false
		}
		buffers.PutBlock(blocks...)
	}
	return true
}
