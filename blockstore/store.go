// Package blockstore turns a set of member directories into two things for the
// layer above: an ordered map that is journalled on the members, and erasure-
// coded stripes that file data is appended to. Both change inside a Tx and
// become durable together, in a commit.
package blockstore

import (
	crand "crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"crfs/internal/disk"
	"crfs/internal/index"
)

// Errors that callers tell apart with errors.Is.
var (
	ErrReadOnly   = errors.New("the pool is read-only")
	ErrNoSpace    = errors.New("the pool is full")
	ErrUnreadable = errors.New("too few shards are readable")
	ErrTooFew     = errors.New("too few disks")
)

// A PoolID names a pool for good.
type PoolID [16]byte

func (id PoolID) String() string { return hex.EncodeToString(id[:]) }

// A MemberID numbers a member within its pool, from 1, and is never used again.
type MemberID uint32

// A StripeID is an epoch in the high half and a count in the low, so it is never used again.
type StripeID uint64

// Options say where a pool is and how to run it. Zero values are defaults.
type Options struct {
	Paths      []string      // directories that may be members, in any order
	Pool       PoolID        // zero: the pool that most of them belong to
	IndexDir   string        // empty: keep the index in memory
	CacheBytes int           // of read-ahead
	Timeout    time.Duration // a call that takes longer takes its disk offline
	Wait       time.Duration // how long Open waits for members that are late
	Log        *slog.Logger

	// The rest is for tests and simulations.
	Host       disk.Host
	ShardPages int // the size of a full shard, for Create
	// Serial makes a run repeatable: ids are drawn from it, no goroutine or
	// clock is used, and background work happens only in Tidy.
	Serial *rand.Rand
}

func (o Options) withDefaults() Options {
	if o.Host == nil {
		o.Host = disk.OS{}
	}
	if o.CacheBytes == 0 {
		o.CacheBytes = 96 << 20
	}
	if o.Timeout == 0 {
		o.Timeout = 30 * time.Second
	}
	if o.ShardPages == 0 {
		o.ShardPages = defaultShardPages
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	return o
}

func (o *Options) random() uint64 {
	if o.Serial != nil {
		return o.Serial.Uint64()
	}
	var b [8]byte
	_, _ = crand.Read(b[:]) // documented never to fail
	return binary.BigEndian.Uint64(b[:])
}

// A Store is an open pool. It is read-only until StartWriting.
//
// Locks are taken in the order joinMu, checkpointMu, flushMu, commitMu,
// sweepMu, mu, and then at most one of those inside links, pins, suspects and
// the cache. Only healing the index waits on a member while holding mu.
type Store struct {
	opts       Options
	log        *slog.Logger
	pool       PoolID
	shardPages int

	joinMu       sync.Mutex // one change of members at a time
	checkpointMu sync.Mutex
	flushMu      sync.Mutex // guards unflushed
	commitMu     sync.Mutex // guards the members' journal files
	sweepMu      sync.Mutex

	unflushed *pendingFlush

	mu   sync.Mutex
	wake *sync.Cond // on mu: a seal, commit, flush or sweep has ended

	index    *index.Index
	journal  journal
	table    table
	lanes    lanes
	trash    map[StripeID]*litter
	claimed  map[StripeID]bool // being mended or swept
	health   map[MemberID]*health
	standing standing
	barred   error // why this store may not start writing
	indexErr error // why the last flush failed
	closed   bool

	links    atomic.Pointer[map[MemberID]*link] // replaced whole, under joinMu
	stale    atomic.Bool                        // standing needs working out again
	changed  chan struct{}
	pins     pins
	suspects suspects
	cache    *cache
	traffic  traffic
	workers  workers
}

// Changed signals that a member's state or a stripe's health may have changed.
func (s *Store) Changed() <-chan struct{} { return s.changed }

func (s *Store) notify() {
	s.stale.Store(true)
	signal(s.changed)
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Limits are the sizes that the layer above shapes its reads and writes to.
type Limits struct {
	MaxWrite    int // the most that Write and Move take at once
	StripeBytes int // the data in a full stripe
	CacheBytes  int // the most that can be prefetched
}

// Limits returns the present limits; only StripeBytes changes, with the code.
func (s *Store) Limits() Limits {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Limits{s.maxWrite(), s.fullShape().capacity(), s.opts.CacheBytes}
}

func (s *Store) maxWrite() int { return min(128<<10, max(1, s.shardPages/2)*payloadSize) }

// Close makes everything durable and lets go of the members and the index.
func (s *Store) Close() error {
	s.workers.stop()
	s.mu.Lock()
	already, writing := s.closed, s.journal.epoch != 0
	s.closed = true
	s.wake.Broadcast()
	s.mu.Unlock()
	if already {
		return nil
	}
	var err error
	if writing {
		err = s.finish()
	}
	s.opts.closeLinks(s.attached()...)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.warnOfIndex(s.index.Close())
	return err
}

func (s *Store) finish() error {
	if _, err := s.commit(sealAll); err != nil {
		return err
	}
	// All is durable now: what follows only saves the next mount some work.
	_, err := s.flush(plainCommit, false)
	s.warnOfIndex(err)
	s.sweep()
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.closeSegment()
	return nil
}

func (s *Store) warnOfIndex(err error) {
	if err != nil {
		s.log.Warn("the index was not saved; the next mount will bring it up to date", "error", err)
	}
}
