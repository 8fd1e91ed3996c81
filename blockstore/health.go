package blockstore

import (
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"crfs/internal/wire"
)

// Health is what a member has done wrong in its life, and how fast it answers.
type Health struct {
	ReadErrors     int64
	WriteErrors    int64
	ChecksumErrors int64         // wrong, short or missing files
	Latency        time.Duration // a moving average of reads and journal writes
}

type health struct {
	readErrors, writeErrors, checksumErrors, latency atomic.Int64

	saved Health // as the index has it; guarded by the store's mu
}

// traffic counts the bytes to and from all members.
type traffic struct{ read, written atomic.Int64 }

func (h *health) load() Health {
	return Health{h.readErrors.Load(), h.writeErrors.Load(), h.checksumErrors.Load(), time.Duration(h.latency.Load())}
}

// observe folds in one call's time. A spin-up counts as one slow call, no more.
func (h *health) observe(since time.Time) {
	took, average := int64(min(time.Since(since), slowAfter)), h.latency.Load()
	h.latency.Store(average + (took-average)/32)
}

func healthKey(id MemberID) []byte { return stripeKey(healthPrefix, StripeID(id)) }

func (s *Store) healthOf(id MemberID) *health {
	if s.health[id] == nil {
		s.health[id] = &health{}
	}
	return s.health[id]
}

func (s *Store) loadHealth() {
	for _, st := range s.journal.roster.seats {
		value, _ := s.index.Get(healthKey(st.id))
		r, h := wire.NewReader(value), s.healthOf(st.id)
		h.saved = Health{r.Int(), r.Int(), r.Int(), time.Duration(r.Int())}
		h.readErrors.Add(h.saved.ReadErrors)
		h.writeErrors.Add(h.saved.WriteErrors)
		h.checksumErrors.Add(h.saved.ChecksumErrors)
		h.latency.Store(int64(h.saved.Latency))
	}
}

// saveHealth records new errors, and only with latency set a mere change of that.
func (s *Store) saveHealth(latency bool) {
	for _, st := range s.journal.roster.seats {
		h := s.healthOf(st.id)
		now := h.load()
		if !latency || s.opts.Serial != nil {
			now.Latency = h.saved.Latency
		}
		if now == h.saved {
			continue
		}
		h.saved = now
		var w wire.Writer
		for _, field := range []int64{now.ReadErrors, now.WriteErrors, now.ChecksumErrors, int64(now.Latency)} {
			w.Int(field)
		}
		s.index.Put(healthKey(st.id), w)
	}
}

// readFailed counts a failed read against the member, unless the member has
// gone, and reports whether the file is to blame.
func (l *link) readFailed(err error) bool {
	if !l.measure() {
		return false
	}
	if errors.Is(err, errCorrupt) || errors.Is(err, fs.ErrNotExist) {
		l.health.checksumErrors.Add(1)
	} else {
		l.health.readErrors.Add(1)
	}
	return true
}

// maxSuspects bounds the damage that waits to be recorded; a scrub finds the rest.
const maxSuspects = 4096

// suspects are shards that failed a read. They wait here because reads also
// happen under the store's lock, when the index is healed.
type suspects struct {
	mu   sync.Mutex
	list []suspect
	any  atomic.Bool
}

type suspect struct {
	stripe StripeID
	shard  int
	member MemberID
}

func (s *Store) shardFailed(l *link, st *Stripe, shard int, err error) {
	l.files.forget(shardName(st.ID, shard))
	if st.Damaged.Has(shard) {
		l.measure()
		return
	}
	if !l.readFailed(err) {
		return
	}
	s.log.Warn("a shard is damaged", "path", l.path, "file", shardName(st.ID, shard), "error", err)
	s.suspects.mu.Lock()
	defer s.suspects.mu.Unlock()
	if len(s.suspects.list) < maxSuspects {
		s.suspects.list = append(s.suspects.list, suspect{st.ID, shard, l.label.member})
		s.suspects.any.Store(true)
	}
}

// recordDamage marks the suspects in their stripes' records. The caller holds no lock.
func (s *Store) recordDamage() {
	if !s.suspects.any.Swap(false) {
		return
	}
	s.suspects.mu.Lock()
	list := s.suspects.list
	s.suspects.list = nil
	s.suspects.mu.Unlock()

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, bad := range list {
		// A read-only pool commits nothing, so its marks must not pile up.
		if s.crowded() && s.refusal() != nil {
			break
		}
		if old, err := s.stripe(bad.stripe); err == nil && old.Members[bad.shard] == bad.member {
			next := old.clone()
			next.Damaged = old.Damaged.With(bad.shard)
			s.setStripe(old.ID, old, next)
		}
	}
	s.notify()
}
