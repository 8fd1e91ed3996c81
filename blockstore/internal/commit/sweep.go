package commit

import (
	"cmp"
	"context"
	"slices"
	"time"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
)

// Sight returns what the ledger must be told to judge a deletion. It is good while the index lock is held.
func (u *Upkeep) Sight(s *core.State) ledger.Sight {
	inUse := func(id format.StripeID) bool { return u.reader.Pins.Held(id) || u.writer.Has(id) }
	keeps := func(id format.MemberID) bool {
		c := u.core.Members.Get(id)
		if !c.Live() {
			return false
		}
		_, shards := u.core.Copies.Older(c)
		return shards
	}
	sight := ledger.Sight{Writers: member.IDs(u.core.Members.Writers()), Suspects: u.reader.Suspects.Any(), InUse: inUse, KeepsOlder: keeps}
	if !s.Journal.Settled() {
		// While it settles the fast members keep their copies too: without the pool's newest commits, the hard disks' new shards are strays.
		sight.Waits = func(f ledger.File) bool {
			settling := s.Gate.Spell.Roused != nil
			if !s.Quorum.Sleeps(f.Member) {
				return settling
			}
			// What a settling that was cut short has left is in no tree of theirs, and the next needs its room.
			return !settling || s.Journal.Rest().Phase != format.Resting || f.Stripe <= s.Ledger.LastBeforeRest()
		}
	}
	return sight
}

// RecordDamage marks the shards that have failed a read in their stripes' records.
func (u *Upkeep) RecordDamage() {
	if !u.reader.Suspects.Any() {
		return
	}
	u.core.Do(func(s *core.State) {
		suspects := u.reader.Suspects.Take()
		// A read-only pool never flushes, so its marks must not pile up.
		for ; len(suspects) > 0 && !s.Index.Full(); suspects = suspects[1:] {
			s.Ledger.MarkDamaged(suspects[0])
		}
		u.reader.Suspects.Add(suspects...)
		u.core.Members.Notify()
	})
}

// Empty commits, and deletes the shards that this leaves dead.
func (u *Upkeep) Empty(ctx context.Context) error { return cmp.Or(u.Commit(), u.sweep(ctx)) }

// stuckAfter is when a dead stripe's room is no longer counted on. A read that hangs with its disk may keep one for good.
const stuckAfter = time.Minute

// Freeing reports that more room will come unasked: a checkpoint is under way, or dead shards wait for a commit,
// a reader or a repair. Those that wait for the pool to settle do not count.
func (u *Upkeep) Freeing() bool {
	u.sweeping.Lock() // a batch has left the trash before its room is measured
	defer u.sweeping.Unlock()
	return u.replacing.Load() || core.Get(u.core, func(s *core.State) bool {
		return s.Journal.Settled() && s.Ledger.DiedWithin(stuckAfter)
	})
}

// sweep deletes at least one batch of dead shards. A large file's take minutes, so when ctx ends the rest are left to the background.
func (u *Upkeep) sweep(ctx context.Context) error {
	for !u.stopped() && u.sweepBatch() {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}

// sweepBatch deletes some files whose time has come, and reports whether there were any. What a member misses is found when it next joins.
func (u *Upkeep) sweepBatch() bool {
	u.sweeping.Lock()
	defer u.sweeping.Unlock()
	var ids []format.StripeID
	var files []ledger.File
	var conns []*member.Conn
	u.core.Do(func(s *core.State) {
		ids, files = s.Ledger.TakeRipe(u.Sight(s))
		if len(ids) > 0 {
			// Faulted members too, as one that is full needs just this. But what is dead to the pool may be live in an older tree.
			conns = slices.DeleteFunc(u.core.Members.Attached(), func(c *member.Conn) bool { return s.Quorum.OlderTree(c) != nil })
		}
	})
	if len(ids) == 0 {
		return false
	}
	names := map[format.MemberID][]string{}
	for _, f := range files {
		names[f.Member] = append(names[f.Member], f.Name())
	}
	members := u.core.Members
	members.Run.Parallel(len(conns), func(i int) {
		if err := conns[i].Prune(names[conns[i].ID()]...); err != nil && conns[i].Writable() {
			conns[i].WriteFailed(err)
		}
	})
	members.Probe()
	u.core.Do(func(s *core.State) {
		for _, id := range ids {
			s.GiveBack(id)
		}
	})
	return true
}
