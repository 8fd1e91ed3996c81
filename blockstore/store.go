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
	"errors"
	"log/slog"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore/internal/bucket"
	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/far"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/local"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/membership"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/mover"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/survey"
	"crfs/blockstore/internal/task"
	"crfs/blockstore/internal/writer"
	"crfs/internal/crypt"
	"crfs/internal/disk"
	"crfs/internal/location"
	"crfs/internal/remote"
)

// Format is the version of the disk format that this build writes, and the newest that it reads.
const Format = format.Version

// Errors that callers tell apart with errors.Is.
var (
	ErrReadOnly   = errs.ErrReadOnly
	ErrNoSpace    = errs.ErrNoSpace
	ErrUnreadable = errs.ErrUnreadable
	ErrTooFew     = errs.ErrTooFew
	ErrOlderTree  = errs.ErrOlderTree
	// ErrNoUnsettled is from an Open with Options.Unsettled that finds no such fast member.
	ErrNoUnsettled = survey.ErrNoUnsettled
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
	// Older opens the tree of the members that have missed commits, without those that have not. Give it no IndexDir, and do not start it.
	Older bool
	// Unsettled opens the tree of fast members that the pool has gone on without, and reads all other members' shards for it. The same holds as for Older.
	Unsettled bool

	// ReceiptDir is the host's own IndexDir, while that is a temporary one and the pool may still be started.
	ReceiptDir string

	Fast []string // for Create, the directories that become fast members, beside Paths
	// Enclosures, for Create, names those that some of the directories are in.
	Enclosures map[string]string

	// Remote reaches the hosts of ssh:// paths. If it is nil, plain ssh does.
	Remote *remote.Hosts
	// Admit, if set, is asked before a path that is not this host's is opened, and again whenever it is probed.
	// An error keeps the store out. With bare, the path may be used though its host says that a disk should be mounted there.
	Admit func(path string) (bare bool, err error)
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
	if o.Remote == nil {
		o.Remote = remote.NewHosts(remote.SSH(nil), o.Timeout)
	}
	return o
}

func (o Options) budget() *local.Budget {
	if o.Serial != nil { // a repeatable run owes nothing to its host
		return local.NewBudget(func() int { return math.MaxInt32 }, len(o.Paths)+len(o.Fast))
	}
	return local.NewBudget(disk.DescriptorLimit, len(o.Paths)+len(o.Fast))
}

func (o Options) dialer() member.Dialer {
	hosts := member.Hosts{
		"":           local.Host{Host: o.Host, Budget: o.budget()},
		location.S3:  bucket.Host{Client: o.Remote.Buckets, Timeout: o.Timeout, Log: o.Log, Admit: o.Admit},
		location.SSH: far.Host{Hosts: o.Remote, Admit: o.Admit},
	}
	return member.Dialer{Host: hosts, Timeout: o.Timeout, Log: o.Log, Run: task.Runner{Seeded: o.Serial}}
}

// A Store is an open pool. It is read-only until StartWriting.
//
// Locks are taken in this order: the one for settling, the mover's or the membership manager's, the reconciler's, the committer's for
// checkpoints, for flushing and for commits, the one for sweeping, the index lock, and then those that are private
// to one part. Only healing the index waits on a member under the index lock.
type Store struct {
	cacheBytes, bufferBytes int
	readDisputed            bool
	fastUnread              bool // the fast members were left alone, as their journal does not read
	entriesRead             atomic.Int64
	shares, folders, fast   atomic.Bool // the labels name that feature, or will before the next commit
	domains, backups        atomic.Bool // likewise

	settling sync.Mutex     // guards settler
	settler  *mover.Settler // nil between two passes

	remote     *remote.Hosts
	core       *core.Core
	reader     *reader.Reader
	writer     *writer.Writer
	upkeep     *commit.Upkeep
	mover      *mover.Mover
	mender     *mender.Mender
	reconciler *mender.Reconciler
	membership *membership.Manager
}

// Changed signals that a member's state or a stripe's health may have changed.
func (s *Store) Changed() <-chan struct{} { return s.core.Members.Changed() }

// Limits are the sizes that the layer above shapes its reads and writes to.
type Limits struct {
	MaxWrite    int // the most that Write and Move take at once
	StripeBytes int // the data in a full stripe
	CacheBytes  int // the most that can be prefetched
	BufferBytes int // the most data that should wait in memory for the members
	ShardBytes  int // the size of a full shard
}

// Limits returns the present limits; only StripeBytes changes, with the code.
func (s *Store) Limits() Limits {
	return Limits{s.maxWrite(), s.writer.Capacity(core.Get(s.core, s.writer.FullShape)), s.cacheBytes, s.bufferBytes, s.core.ShardPages * disk.PageSize}
}

func (s *Store) maxWrite() int {
	return min(128<<10, max(1, s.core.ShardPages/2)*format.PayloadSize)
}

// Commit returns once all changes made before it are durable. Concurrent calls share a commit.
func (s *Store) Commit() error { return s.led(s.upkeep.Commit) }

// Sync is Commit for an fsync. It also fails with ErrNoSpace while data that this
// store has taken lacks parity because other programs filled the members under it.
func (s *Store) Sync() error {
	if err := s.Commit(); err != nil {
		return err
	}
	return s.core.Try(s.writer.Exposed)
}

// SetCompress says whether new data is compressed from now on. What is stored stays as it is.
func (s *Store) SetCompress(on bool) {
	relabel := core.Get(s.core, func(state *core.State) bool {
		s.writer.SetCompress(on)
		return on && state.Journal.AddFeature(format.Compression) && state.Gate.Refusal() == nil
	})
	// A member that takes no writes now gets its label when it joins.
	if relabel {
		s.mender.ScrubLabels()
	}
}

// Seal is Commit that also puts all data in shards and empties the cache, so that reads after it come from the members.
func (s *Store) Seal() error {
	defer s.reader.Forget()
	return s.led(func() error { return s.upkeep.CommitAs(commit.SealAll) })
}

// Checkpoint writes the whole index to every member, after which the journal starts afresh. The pool stays in use.
func (s *Store) Checkpoint() error {
	if err := s.led(s.upkeep.Checkpoint); err != nil {
		return err
	}
	return s.led(func() error { return s.upkeep.Empty(context.Background()) })
}

// Tidy does now what is otherwise done in the background: it commits, deletes dead shards,
// writes a checkpoint if one is due, measures the free space and fills the members' reserves.
func (s *Store) Tidy() error { return s.TidyContext(context.Background()) }

// TidyContext is Tidy that waits for dead shards to go only until ctx ends, and then fails with its cause.
func (s *Store) TidyContext(ctx context.Context) error {
	return s.led(func() error { return s.upkeep.Now(ctx) })
}

// Freeing reports that room is on its way back, which Tidy does not wait for.
func (s *Store) Freeing() bool { return s.upkeep.Freeing() }

// ReadOnly reports that a change would now fail with ErrReadOnly.
func (s *Store) ReadOnly() bool { return errors.Is(s.led(s.core.Refusal), ErrReadOnly) }

// Suspend refuses all changes with ErrReadOnly, or takes them again. Commit and Close still work.
func (s *Store) Suspend(on bool) {
	s.core.Do(func(state *core.State) { state.Gate.Suspended = on })
	s.core.Members.Notify()
}

// Close makes everything durable and lets go of the members and the index.
func (s *Store) Close() (err error) {
	s.upkeep.Stop()
	var closed, writing bool
	s.core.Do(func(state *core.State) {
		closed, writing = state.Gate.Closed, state.Journal.Started()
		state.Gate.Closed = true
		state.Wake()
	})
	if closed {
		return nil
	}
	if writing {
		err = s.led(s.upkeep.Finish)
	}
	members := s.core.Members
	members.Release(members.Attached()...)
	if err := s.core.Try(func(state *core.State) error { return state.Index.Close() }); err != nil {
		members.Log.Warn("the index was not saved; the next mount will bring it up to date", "error", err)
	}
	return err
}
