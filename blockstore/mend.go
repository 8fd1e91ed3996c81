package blockstore

import (
	"context"
	"sync"

	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/reader"
	"crfs/coding"
	"crfs/internal/placement"
)

type (
	// A Move asks for one Shard to be written anew. To is the member to hold it. With 0 that is its
	// present member if that takes new shards, else the member that replaced it, else the emptiest.
	Move = placement.Move
	// Mended says what Mend did: its Cost, the Shards and bytes Written, and what plain Decoding would have read.
	// Of its Network bytes, helpers sent the Downloaded, newcomers Exchanged some, and the Mounting host carried some.
	Mended = mender.Mended
	// A Cost says what fetching took: the bytes Read from surviving members, the Traffic
	// that reached the newcomers, what the Network carried between hosts, and whether the code's own Cooperative repair was used.
	Cost = reader.Cost
)

// Mend writes shards of a stripe anew, all from one reading of it: by copying
// those that are readable and sound, and repairing the rest jointly. The new
// shards count, and the old ones go, with the next commit.
//
// It does the moves that it can. It fails with ErrNoSpace if one has no member
// to go to, and with ErrUnreadable if the stripe is past repair. A stripe that
// is gone needs nothing. Different stripes may be mended at once.
func (s *Store) Mend(id StripeID, moves []Move, method coding.Method) (Mended, error) {
	job := s.mender.Start(id, moves, method)
	s.mender.Finish([]*mender.Mend{job})
	return job.Mended, job.Err
}

// A Batch mends many stripes and syncs their shards together, which on a hard disk takes
// half the time. It is safe for concurrent use. No stripe may be given to it twice between two Syncs.
type Batch struct {
	store *Store
	mu    sync.Mutex
	jobs  []*mender.Mend
	done  []func(Mended, error)
}

// NewBatch returns an empty batch.
func (s *Store) NewBatch() *Batch { return &Batch{store: s} }

// Mend is Store.Mend, whose results go to done during the next Sync. It returns how many stripes wait for that.
func (b *Batch) Mend(id StripeID, moves []Move, method coding.Method, done func(Mended, error)) int {
	job := b.store.mender.Start(id, moves, method)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.jobs, b.done = append(b.jobs, job), append(b.done, done)
	return len(b.jobs)
}

// Sync ends the mends that have returned. It must follow the last of them.
func (b *Batch) Sync() {
	b.mu.Lock()
	jobs, done := b.jobs, b.done
	b.jobs, b.done = nil, nil
	b.mu.Unlock()
	b.store.mender.Finish(jobs)
	for i, job := range jobs {
		done[i](job.Mended, job.Err)
	}
}

// Verify reads every page of a stripe's shards on attached members, checks that parity
// agrees with data, and makes its record say which are damaged. It returns that record,
// or nil if the stripe has no shards any more, and the bytes read.
func (s *Store) Verify(id StripeID) (*Stripe, int64, error) {
	st, read, err := s.mender.Verify(id)
	return publish(st), read, err
}

// Distrusted returns the hosts that have computed wrongly since the pool was opened. This host does their part now.
func (s *Store) Distrusted() []string { return s.mender.Director.Distrusted() }

// Reconcile compares members' files with the stripe records. Shards that are not there are
// marked damaged. Files that no record names, left by a crash or by deletes that a member
// missed, are deleted after the next commit, unless a stripe might need them. It looks at each
// member that has joined since it last did, whose journal it also verifies, or with all at every one.
// Before that, a member whose replacement has gone absent is made to stay, as in Rejoin.
func (s *Store) Reconcile(ctx context.Context, all bool) error {
	s.membership.Reinstate()
	return s.reconciler.Run(ctx, all)
}

// ScrubMembers verifies the labels, the journal and the checkpoint on each member that
// takes writes, writes anew what is damaged, and returns how many files were.
func (s *Store) ScrubMembers() (damaged int, err error) {
	if err := s.core.Refusal(); err != nil {
		return 0, err
	}
	conns := s.core.Members.Writers()
	count := func() (sum int) {
		for _, c := range conns {
			sum += int(c.Health.ChecksumErrors.Load())
		}
		return sum
	}
	before := count()
	s.mender.ScrubLabels()
	s.mender.ScrubJournal(context.Background(), conns, false)
	if s.core.Copies.Incomplete() {
		err = s.Checkpoint()
	}
	return count() - before, err
}
