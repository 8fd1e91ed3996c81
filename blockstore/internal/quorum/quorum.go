// Package quorum judges whether the members that are there may start writing, go on, or be given the
// pool's tree in place of their own. It has no lock and does no I/O.
package quorum

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/receipt"
	"crfs/blockstore/internal/replica"
)

// A Judge sees the pool through these parts, and changes none of them.
type Judge struct {
	Members *member.Set
	Journal *journal.Journal
	Ledger  *ledger.Ledger
	Copies  *replica.Copies
	Receipt *receipt.File

	// Forced allows writing with less than half of the members, until they are a majority again.
	Forced bool
	// Barred, an ErrReadOnly, keeps the store from starting.
	Barred error
	Ahead  bool // the index has a newer tree than the journal, and is why
	// Held, an ErrReadOnly, is why a member refused the last start.
	Held error
}

// Keepers returns the members that get commits: those that take writes and have a vote. One
// that is leaving is often doing so because it is slow, and no fsync should wait for it. Fast members get them too, and while the pool rests only those.
func (q *Judge) Keepers() []*member.Conn {
	if q.Journal.Resting() {
		return q.Leaders()
	}
	votes, leaders := q.Journal.Votes(), q.Journal.Roster().Leaders()
	return slices.DeleteFunc(q.Members.Writers(), func(c *member.Conn) bool {
		return !slices.Contains(votes.Voters, c.ID()) && !slices.Contains(votes.Prior, c.ID()) && !slices.Contains(leaders, c.ID())
	})
}

// Missing lists the paths of the members that have a say and are not among present, each with the reason if it is attached.
func (q *Judge) Missing(present []format.MemberID) string {
	return q.missing(func(m format.Member) bool { return m.Votes() || m.Leads() && !q.Journal.Settled() }, present)
}

func (q *Judge) missing(among func(format.Member) bool, present []format.MemberID) string {
	var names []string
	for _, m := range q.Journal.Roster().Members {
		c := q.Members.Get(m.ID)
		switch {
		case !among(m) || slices.Contains(present, m.ID):
		case c.Live() && q.Copies.Doubt(c) != nil:
			names = append(names, fmt.Sprintf("%q (%v)", m.Path, q.Copies.Doubt(c)))
		case c.Live() && c.Fault() != nil:
			names = append(names, fmt.Sprintf("%q (%v)", m.Path, c.Fault()))
		default:
			names = append(names, fmt.Sprintf("%q", m.Path))
		}
	}
	return strings.Join(names, ", ")
}

// Absent lists the paths of the voters that are not there to say what they hold.
func (q *Judge) Absent() string { return q.Missing(q.undoubted(false)) }

func (q *Judge) attached() []format.MemberID { return member.IDs(q.Members.Attached()) }

func (q *Judge) allOf(present []format.MemberID) bool {
	votes := q.Journal.Votes()
	all := slices.Concat(votes.Voters, votes.Leaders)
	return history.Among(all, q.withLeaders(present)) == len(all)
}

// witnesses returns the attached members that have a say in a start. One whose newest commits could not
// be read has none. Nor has one that has lost them, unless no voter is absent that might still hold them.
func (q *Judge) witnesses() []format.MemberID {
	return q.withLeaders(q.undoubted(q.allOf(q.attached())))
}

func (q *Judge) undoubted(orLost bool) []format.MemberID {
	return member.IDs(slices.DeleteFunc(q.Members.Attached(), func(c *member.Conn) bool {
		doubt := q.Copies.Doubt(c)
		return doubt != nil && (!orLost || !member.Unsound(doubt))
	}))
}

// Lost says why the pool cannot commit now, or returns nil.
func (q *Judge) Lost() error {
	writers := member.IDs(q.Members.Writers())
	if err := q.Among(writers); err != nil {
		return err
	}
	if err := q.tooFewToRead(q.attached(), true); err != nil {
		return fmt.Errorf("%w: %w", errs.ErrReadOnly, err)
	}
	return q.unled(writers)
}

// Among says why a commit that writers took cannot be acknowledged. Half of
// the members are enough, as the other half cannot start without one of them.
func (q *Judge) Among(writers []format.MemberID) error {
	if !q.Journal.Started() {
		return q.notStarted()
	}
	votes := q.Journal.Votes()
	q.Forced = q.Forced && !votes.Majority(writers)
	have := history.Among(votes.Voters, writers)
	if have > 0 && (q.Forced || votes.Half(writers)) {
		return nil
	}
	return fmt.Errorf("%w: %d of %d disks take writes, and it needs %d; missing: %s",
		errs.ErrReadOnly, have, len(votes.Voters), max((len(votes.Voters)+1)/2, have+1), q.Missing(writers))
}

func (q *Judge) notStarted() error {
	if err := cmp.Or(q.Stranded(), q.Barred, q.Held); err != nil {
		return err
	}
	switch _, err := q.MayStart(false); {
	case err == nil:
		return errs.ErrReadOnly
	case errors.Is(err, errs.ErrReadOnly):
		return err
	default:
		return fmt.Errorf("%w: %w", errs.ErrReadOnly, err)
	}
}

// A Mandate is the ground on which a start goes ahead.
type Mandate struct {
	Vouched bool // this host's receipt shows that no other start has come between
	Force   bool
	// OnlyForced is set if nothing but Force allows it, so that nothing shows the unread commits to be worthless.
	OnlyForced bool
}

// MayStart applies the rule for a read-write start to the attached members.
func (q *Judge) MayStart(force bool) (Mandate, error) {
	witnesses := q.witnesses()
	m := Mandate{Vouched: q.vouched(witnesses), Force: force}
	m.OnlyForced = q.NeedsForce(m, witnesses) || force && q.tooFewToRead(witnesses, true) != nil
	if err := q.checkStart(m, q.attached(), witnesses); err != nil {
		return m, err
	}
	for _, c := range q.Members.Attached() {
		if err := q.OlderTree(c); err != nil {
			return m, fmt.Errorf("%w: %q: %w", errs.ErrReadOnly, c.Path, err)
		}
	}
	return m, nil
}

func (q *Judge) vouched(witnesses []format.MemberID) bool {
	return q.Receipt.Vouches(q.Journal.Current(), q.Copies.Markers(witnesses))
}

// NeedsForce reports whether a start by these members alone might fork the pool.
func (q *Judge) NeedsForce(m Mandate, voting []format.MemberID) bool {
	votes := q.Journal.Votes()
	sure, half := votes.Majority(voting) && votes.MostLead(voting), votes.Half(voting) && votes.HalfLead(voting)
	return !sure && (!m.Vouched || !half)
}

// ForcedStart reports whether a start that these members have taken the marker of might fork the pool.
func (q *Judge) ForcedStart(m Mandate, writers []format.MemberID) bool {
	return q.NeedsForce(m, q.withLeaders(writers))
}

// StillMayStart applies the rule again, to the members that have taken the new epoch's marker.
// The shards of one that only fails to write still count, but not those of one that is in doubt.
func (q *Judge) StillMayStart(m Mandate, writers []format.MemberID) error {
	if voters := q.Journal.Roster().Voters(); history.Among(voters, writers) == 0 {
		return fmt.Errorf("%w: none of %d takes writes: %s", errs.ErrTooFew, len(voters), q.Missing(writers))
	}
	return q.checkStart(m, q.undoubted(true), q.withLeaders(writers))
}

func (q *Judge) checkStart(m Mandate, present, voting []format.MemberID) error {
	voters := q.Journal.Roster().Voters()
	if err := q.tooFewToRead(present, m.Force); err != nil {
		return err
	}
	if !m.Force && q.NeedsForce(m, voting) {
		if err := q.Stranded(); err != nil {
			return err
		}
		return fmt.Errorf("%w: %d of %d disks are no majority, so the others may be in use elsewhere; missing: %s; "+
			"bring one back, or if they are gone for good, replace them and run crfs repair, or mount with --force",
			errs.ErrReadOnly, history.Among(voters, voting), len(voters), q.Missing(voting))
	}
	return nil
}

// Turnout says how much the attached members can be trusted to know.
func (q *Judge) Turnout() history.Turnout {
	switch m, _ := q.MayStart(false); { // the mandate is good whatever else speaks against a start
	case q.allOf(q.undoubted(false)):
		return history.Everyone
	case m.OnlyForced:
		return history.Minority
	}
	return history.Quorum
}

// LeftOut reports that this host has, or may have, acknowledged commits that none of the attached members took.
func (q *Judge) LeftOut() bool {
	if !q.Journal.Settled() && q.Receipt.Lacks(q.Journal.Current()) {
		return true
	}
	return q.Turnout() == history.Minority && q.Receipt.LeftOut(q.Journal.Current(), q.witnesses())
}

// Places returns where the attached members are.
func (q *Judge) Places() map[format.MemberID]format.Place {
	places := map[format.MemberID]format.Place{}
	for _, c := range q.Members.Attached() {
		places[c.ID()] = c.Place()
	}
	return places
}

// KeepsReceipt reports whether half of the members could start on this host. Before a start it is taken that they will.
func (q *Judge) KeepsReceipt() bool {
	return !q.Journal.Started() || q.Receipt.Lasts(q.Journal.Epoch())
}
