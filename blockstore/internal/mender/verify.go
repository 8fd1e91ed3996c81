package mender

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// Verify reads every page of a stripe's shards on attached members, checks that parity agrees with
// data, and makes its record say which are damaged. It returns that record, or nil if the stripe
// has no shards any more, and the bytes read.
func (m *Mender) Verify(id format.StripeID) (*format.Stripe, int64, error) {
	st, err := m.Borrow(id)
	if st == nil {
		return nil, 0, err
	}
	defer m.Do(func(s *core.State) { s.GiveBack(id) })
	sound, done := m.Director.Scrub(st)
	if !done {
		return m.verifyHere(st)
	}
	m.Upkeep.RecordDamage()
	next, err := m.pronounce(id, verdict{sound: sound, confirmed: sound.Len() > st.Code.K})
	return next, int64(sound.Len()) * st.ShardBytes(), err
}

// verifyHere is Verify for a borrowed stripe, with all its shards read by this host.
func (m *Mender) verifyHere(st *format.Stripe) (*format.Stripe, int64, error) {
	loaded, read, err := m.load(st)
	defer loaded.recycle()
	m.Upkeep.RecordDamage()
	if err != nil {
		return nil, read, err
	}
	next, err := m.pronounce(st.ID, loaded.judge(m.Members.Key))
	return next, read, err
}

// pronounce has a stripe's record show a verdict, and returns it, or nil if there is none any more.
func (m *Mender) pronounce(id format.StripeID, verdict verdict) (next *format.Stripe, err error) {
	err = m.Try(func(s *core.State) error {
		old, err := s.Ledger.Stripe(id)
		if err != nil {
			return err
		}
		next = m.apply(old, verdict)
		if next.Damaged != old.Damaged || next.Disputed != old.Disputed || !slices.Equal(next.Members, old.Members) {
			s.Ledger.Set(id, old, next)
			m.Members.Notify()
		}
		return nil
	})
	if errors.Is(err, ledger.ErrNoStripe) {
		err = nil
	}
	return next, err
}

// load fails only if the host kept it from a shard, which must pass neither for sound nor for damaged.
func (m *Mender) load(st *format.Stripe) (loaded *shards, read int64, err error) {
	loaded = &shards{stripe: st, blocks: make([][][]byte, len(st.Members))}
	bytes, shortages := make([]int64, len(st.Members)), make([]error, len(st.Members))
	m.Members.Run.Parallel(len(st.Members), func(shard int) {
		c := m.Members.Get(st.Members[shard])
		if !c.Live() {
			return
		}
		var err error
		loaded.blocks[shard], bytes[shard], err = c.LoadShard(st, shard)
		if disk.Shortage(err) {
			shortages[shard] = err
		} else if err != nil {
			m.Reader.ShardFailed(c, st, shard, err)
		} else if st.Damaged.Has(shard) && c.SyncName(format.ShardName(st.ID, shard)) != nil {
			// A repair that was cut short may have left a good file under a name that is not durable.
			loaded.blocks[shard] = nil
		}
	})
	for _, n := range bytes {
		read += n
	}
	return loaded, read, cmp.Or(shortages...)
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

// adopt has a record name a stray shard in place of one that is lost, if the stray is sound.
// So a disk that returns after its replacement has died still holds all its shards.
func (m *Mender) adopt(f ledger.File) {
	st, _ := m.Borrow(f.Stripe) // an index that has failed is reported by every other call
	if st == nil {
		return
	}
	sound := core.Get(m.Core, func(s *core.State) bool { return m.wanted(s, st, f) }) && m.rewrite(m.Members.Get(f.Member), st, f.Shard)
	m.Do(func(s *core.State) {
		defer s.GiveBack(f.Stripe)
		if old, err := s.Ledger.Stripe(f.Stripe); sound && err == nil && m.wanted(s, old, f) {
			next := old.Clone()
			next.Members[f.Shard], next.Damaged = f.Member, old.Damaged.Without(f.Shard)
			s.Ledger.Set(f.Stripe, old, next)
			m.Members.Notify()
		}
	})
}

// wanted reports whether a stray would stand in for a shard that is lost, or away.
func (m *Mender) wanted(s *core.State, st *format.Stripe, f ledger.File) bool {
	roster := s.Journal.Roster()
	if f.Shard >= len(st.Members) || st.Disputed != 0 || slices.Contains(st.Members, f.Member) || roster.Member(f.Member) == nil {
		return false
	}
	// Without a salt, a shard that was given up for being wrong looks like any other.
	holder, sound := st.Members[f.Shard], m.Members.SoundShards(st)
	if sound.Has(f.Shard) || holder == 0 && st.Damaged.Has(f.Shard) {
		return false
	}
	return sound.Len() < st.Code.K || holder != 0 && !m.Members.Live(holder) || slices.Contains(roster.Takers(), f.Member) && !slices.Contains(roster.Takers(), holder)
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
