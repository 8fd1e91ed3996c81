package blockstore

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/membership"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/mover"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/receipt"
	"crfs/blockstore/internal/replay"
	"crfs/blockstore/internal/replica"
	"crfs/blockstore/internal/survey"
	"crfs/blockstore/internal/writer"
	"crfs/internal/disk"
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
	if err := opts.budget().Check(); err != nil {
		return nil, err
	}
	dialer, found, head, err := awaitMembers(opts)
	var s *Store
	if err == nil {
		s, err = load(member.NewSet(dialer), found, head, opts)
	}
	if slow := survey.SlowPaths(found); errors.Is(err, ErrUnreadable) && head != nil && head.Rest.Phase == format.Resting && !opts.Unsettled && len(slow) < len(opts.Paths) && len(slow) > 0 {
		// The hard disks hold a whole pool, which damage to the fast members' journal must not keep from opening.
		opts.Log.Warn("the fast disks are left alone, as their journal cannot be read", "error", err)
		dialer.Release(survey.Conns(found)...)
		opts.Paths = slow
		if s, err = Open(opts); err == nil {
			s.fastUnread = true
		}
		return s, err
	}
	if err == nil {
		s.SetCompress(opts.Compress)
		s.core.Do(s.loadFeatures)
		s.upkeep.Start()
		return s, nil
	}
	if errors.Is(err, ErrTooFew) || errors.Is(err, ErrUnreadable) || errors.Is(err, history.ErrForked) || errors.Is(err, history.ErrNoJournal) {
		err = &UnavailableError{describeAll(found), err}
	}
	dialer.Release(survey.Conns(found)...)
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
		// A disk that the host could not look at is not absent.
		if i := slices.IndexFunc(found, func(r *survey.Result) bool { return disk.Shortage(r.Err) }); i >= 0 {
			return dialer, found, nil, fmt.Errorf("look at %q: %w", found[i].Path, found[i].Err)
		}
		members, head, err := settle(&dialer, found, opts)
		late := worthWaiting(err) || slices.ContainsFunc(found, heldAfar) || err == nil && len(members) < len(head.Roster.Voters())+len(head.Roster.Leaders())
		if !late || !time.Now().Before(deadline) {
			return dialer, found, head, err
		}
		dialer.Release(survey.Conns(found)...)
	}
}

// heldAfar reports a lock that may be this host's own from before a crash, which the member's host keeps until it has timed out.
func heldAfar(r *survey.Result) bool { return errors.Is(r.Err, disk.ErrLocked) && r.Info().Host != "" }

// attach takes up those of the directories that are members of the history that ends in head.
func attach(members *member.Set, found []*survey.Result, head *format.Segment) *replica.Copies {
	copies := replica.New(members, head.ShardPages)
	for _, r := range found {
		if r.State == survey.Returned {
			if r.Journal.Damaged(head) {
				r.Health.ChecksumErrors.Add(1)
			}
			copies.Attach(r.Conn, r.Journal, head)
			continue
		}
		r.Close(member.ErrReleased)
		if r.State != survey.Absent && r.State != survey.Blank {
			members.Log.Warn("a directory is left alone", "path", r.Path, "state", r.State, "reason", r.Err)
		}
	}
	return copies
}

// load opens the host's copy of the index, brings it up to date, and wires the parts that stand on it.
func load(members *member.Set, found []*survey.Result, head *format.Segment, opts Options) (s *Store, err error) {
	copies, x := attach(members, found, head), index.InMemory()
	var damage error
	if opts.IndexDir != "" {
		x, damage, err = index.OpenSealed(opts.IndexDir, members.Key)
		if err != nil {
			return nil, err
		}
	}
	s = &Store{cacheBytes: opts.CacheBytes, bufferBytes: opts.BufferBytes, readDisputed: opts.ReadDisputed, remote: opts.Remote}
	s.core = core.New(head, members, copies, receipt.Load(cmp.Or(opts.ReceiptDir, opts.IndexDir), head.Pool), x)
	s.reader = reader.New(head.Pool, members, s.core.Cache, opts.CacheBytes)
	if err := replay.Open(s.core, s.reader, damage); err != nil {
		return nil, errors.Join(err, x.Close())
	}
	s.writer = writer.New(s.core, opts.BufferBytes)
	s.upkeep = commit.NewUpkeep(commit.New(s.core, s.writer), s.reader)
	s.mover = &mover.Mover{Core: s.core, Writer: s.writer, Upkeep: s.upkeep}
	s.mender = mender.New(s.core, s.reader, s.upkeep)
	s.reconciler = &mender.Reconciler{Mender: s.mender}
	s.membership = &membership.Manager{Core: s.core, Writer: s.writer, Upkeep: s.upkeep, Reconciler: s.reconciler}
	return s, nil
}
