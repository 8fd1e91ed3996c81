package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/mover"
	"crfs/blockstore/internal/quorum"
	"crfs/blockstore/internal/replay"
	"crfs/blockstore/internal/space"
)

// A Rest is how a pool stands with its fast members. It is zero for one that has none.
type Rest struct {
	Leaders int // the fast members that are not leaving
	// Resting is set while the hard disks hold the pool as it was at Since. With Settling, which says why, they are catching up.
	Resting  bool
	Since    time.Time
	Settling error
	Restless error // why the members do not allow a rest
	Full     bool  // it is settling because the fast members are, and the members have no other reason

	Unsettled int64     // about the bytes of the changes that only fast members hold
	Changed   time.Time // when the first of those was made
	Stripes   int64     // that lie on fast members
	Used      time.Time // since when most hard disks have been used, if that was during this rest

	// Stranded says why only force lets the pool go on: its newest changes are, or may be, on fast members that are not there.
	Stranded error
	Ahead    bool // it is stranded, and shows a newer tree than the disks', which the host's index has
	Salvages bool // and force goes on with that tree
	Unled    bool // it is read-only only until the hard disks have caught up
}

// AddFast is Add for a fast member. The first turns on a feature, after which earlier releases refuse the pool.
func (s *Store) AddFast(path string) (MemberID, error) {
	if err := cmp.Or(s.membership.MayAddFast(path), s.allow(format.Fast, &s.fast)); err != nil {
		return 0, err
	}
	return s.membership.AddFast(path)
}

// Resting reports that the hard disks take no commits. Work that can wait should leave them alone.
func (s *Store) Resting() bool {
	return core.Get(s.core, func(state *core.State) bool { return !state.Journal.Settled() })
}

// Rest has the fast members alone take commits and new data from now on, or says why they cannot. It first does what the hard disks are needed for.
func (s *Store) Rest(ctx context.Context, now time.Time) error {
	s.settling.Lock()
	defer s.settling.Unlock()
	if err := s.membership.MayRest(); err != nil {
		return err
	}
	s.settler = nil // the pool may have woken in the middle of a pass
	if err := s.upkeep.CommitAs(commit.SealAll); err != nil {
		return err
	}
	if err := s.upkeep.Now(ctx); err != nil {
		return err
	}
	defer s.core.Cache.NewSpell()
	return s.membership.Rest(now)
}

// Settle does a bounded part of giving the hard disks all that only fast members hold, and reports whether there is
// more. From the first call on, which says why, new data goes to the hard disks. When the last succeeds the pool is awake.
//
// The hard disks' journals catch up last. They do so before all data is moved only where waiting would not help, and
// then keep their older tree aside: the fast members take no commits, or some of the data is damaged or finds no room.
func (s *Store) Settle(ctx context.Context, owners Owners, why error) (more bool, err error) {
	s.settling.Lock()
	defer s.settling.Unlock()
	if s.settler == nil {
		s.spinUp()
		s.core.Do(func(state *core.State) { state.Gate.Rouse(why) })
		if err := s.Commit(); err != nil && !errors.Is(err, ErrNoSpace) { // which also waits for the stripes that are on their way to the fast members
			return false, err
		}
		s.settler = &mover.Settler{Mover: s.mover}
	}
	if more, err := s.settler.Step(ctx, movedFiles{s, owners}); more && err == nil || ctx.Err() != nil {
		return true, err
	} else if err != nil {
		s.settler = nil
		return false, err
	}
	failure, again := s.settler.Failure, s.settler.Again
	s.settler = nil
	if errors.Is(failure, ErrNoSpace) && !again && s.Resting() { // shards of a pass that was cut short may take the room
		s.settler = &mover.Settler{Mover: s.mover, Again: true}
		_ = cmp.Or(s.reconciler.Run(ctx, false), s.upkeep.Empty(ctx)) // the next pass shows whether that has helped
		return true, ctx.Err()
	}
	if errors.Is(failure, ErrTooFew) {
		return false, failure
	}
	resting := s.Resting()
	if err := cmp.Or(s.membership.Wake(false), s.Commit()); err != nil || failure == nil {
		return false, err
	}
	if resting && errors.Is(failure, ErrNoSpace) { // what was deleted meanwhile can be freed now
		return true, s.upkeep.Now(ctx)
	}
	if quorum.Unled(failure) { // the hard disks have taken over, so the next pass can commit
		return true, nil
	}
	return false, failure
}

// GiveUpUnsettled lets a Stranded pool go on. If it was started, the files with data on the absent fast members are damaged until
// those are back, and the hard disks keep their older tree aside. Else it goes on from what the members hold, as StartWriting does by force.
func (s *Store) GiveUpUnsettled() error {
	if err := s.fastWithinReach(); err != nil {
		return err
	}
	s.core.Members.Log.Warn("going on without what only the absent or damaged fast disks held", "since", s.Status().Rest.Since.Format(time.DateTime))
	if core.Get(s.core, func(state *core.State) bool { return state.Journal.Started() }) {
		return s.membership.Wake(true)
	}
	return s.StartWriting(true)
}

// fastWithinReach names a fast member that is not gone at all.
func (s *Store) fastWithinReach() error {
	for _, m := range s.Status().Disks {
		if !m.Fast || m.Leaving || m.State != Absent {
			continue
		}
		switch found := s.Inspect(m.Path); {
		case (found.State == Newer || found.State == Returned) && !s.fastUnread:
			return fmt.Errorf("the fast disk %q is there, with its changes; unmount the pool if it is mounted, and mount it again", m.Path)
		case errors.Is(found.Err, fs.ErrPermission):
			return fmt.Errorf("the fast disk %q is there, but may not be read: %w", m.Path, found.Err)
		}
	}
	return nil
}

// ForgoOlder says whether the hard disks give up the shards of their older trees while some data is on the fast members alone.
// That makes room for it, and until it has moved leaves no version of its files on the hard disks.
func (s *Store) ForgoOlder(on bool) { s.core.Do(func(state *core.State) { state.Gate.Forgo = on }) }

// led runs a change. If that finds the fast members of a resting pool unable to commit, it has the hard disks take over, and runs it again.
func (s *Store) led(change func() error) error {
	if err := change(); !quorum.Unled(err) {
		return err
	}
	switch err := s.membership.Wake(false); {
	case errors.Is(err, ErrReadOnly):
		return err
	case err != nil:
		return fmt.Errorf("%w: %w", ErrReadOnly, err)
	}
	return change()
}

// rest completes a status.
func (s *Store) rest(state *core.State, st *Status) {
	roster, spell := state.Journal.Roster(), state.Gate.Spell
	if len(st.Layout.Fast) == 0 {
		return
	}
	r := Rest{Leaders: len(roster.Leaders()), Resting: !state.Journal.Settled(), Unsettled: state.Ledger.UnsettledBytes(), Stranded: state.Quorum.Stranded()}
	for _, g := range st.Layout.Unsettled {
		r.Stripes += g.Stripes
	}
	if state.Journal.Started() && r.Leaders > 0 {
		r.Restless = state.Gate.Restless()
	}
	r.Salvages = r.Stranded != nil && state.Quorum.Salvages()
	r.Ahead, r.Unled = r.Stranded != nil && !replay.AtHead(state) && !state.Journal.Started(), quorum.Unled(st.ReadOnly)
	if r.Unled && st.Layout.AwaitsFast() {
		r.Unled, r.Stranded = false, fmt.Errorf("%w: %w", ErrReadOnly, state.Quorum.AwaitsFast())
	}
	if r.Stranded != nil && st.ReadOnly != nil && !state.Gate.Suspended {
		st.ReadOnly = r.Stranded
	}
	if r.Resting {
		r.Since, r.Settling, r.Changed, r.Used = time.Unix(state.Journal.Rest().Since, 0), spell.Roused, spell.Changed, s.usedSince(state)
	}
	r.Full = errors.Is(r.Settling, space.ErrFastFull) && (r.Restless == nil || errors.Is(r.Restless, space.ErrFastFull))
	if r.Resting && !state.Journal.Started() && r.Stranded == nil {
		r.Changed = r.Since
	}
	if !r.Changed.IsZero() {
		// A tail is counted both as data and in its commits, and so is the stripe that it becomes.
		commits := state.Journal.Bytes()
		if !spell.Began.IsZero() {
			commits = min(commits, spell.Commits+int64(state.Index.Pending()))
		}
		r.Unsettled = max(r.Unsettled+s.writer.Buffered(), commits)
	}
	st.Rest = r
}

// usedSince returns the time since which more than half of the hard disks have been used, or zero if that was not during this rest.
func (s *Store) usedSince(state *core.State) time.Time {
	var times []time.Time
	for _, c := range state.Quorum.Slow(s.core.Members.Attached()) {
		times = append(times, c.LastUsed())
	}
	slices.SortFunc(times, time.Time.Compare)
	if len(times) == 0 || s.core.Members.Run.Serial() || !times[(len(times)-1)/2].After(state.Gate.Spell.Began) {
		return time.Time{}
	}
	return times[(len(times)-1)/2]
}
