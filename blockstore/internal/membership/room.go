package membership

import (
	"cmp"
	"slices"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
)

// What a member needs for a start and the commits of some deletions, beside a copy of the last segment.
const (
	startInodes = 8
	startShards = 3
	// maxSpent bounds the shards that one member gives up, however often a start is tried in vain.
	maxSpent = 64
)

// A shortfall is what a member lacks for a start.
type shortfall struct {
	conn          *member.Conn
	bytes, inodes int64
	spent         int
	lacked        int // shards that were found to be gone, as an earlier try that failed leaves them
}

func (s *shortfall) met() bool { return s.bytes <= 0 && s.inodes <= 0 || s.spent+s.lacked >= maxSpent }

// shortfalls returns nil unless a member has just failed for want of room.
func (m *Manager) shortfalls() (all []*shortfall) {
	conns := m.Members.Attached()
	if !slices.ContainsFunc(conns, func(c *member.Conn) bool { return !c.Writable() && member.OutOfSpace(c.Fault()) }) {
		return nil
	}
	bytes := core.Get(m.Core, func(s *core.State) int64 {
		return int64(s.Journal.Current().Bytes) + startShards*s.Journal.ShardBytes()
	})
	for _, c := range conns {
		c.Measure()
		s := &shortfall{conn: c, bytes: bytes - c.Headroom()}
		if room := c.Room(); room.Inodes >= 0 {
			s.inodes = startInodes - room.Inodes - room.ReserveFiles
		}
		all = append(all, s)
	}
	return slices.DeleteFunc(all, (*shortfall).met)
}

// spendShards makes room for a start on members that are full and have no reserve, as format 1 kept none. A few whole
// stripes each give up one shard, which is mended once deleting has made room. It reports whether any did. It does that
// once for an open pool, since another program may be taking whatever is freed.
func (m *Manager) spendShards() (gave bool) {
	if m.spent {
		return false
	}
	short := m.shortfalls()
	for st := m.nextWhole(0, short); st != nil; st = m.nextWhole(st.ID+1, short) {
		// Afterwards a single parity shard could no longer show that another is from a copy of the pool.
		verified, _, err := m.Reconciler.Verify(st.ID)
		if verified == nil || err != nil {
			break
		}
		s := giver(st, short)
		for _, holder := range short {
			if shard := slices.Index(st.Members, holder.conn.ID()); shard >= 0 && verified.Damaged.Has(shard) {
				holder.lacked++
			}
		}
		spent, err := m.Reconciler.Spend(st.ID, s.conn)
		if spent {
			gave, s.spent, s.bytes, s.inodes = true, s.spent+1, s.bytes-st.ShardBytes(), s.inodes-1
		}
		if err != nil {
			break
		}
	}
	for _, s := range short {
		s.conn.Measure()
		if s.spent == 0 {
			continue
		}
		m.Members.Log.Warn("a disk was too full to start, and gave up some redundancy; delete files now, and that is rebuilt",
			"path", s.conn.Path, "stripes", s.spent)
	}
	// A later try would pass over the stripes that were found short now, and count none of them.
	m.spent = gave || slices.ContainsFunc(short, func(s *shortfall) bool { return s.lacked > 0 })
	return gave
}

// nextWhole returns the first whole stripe from an id on that could help, or nil.
func (m *Manager) nextWhole(from format.StripeID, short []*shortfall) (found *format.Stripe) {
	if !slices.ContainsFunc(short, func(s *shortfall) bool { return !s.met() }) {
		return nil
	}
	m.Do(func(s *core.State) {
		// An index that has failed is reported by every other call.
		_ = s.Ledger.Each(from, func(st *format.Stripe) bool {
			if !st.Checkpoint && !st.Fast && m.Reconciler.Whole(st) && giver(st, short) != nil {
				found = st
			}
			return found == nil
		})
	})
	return found
}

// giver returns the holder of one of the stripe's shards that is short and has given up the fewest, or nil.
func giver(st *format.Stripe, short []*shortfall) *shortfall {
	holders := slices.DeleteFunc(slices.Clone(short), func(s *shortfall) bool { return s.met() || !slices.Contains(st.Members, s.conn.ID()) })
	if len(holders) == 0 {
		return nil
	}
	return slices.MinFunc(holders, func(a, b *shortfall) int { return cmp.Compare(a.spent, b.spent) })
}
