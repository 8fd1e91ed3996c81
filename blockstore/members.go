package blockstore

import (
	"context"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/survey"
	"crfs/coding"
	"crfs/internal/placement"
)

// StartWriting opens a new epoch, unless the pool already takes writes. The first
// start upgrades a pool of an older format, without rewriting its data.
//
// It fails with ErrTooFew if more members are absent than some stripe tolerates. It
// fails with ErrReadOnly if the present ones are behind what this host has seen,
// or are no majority; half will do where this host started the last epoch. force
// overrides all that while as many members are left as an unreadable stripe needs; only in this way can a pool fork.
// Going back behind the index changes the tree, so the first call that forces
// must come before anything is read.
func (s *Store) StartWriting(force bool) error { return s.membership.Start(force) }

// Probe looks whether the attached members are still there, and at their free
// space. It wakes no disk, and does not wait for one that hangs.
func (s *Store) Probe() { s.core.Members.Probe() }

// Inspect says what is at path, writing nothing. It reads the disk unless a
// member is attached there, and may take as long as the timeout.
func (s *Store) Inspect(path string) Disk {
	if c := s.core.Members.At(path); c != nil {
		return core.Get(s.core, func(state *core.State) Disk {
			if m := state.Journal.Roster().Member(c.ID()); m != nil {
				layout := state.Gate.Layout()
				return s.describeMember(state, *m, layout, layout.Census())
			}
			return Disk{Path: path, State: Removed}
		})
	}
	r, awaited := s.membership.Look(path), s.membership.Awaited(path)
	if above := survey.NewDiskAbove(s.core.Members.Dialer, r, awaited.Place, s.core.Members.Attached()); above != nil {
		r = above
	}
	defer s.core.Members.Release(r.Conn)
	d := describe(r)
	d.Path = path
	if d.State == Blank && awaited.ID != 0 {
		if why := survey.NotAReplacement(awaited.Place, r.Info(), s.core.Members.Attached()); why == nil {
			d.Replaces = awaited.ID
		} else if len(d.Mount) <= len(awaited.Mount) { // a deeper mount is a new disk, for the owner to name
			d.Err, d.Detail = why, why.Error()
		}
	}
	return d
}

// Rejoin takes back the member at path, one that has returned or one that is faulted. It gets the
// commits that it missed; its shards are left to Reconcile and Mend. A member that was replaced
// stays after all if its replacement is absent now, and that one leaves instead. It fails with ErrOlderTree,
// and the member is only read, while no attached member has the newer tree.
func (s *Store) Rejoin(path string) error { return s.membership.Rejoin(path) }

// Add labels the blank directory at path as a new member. If it replaces
// another, present or not, that one is retired in the same commit, and Mend
// prefers the new one for its shards.
func (s *Store) Add(path string, replaces MemberID) (MemberID, error) {
	return s.membership.Add(path, replaces)
}

// Retire starts a member's leaving: it loses its vote and gets no new shards. Once Mend has moved
// its shards away, Remove ends it. If it was replacing a member that is still online, that one stays instead.
func (s *Store) Retire(id MemberID) error { return s.membership.Retire(id) }

// AwaitDrafts waits for the moves that had sent shards to a member before it was retired. Only then does the status say all that it holds.
func (s *Store) AwaitDrafts(ctx context.Context) error { return s.membership.AwaitDrafts(ctx) }

// Remove forgets a retired member that holds no shard, and empties its directory if that is there.
func (s *Store) Remove(id MemberID) error { return s.membership.Remove(id) }

// SetCode gives all new stripes one code. Older stripes keep theirs until they are compacted.
func (s *Store) SetCode(code coding.Spec) error {
	return s.SetRule(placement.Rule{Code: code, SurviveDomain: s.Status().Rule.SurviveDomain})
}

// SetRule is SetCode for any rule. The first that is to survive a domain turns on a feature, as SetEnclosure does.
func (s *Store) SetRule(rule placement.Rule) error {
	if rule.SurviveDomain {
		if err := s.allow(format.Domains, &s.domains); err != nil {
			return err
		}
	}
	return s.membership.SetRule(rule)
}
