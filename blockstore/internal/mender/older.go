package mender

import (
	"slices"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/member"
)

// outgrown returns the members that no longer need the shards of their older trees, and those that need nothing of them.
func (r *Reconciler) outgrown(s *core.State) (shards, all []*member.Conn) {
	for _, c := range r.Members.Writers() {
		tree, withShards := r.Copies.Older(c)
		if !tree || s.Gate.Refusal() != nil || !s.Journal.Settled() {
			continue
		}
		layout, checkpoint := s.Gate.Layout(), s.Journal.Current().Checkpoint
		caughtUp, needsRoom := layout.CaughtUp(c.ID())
		// They are the last version on the hard disks of what only fast members have newer. So they go only if that lets all settle at once.
		if unsettled := s.Ledger.UnsettledBytes(); unsettled > 0 {
			needsRoom = needsRoom && s.Ledger.KeptRoom() > unsettled+unsettled/4 || s.Gate.Forgo && !layout.AwaitsFast()
		}
		if caughtUp && (r.Copies.Has(c, checkpoint) || r.Copies.Holders(checkpoint, s.Quorum.Slow(r.Members.Attached())) > s.Gate.MostLosses()) {
			all = append(all, c)
		} else if withShards && (caughtUp || needsRoom) {
			shards = append(shards, c)
		}
	}
	return shards, all
}

// dropOlderTrees is where a member gives up the tree that it had before it caught up: once the newer one is as safe without that.
func (r *Reconciler) dropOlderTrees() error {
	var shards, all []*member.Conn
	judge := func(s *core.State) { shards, all = r.outgrown(s) }
	r.Do(judge)
	if len(shards)+len(all) == 0 {
		return nil
	}
	return r.Upkeep.BetweenCheckpoints(func() error {
		return r.Upkeep.Hold(func(held commit.Held) error {
			if err := held.CommitHeader(); err != nil { // the shards that it has been given count only now
				return err
			}
			r.Do(judge)
			for _, c := range shards {
				r.Copies.DropOlderShards(c)
			}
			segments := r.contents().Segments
			r.Members.Each(all, func(c *member.Conn) error { return r.Copies.DropOlder(c, segments) })
			r.Do(func(s *core.State) {
				s.Ledger.Joined(member.IDs(slices.Concat(shards, all))...)
				s.Ledger.ForgetKept()
			})
			return nil
		})
	})
}
