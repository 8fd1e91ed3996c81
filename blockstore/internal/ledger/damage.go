package ledger

import (
	"sync"
	"sync/atomic"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
)

// maxSuspects bounds the damage that waits to be recorded; a scrub finds the rest.
const maxSuspects = 4096

// suspects are shards that failed a read. They wait here, under a lock of their
// own, because reads also happen under the index lock, when the index is healed.
type suspects struct {
	mu   sync.Mutex
	list []File
	any  atomic.Bool
}

// ShardFailed notes that a shard could not be read, for RecordDamage. It needs no lock, and may wait for the disk.
func (l *Ledger) ShardFailed(c *member.Conn, st *format.Stripe, shard int, err error) {
	if st.Damaged.Has(shard) {
		c.Measure()
		return
	}
	if !c.ReadFailed(err) {
		return
	}
	l.members.Log.Warn("a shard is damaged", "path", c.Path, "file", format.ShardName(st.ID, shard), "error", err)
	l.suspects.add(File{Stripe: st.ID, Shard: shard, Member: c.ID()})
}

func (s *suspects) add(files ...File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.list = append(s.list, files[:min(len(files), maxSuspects-len(s.list))]...)
	s.any.Store(true)
}

func (s *suspects) take() []File {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := s.list
	s.list = nil
	return list
}

// RecordDamage marks the shards that failed in their stripes' records. The caller holds no lock.
func (l *Ledger) RecordDamage() {
	if !l.suspects.any.Swap(false) {
		return
	}
	l.lock.L.Lock()
	defer l.lock.L.Unlock()
	list := l.suspects.take()
	for i, bad := range list {
		// A read-only pool never flushes, so its marks must not pile up.
		if l.index.Full() {
			l.suspects.add(list[i:]...)
			break
		}
		if old, err := l.Stripe(bad.Stripe); err == nil && old.Names(bad.Shard, bad.Member) {
			next := old.Clone()
			next.Damaged = old.Damaged.With(bad.Shard)
			l.Set(old.ID, old, next)
		}
	}
	l.members.Notify()
}
