package mender

import (
	"errors"
	"math"
	"slices"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/coding"
)

// Verify reads every page of a stripe's shards on attached members, checks that parity agrees with
// data, and makes its record say which are damaged. It returns that record, or nil if the stripe
// has no shards any more, and the bytes read.
func (m *Mender) Verify(id format.StripeID) (*format.Stripe, int64, error) {
	m.Lock.Lock()
	st, err := m.Ledger.Borrow(id)
	m.Lock.Unlock()
	if st == nil {
		return nil, 0, err
	}
	loaded, read := m.load(st)
	m.Ledger.RecordDamage()
	verdict := loaded.judge(m.Members.Key)
	loaded.recycle()
	m.Lock.Lock()
	defer m.Lock.Unlock()
	defer m.Ledger.GiveBack(id)
	if st, err = m.Ledger.Stripe(id); errors.Is(err, ledger.ErrNoStripe) {
		return nil, read, nil
	} else if err != nil {
		return nil, read, err
	}
	next := m.apply(st, verdict)
	if next.Damaged != st.Damaged || next.Disputed != st.Disputed || !slices.Equal(next.Members, st.Members) {
		m.Ledger.Set(id, st, next)
		m.Members.Notify()
	}
	return next, read, nil
}

func (m *Mender) load(st *format.Stripe) (loaded *shards, read int64) {
	loaded = &shards{stripe: st, blocks: make([][][]byte, len(st.Members))}
	bytes := make([]int64, len(st.Members))
	m.Members.Run.Parallel(len(st.Members), func(shard int) {
		c := m.Members.Get(st.Members[shard])
		if !c.Live() {
			return
		}
		var err error
		if loaded.blocks[shard], bytes[shard], err = c.LoadShard(st, shard); err != nil {
			m.Ledger.ShardFailed(c, st, shard, err)
		} else if st.Damaged.Has(shard) && c.SyncFolder(format.BucketName(st.ID)) != nil {
			// A repair that was cut short may have left a good file under a name that is not durable.
			loaded.blocks[shard] = nil
		}
	})
	for _, n := range bytes {
		read += n
	}
	return loaded, read
}

// apply returns the record as a verdict leaves it. A dispute ends only when the parity has been seen to agree.
func (m *Mender) apply(st *format.Stripe, v verdict) *format.Stripe {
	next := st.Clone()
	switch {
	case v.disputed != 0:
		next.Disputed, next.Damaged = v.disputed, st.Damaged|v.disputed
		if st.Disputed == 0 {
			m.Members.Log.Error("a stripe cannot be read", "error", Disputed(st))
		}
	case v.confirmed || st.Disputed == 0:
		next.Disputed, next.Damaged = 0, st.Damaged&^v.sound|v.wrong|v.doubted
	}
	for shard, id := range st.Members {
		if v.wrong.Has(shard) && !st.Damaged.Has(shard) {
			m.Members.Health(id).ChecksumErrors.Add(1)
			m.Members.Log.Warn("a shard contradicts the others", "path", m.Members.Get(id).Path, "file", format.ShardName(st.ID, shard))
		}
		// A damaged shard is still read as a last resort, and this one would pass its checksums.
		if v.wrong.Has(shard) && v.confirmed {
			next.Members[shard] = 0
		}
	}
	return next
}

// Adopt has a record name a stray shard in place of one that is lost, if the stray is sound. So a disk
// that returns after its replacement has died still holds all its shards. It reports whether it did.
func (m *Mender) Adopt(f ledger.File) bool {
	m.Lock.Lock()
	st, _ := m.Ledger.Borrow(f.Stripe) // an index that has failed is reported by every other call
	wanted := st != nil && m.Wanted(st, f)
	m.Lock.Unlock()
	if st == nil {
		return false
	}
	sound := wanted && m.rewrite(m.Members.Get(f.Member), st, f.Shard)
	m.Lock.Lock()
	defer m.Lock.Unlock()
	defer m.Ledger.GiveBack(f.Stripe)
	old, err := m.Ledger.Stripe(f.Stripe)
	if !sound || err != nil || !m.Wanted(old, f) {
		return false
	}
	next := old.Clone()
	next.Members[f.Shard], next.Damaged = f.Member, old.Damaged.Without(f.Shard)
	m.Ledger.Set(f.Stripe, old, next)
	m.Members.Notify()
	return true
}

// Wanted reports whether a stray would stand in for a shard that is lost for good. The caller holds the index lock.
func (m *Mender) Wanted(st *format.Stripe, f ledger.File) bool {
	if f.Shard >= len(st.Members) || st.Disputed != 0 || slices.Contains(st.Members, f.Member) || !m.Gate.IsMember(f.Member) {
		return false
	}
	// Without a salt, a shard that was given up for being wrong looks like any other.
	holder, sound := st.Members[f.Shard], m.Members.SoundShards(st)
	if sound.Has(f.Shard) || holder == 0 && st.Damaged.Has(f.Shard) {
		return false
	}
	return sound.Len() < st.Code.K || m.Gate.IsVoter(f.Member) && !m.Gate.IsVoter(holder)
}

// rewrite reports whether a shard file is sound, and writes it again: a process that was killed may have left it unsynced.
func (m *Mender) rewrite(c *member.Conn, st *format.Stripe, shard int) bool {
	blocks, _, err := c.LoadShard(st, shard)
	if err != nil {
		return false
	}
	file := c.WriteShard(st, shard, blocks, math.MaxInt64, true)
	buffers.PutBlock(blocks...)
	member.SyncShards(m.Members.Run, []*member.Shard{file})
	return file.Err == nil
}

// shardSet returns the shards for which has holds.
func shardSet(count int, has func(shard int) bool) (set coding.Set) {
	for shard := range count {
		if has(shard) {
			set = set.With(shard)
		}
	}
	return set
}
