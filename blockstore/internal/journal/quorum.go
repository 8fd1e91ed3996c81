package journal

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/member"
)

func (j *Journal) votes() history.Votes {
	return history.Votes{Voters: j.next.Roster.Voters(), Prior: j.next.Prior}
}

// Missing lists the paths of the voters that are not among present, each with the reason if it is attached.
func (j *Journal) Missing(present []format.MemberID) string {
	var names []string
	for _, m := range j.next.Roster.Members {
		c := j.members.Get(m.ID)
		switch {
		case m.Leaving || slices.Contains(present, m.ID):
		case c.Live() && j.copies.doubt(c) != nil:
			names = append(names, fmt.Sprintf("%q (%v)", m.Path, j.copies.doubt(c)))
		case c.Live() && c.Fault() != nil:
			names = append(names, fmt.Sprintf("%q (%v)", m.Path, c.Fault()))
		default:
			names = append(names, fmt.Sprintf("%q", m.Path))
		}
	}
	return strings.Join(names, ", ")
}

// Absent lists the paths of the voters that are not there to say what they hold.
func (j *Journal) Absent() string { return j.Missing(j.undoubted(false)) }

// Witnesses returns the attached members that have a say in a start. One whose newest commits could not
// be read has none. Nor has one that has lost them, unless no voter is absent that might still hold them.
func (j *Journal) Witnesses() []format.MemberID {
	voters := j.next.Roster.Voters()
	return j.undoubted(j.members.CountLive(voters) == len(voters))
}

func (j *Journal) undoubted(orLost bool) []format.MemberID {
	return member.IDs(slices.DeleteFunc(j.members.Attached(), func(c *member.Conn) bool {
		doubt := j.copies.doubt(c)
		return doubt != nil && (!orLost || !member.Unsound(doubt))
	}))
}

// QuorumLost says why commits cannot be acknowledged now, or returns nil.
func (j *Journal) QuorumLost() error { return j.QuorumAmong(member.IDs(j.members.Writers())) }

// QuorumAmong says why a commit that writers took cannot be acknowledged. Half of
// the members are enough, as the other half cannot start without one of them.
func (j *Journal) QuorumAmong(writers []format.MemberID) error {
	if !j.Started() {
		return j.notStarted()
	}
	votes, k := j.votes(), j.next.Roster.Code.K
	j.forced = j.forced && !votes.Majority(writers)
	have, need := history.Among(votes.Voters, writers), k
	if !j.forced {
		need = max(k, (len(votes.Voters)+1)/2)
	}
	if have < need || !j.forced && !votes.Half(writers) {
		return fmt.Errorf("%w: %d of %d disks take writes, and it needs %d; missing: %s",
			errs.ErrReadOnly, have, len(votes.Voters), max(need, have+1), j.Missing(writers))
	}
	return nil
}

// Forced reports whether the pool writes with less than a majority because it was told to.
func (j *Journal) Forced() bool { return j.forced }

func (j *Journal) notStarted() error {
	if j.barred != nil {
		return j.barred
	}
	if _, err := j.MayStart(false); errors.Is(err, errs.ErrReadOnly) {
		return err
	} else if err != nil {
		return fmt.Errorf("%w: %w", errs.ErrReadOnly, err)
	}
	return errs.ErrReadOnly
}

// Bar keeps the store from starting, for a reason that is an ErrReadOnly; nil lifts that.
func (j *Journal) Bar(why error) { j.barred = why }

// Barred returns what Bar was given.
func (j *Journal) Barred() error { return j.barred }

// A Mandate is the ground on which a start goes ahead.
type Mandate struct {
	Vouched bool // this host's receipt shows that no other start has come between
	Force   bool
	// Blind is set if only Force allows it, so that nothing shows the unread commits to be worthless.
	Blind bool
}

// MayStart applies the rule for a read-write start to the attached members.
func (j *Journal) MayStart(force bool) (Mandate, error) {
	witnesses := j.Witnesses()
	m := Mandate{Vouched: j.copies.vouches(j.current, witnesses), Force: force}
	m.Blind = j.NeedsForce(m, witnesses) || force && j.checkStart(m, witnesses, witnesses) != nil
	return m, j.checkStart(m, member.IDs(j.members.Attached()), witnesses)
}

// StillMayStart applies the rule again, to the members that have taken the new epoch's marker.
func (j *Journal) StillMayStart(m Mandate) error {
	writers := member.IDs(j.members.Writers())
	return j.checkStart(m, writers, writers)
}

// NeedsForce reports whether a start by these members alone might fork the pool.
func (j *Journal) NeedsForce(m Mandate, voting []format.MemberID) bool {
	votes := j.votes()
	return !votes.Majority(voting) && (!m.Vouched || !votes.Half(voting))
}

func (j *Journal) checkStart(m Mandate, present, voting []format.MemberID) error {
	code, voters := j.next.Roster.Code, j.next.Roster.Voters()
	have := history.Among(voters, present)
	// A member whose shards have all been rebuilt elsewhere is not missed.
	needed := slices.DeleteFunc(slices.Clone(voters), func(id format.MemberID) bool { return !j.Holds(id) })
	switch missed := len(needed) - history.Among(needed, present); {
	case have < code.K || missed > code.Tolerance() && !m.Force:
		return fmt.Errorf("%w: %d of %d are there, and %s survives the loss of %d; missing: %s",
			errs.ErrTooFew, have, len(voters), code, code.Tolerance(), j.Missing(present))
	case !m.Force && j.NeedsForce(m, voting):
		return fmt.Errorf("%w: %d of %d disks are no majority, so the others may be in use elsewhere; missing: %s; "+
			"bring one back, or if they are gone for good, replace them and run crfs repair, or mount with --force",
			errs.ErrReadOnly, history.Among(voters, voting), len(voters), j.Missing(voting))
	}
	return nil
}

// Turnout says how much the attached members can be trusted to know.
func (j *Journal) Turnout() history.Turnout {
	witnesses := j.Witnesses()
	switch voters := j.next.Roster.Voters(); {
	case history.Among(voters, j.undoubted(false)) == len(voters):
		return history.Everyone
	case !j.NeedsForce(Mandate{Vouched: j.copies.vouches(j.current, witnesses)}, witnesses):
		return history.Quorum
	}
	return history.Minority
}

// LeftOut reports that this host has, or may have, acknowledged commits that none of the attached members took.
func (j *Journal) LeftOut() bool {
	r := &j.copies.receipts
	return j.Turnout() == history.Minority && (r.unread || history.LeftOut(r.last(), j.current, j.Witnesses()))
}
