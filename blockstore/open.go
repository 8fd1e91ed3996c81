package blockstore

import (
	"errors"
	"sync"
	"time"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/membership"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/replay"
	"crfs/blockstore/internal/space"
	"crfs/blockstore/internal/survey"
	"crfs/blockstore/internal/writer"
	"crfs/internal/index"
)

// An UnavailableError reports a pool whose disks are too few to open it, or have forked.
type UnavailableError struct {
	Disks []Disk
	cause error
}

func (e *UnavailableError) Error() string { return e.cause.Error() }
func (e *UnavailableError) Unwrap() error { return e.cause }

// Open finds the pool's members among opts.Paths and brings the index up to
// their newest commit. It writes nothing to them; see StartWriting.
func Open(opts Options) (*Store, error) {
	opts = opts.withDefaults()
	dialer, found, head, err := awaitMembers(opts)
	s := &Store{cacheBytes: opts.CacheBytes, bufferBytes: opts.BufferBytes, lock: sync.NewCond(new(sync.Mutex)), members: member.NewSet(dialer)}
	if err == nil {
		s.attach(found, head, opts.IndexDir)
		err = s.load(opts)
	}
	if err == nil {
		s.readDisputed = opts.ReadDisputed
		s.SetCompress(opts.Compress)
		s.upkeep.Start()
		return s, nil
	}
	if errors.Is(err, ErrTooFew) || errors.Is(err, ErrUnreadable) || errors.Is(err, history.ErrForked) || errors.Is(err, history.ErrNoJournal) {
		err = &UnavailableError{describeAll(found), err}
	}
	s.members.Release(survey.Conns(found)...)
	return nil, err
}

// Identify returns the pool that Open would open, without touching the index.
func Identify(opts Options) (PoolID, error) {
	dialer := opts.withDefaults().dialer()
	found := survey.Look(dialer, opts.Paths, opts.Pool)
	defer dialer.Release(survey.Conns(found)...)
	return survey.ChoosePool(found, opts.Pool)
}

// awaitMembers surveys until all members are there or the wait is over.
func awaitMembers(opts Options) (member.Dialer, []*survey.Result, *format.Segment, error) {
	for deadline := time.Now().Add(opts.Wait); ; time.Sleep(250 * time.Millisecond) {
		dialer := opts.dialer()
		found := survey.Look(dialer, opts.Paths, opts.Pool)
		members, head, err := settle(&dialer, found, opts)
		late := worthWaiting(err) || err == nil && len(members) < len(head.Roster.Voters())
		if !late || !time.Now().Before(deadline) {
			return dialer, found, head, err
		}
		dialer.Release(survey.Conns(found)...)
	}
}

// attach takes up the history that ends in head, with those of the directories that are its members.
func (s *Store) attach(found []*survey.Result, head *format.Segment, hostDir string) {
	s.copies = journal.NewCopies(head, s.members, hostDir)
	s.journal = journal.Resume(head, s.members, s.copies)
	for _, r := range found {
		if r.State == survey.Returned {
			if r.Journal.Damaged(head) {
				r.Health.ChecksumErrors.Add(1)
			}
			s.copies.Attach(r.Conn, r.Journal, head)
			continue
		}
		r.Close(member.ErrReleased)
		if r.State != survey.Absent && r.State != survey.Blank {
			s.members.Log.Warn("a directory is left alone", "path", r.Path, "state", r.State, "reason", r.Err)
		}
	}
}

// load opens the host's copy of the index, brings it up to date, and wires the parts that stand on it.
func (s *Store) load(opts Options) (err error) {
	var damage error
	if s.index = index.InMemory(); opts.IndexDir != "" {
		if s.index, damage, err = index.OpenSealed(opts.IndexDir, s.members.Key); err != nil {
			return err
		}
	}
	s.ledger = ledger.New(s.lock, s.index, s.members, s.journal.Head().Seq)
	s.ledger.CheckpointMoved = s.journal.MoveCheckpointStripe
	s.journal.Holds = func(id MemberID) bool { return s.ledger.Held(id) > 0 }
	s.reader = reader.New(s.members, s.ledger, opts.CacheBytes)
	loader := &replay.Loader{Index: s.index, Members: s.members, Journal: s.journal, Copies: s.copies, Reader: s.reader}
	if err = loader.Update(damage); err == nil {
		s.index.Refill = loader.Heal
		err = s.ledger.Load()
	}
	if err != nil {
		return errors.Join(err, s.index.Close())
	}
	s.wire(loader, opts.BufferBytes)
	return nil
}

func (s *Store) wire(loader *replay.Loader, bufferBytes int) {
	s.gate = &space.Gate{Planner: space.NewPlanner(s.members, s.journal, s.copies, s.ledger, s.index)}
	s.writer = writer.New(writer.Parts{Lock: s.lock, Members: s.members, Journal: s.journal, Ledger: s.ledger, Gate: s.gate}, bufferBytes)
	s.commits = commit.New(commit.Parts{
		Lock: s.lock, Index: s.index, Members: s.members, Journal: s.journal, Copies: s.copies, Ledger: s.ledger, Gate: s.gate, Writer: s.writer,
	})
	s.checkpoints = &commit.Checkpointer{Committer: s.commits}
	s.upkeep = commit.NewUpkeep(s.checkpoints)
	s.gate.AwaitUpkeep, s.gate.Nudge, s.gate.Buffered = s.upkeep.Await, s.upkeep.Nudge, s.writer.Buffered
	s.mender = &mender.Mender{Lock: s.lock.L, Members: s.members, Ledger: s.ledger, Gate: s.gate, Reader: s.reader}
	s.reconciler = &mender.Reconciler{Mender: s.mender, Journal: s.journal, Empty: s.upkeep.Empty}
	s.ledger.Unlisted = s.reconciler.Joiners.Has
	s.membership = membership.New(membership.Parts{
		Checkpointer: s.checkpoints, Upkeep: s.upkeep, Reconciler: s.reconciler, Loader: loader, InUse: func() bool { return s.inUse },
	})
}
