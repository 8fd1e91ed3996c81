package member

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/task"
	"crfs/coding"
)

// A Set holds the last connection to each member of an open pool. It is safe for concurrent use.
type Set struct {
	Dialer
	Traffic Traffic

	conns   atomic.Pointer[map[format.MemberID]*Conn] // replaced whole, under mu
	version atomic.Uint64
	changed chan struct{}

	mu     sync.Mutex
	health map[format.MemberID]*Counters
}

// NewSet returns a set with no member attached.
func NewSet(d Dialer) *Set {
	s := &Set{Dialer: d, changed: make(chan struct{}, 1), health: map[format.MemberID]*Counters{}}
	s.conns.Store(&map[format.MemberID]*Conn{})
	return s
}

// Get returns the last connection to a member, which may be closed, or nil.
func (s *Set) Get(id format.MemberID) *Conn { return (*s.conns.Load())[id] }

// Attached returns the live connections, by member id.
func (s *Set) Attached() (live []*Conn) {
	all := *s.conns.Load()
	for _, id := range slices.Sorted(maps.Keys(all)) {
		if all[id].Live() {
			live = append(live, all[id])
		}
	}
	return live
}

// Writers returns the connections that take writes, by member id.
func (s *Set) Writers() []*Conn {
	return slices.DeleteFunc(s.Attached(), func(c *Conn) bool { return !c.Writable() })
}

// At returns the live connection to path, or nil.
func (s *Set) At(path string) *Conn {
	for _, c := range s.Attached() {
		if c.Path == path {
			return c
		}
	}
	return nil
}

// Drain gives the calls that are still under way on closed connections a moment to return. It does not wait for a disk that hangs.
func (s *Set) Drain() {
	deadline := time.Now().Add(task.Patience)
	for _, c := range *s.conns.Load() {
		for !c.Live() && c.Busy() && !c.Slow() && time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
		}
	}
}

// IDs returns the members that conns lead to.
func IDs(conns []*Conn) (ids []format.MemberID) {
	for _, c := range conns {
		ids = append(ids, c.ID())
	}
	return ids
}

// Live reports whether a member is attached.
func (s *Set) Live(id format.MemberID) bool { return s.Get(id).Live() }

// SoundShards returns those of a stripe's shards that are on attached members and not known to be damaged.
func (s *Set) SoundShards(st *format.Stripe) (sound coding.Set) {
	for shard, id := range st.Members {
		if s.Get(id).Live() && !st.Damaged.Has(shard) {
			sound = sound.With(shard)
		}
	}
	return sound
}

// Attach makes c the way to its member.
func (s *Set) Attach(c *Conn) {
	known := s.Health(c.ID())
	known.Add(c.Health.Load())
	c.Health, c.traffic, c.notify = known, &s.Traffic, s.Notify
	s.mu.Lock()
	defer s.mu.Unlock()
	all := maps.Clone(*s.conns.Load())
	all[c.ID()] = c
	s.conns.Store(&all)
	s.Notify()
}

// Health returns a member's counters.
func (s *Set) Health(id format.MemberID) *Counters {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.health[id] == nil {
		s.health[id] = &Counters{}
	}
	return s.health[id]
}

// Forget drops the counters of a number that may be handed out again.
func (s *Set) Forget(id format.MemberID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.health, id)
}

// Each runs fn on all of conns at once, and stops writing to those where it fails.
func (s *Set) Each(conns []*Conn, fn func(*Conn) error) {
	s.Run.Parallel(len(conns), func(i int) {
		if err := fn(conns[i]); err != nil {
			conns[i].WriteFailed(err)
		}
	})
}

// Probe looks whether the attached members are still there, and at their free
// space. It wakes no disk, and does not wait for one that hangs.
func (s *Set) Probe() {
	conns := s.Attached()
	s.Run.Parallel(len(conns), func(i int) {
		s.Run.BrieflyUnless(&conns[i].probing, func() { conns[i].Measure() })
	})
	s.Touch()
}

// Version differs after any change to the members or their free space, so what follows from those can be cached.
func (s *Set) Version() uint64 { return s.version.Load() }

// Touch changes the Version.
func (s *Set) Touch() { s.version.Add(1) }

// Notify is Touch for a change that the repair daemon should hear of.
func (s *Set) Notify() {
	s.Touch()
	task.Signal(s.changed)
}

// Changed signals each Notify.
func (s *Set) Changed() <-chan struct{} { return s.changed }
