// Package blockstore turns a set of member directories into two things for the
// layer above: an ordered map that is journalled on the members, and erasure-
// coded stripes that file data is appended to. Both change inside a Tx and
// become durable together, in a commit.
//
// The work is done by the packages under internal, which docs/design.md maps. A Store only wires them.
package blockstore

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/membership"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/space"
	"crfs/blockstore/internal/task"
	"crfs/blockstore/internal/writer"
	"crfs/internal/crypt"
	"crfs/internal/disk"
	"crfs/internal/index"
)

// Format is the version of the disk format that this build writes, and the newest that it reads.
const Format = format.Version

// Errors that callers tell apart with errors.Is.
var (
	ErrReadOnly   = errs.ErrReadOnly
	ErrNoSpace    = errs.ErrNoSpace
	ErrUnreadable = errs.ErrUnreadable
	ErrTooFew     = errs.ErrTooFew
)

type (
	// A PoolID names a pool for good. It is 16 bytes, and prints in hexadecimal.
	PoolID = format.PoolID
	// A MemberID numbers a member within its pool, from 1, and is never used again.
	MemberID = format.MemberID
	// A StripeID is an epoch in the high 32 bits and a count in the low, so it is never used again.
	StripeID = format.StripeID
)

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

	// BufferBytes is how much written data may wait in memory. Hard disks are faster with more.
	BufferBytes int

	// Secret opens an encrypted pool, and has Create make one. Without it Open fails with a LockedError.
	Secret   *crypt.Secret
	Cipher   crypt.Cipher // for Create; zero is the best for this processor
	Compress bool         // see SetCompress

	// ReadDisputed lets a pool that is not started read a stripe whose shards contradict
	// each other, if one of them is absent. The bytes are right only if that was the wrong one.
	ReadDisputed bool
}

func (o Options) withDefaults() Options {
	if o.Host == nil {
		o.Host = disk.OS{}
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	o.CacheBytes, o.BufferBytes = cmp.Or(o.CacheBytes, 96<<20), cmp.Or(o.BufferBytes, writer.DefaultBuffer)
	o.Timeout, o.ShardPages = cmp.Or(o.Timeout, 30*time.Second), cmp.Or(o.ShardPages, format.DefaultShardPages)
	return o
}

func (o Options) dialer() member.Dialer {
	return member.Dialer{Host: o.Host, Timeout: o.Timeout, Log: o.Log, Run: task.Runner{Seeded: o.Serial}}
}

// A Store is an open pool. It is read-only until StartWriting.
//
// Locks are taken in this order: the membership manager's, the reconciler's, the checkpointer's,
// the committer's for flushing, the commit lock, the ledger's for sweeping, the index lock, and
// then those that are private to one part. Only healing the index waits on a member under the index lock.
type Store struct {
	cacheBytes, bufferBytes int
	readDisputed            bool

	// lock is the index lock. It guards the index and what must change together with
	// it: the state of the journal, the ledger, the gate and the writer, and inUse.
	lock  *sync.Cond
	inUse bool // a Tx has run

	index   *index.Index
	members *member.Set
	journal *journal.Journal
	copies  *journal.Copies
	ledger  *ledger.Ledger
	gate    *space.Gate
	writer  *writer.Writer
	reader  *reader.Reader

	mender      *mender.Mender
	reconciler  *mender.Reconciler
	commits     *commit.Committer
	checkpoints *commit.Checkpointer
	upkeep      *commit.Upkeep
	membership  *membership.Manager
}

// Changed signals that a member's state or a stripe's health may have changed.
func (s *Store) Changed() <-chan struct{} { return s.members.Changed() }

// Limits are the sizes that the layer above shapes its reads and writes to.
type Limits struct {
	MaxWrite    int // the most that Write and Move take at once
	StripeBytes int // the data in a full stripe
	CacheBytes  int // the most that can be prefetched
	BufferBytes int // the most data that should wait in memory for the members
}

// Limits returns the present limits; only StripeBytes changes, with the code.
func (s *Store) Limits() Limits {
	s.lock.L.Lock()
	defer s.lock.L.Unlock()
	return Limits{s.maxWrite(), s.writer.Capacity(s.writer.FullShape()), s.cacheBytes, s.bufferBytes}
}

func (s *Store) maxWrite() int {
	return min(128<<10, max(1, s.journal.ShardPages()/2)*format.PayloadSize)
}

// Commit returns once all changes made before it are durable. Concurrent calls share a commit.
func (s *Store) Commit() error { return s.commits.Commit() }

// Seal is Commit that also puts all data in shards and empties the cache, so that reads after it come from the members.
func (s *Store) Seal() error {
	defer s.reader.Forget()
	return s.commits.CommitAs(commit.SealAll)
}

// Checkpoint writes the whole index to every member, after which the journal starts afresh. The pool stays in use.
func (s *Store) Checkpoint() error {
	if err := s.checkpoints.Write(); err != nil {
		return err
	}
	return s.upkeep.Empty(context.Background())
}

// Tidy does now what is otherwise done in the background: it commits, deletes dead shards,
// writes a checkpoint if one is due, measures the free space and fills the members' reserves.
func (s *Store) Tidy() error { return s.TidyContext(context.Background()) }

// TidyContext is Tidy that waits for dead shards to go only until ctx ends, and then fails with its cause.
func (s *Store) TidyContext(ctx context.Context) error { return s.upkeep.Now(ctx) }

// Suspend refuses all changes with ErrReadOnly, or takes them again. Commit and Close still work.
func (s *Store) Suspend(on bool) {
	s.lock.L.Lock()
	defer s.lock.L.Unlock()
	s.gate.Suspend(on)
}

// Close makes everything durable and lets go of the members and the index.
func (s *Store) Close() (err error) {
	s.upkeep.Stop()
	s.lock.L.Lock()
	first, writing := s.gate.Close(), s.journal.Started()
	s.lock.Broadcast()
	s.lock.L.Unlock()
	if !first {
		return nil
	}
	if writing {
		err = s.upkeep.Finish()
	}
	s.members.Release(s.members.Attached()...)
	s.lock.L.Lock()
	defer s.lock.L.Unlock()
	if err := s.index.Close(); err != nil {
		s.members.Log.Warn("the index was not saved; the next mount will bring it up to date", "error", err)
	}
	return err
}
