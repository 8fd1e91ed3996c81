package quorum

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/member"
)

// Slow returns those of conns that are not fast members.
func (q *Judge) Slow(conns []*member.Conn) []*member.Conn {
	return slices.DeleteFunc(conns, func(c *member.Conn) bool { return q.Journal.Roster().IsFast(c.ID()) })
}

// Leaders returns the fast members that take writes and are not leaving.
func (q *Judge) Leaders() []*member.Conn {
	leaders := q.Journal.Roster().Leaders()
	return slices.DeleteFunc(q.Members.Writers(), func(c *member.Conn) bool { return !slices.Contains(leaders, c.ID()) })
}

// Bearers returns those of the Keepers whose copies of the journal count.
func (q *Judge) Bearers() []*member.Conn {
	if q.Journal.Resting() {
		return q.Keepers()
	}
	return q.Slow(q.Keepers())
}

// Sleeps reports a member that holds the pool as it was when that came to rest.
func (q *Judge) Sleeps(id format.MemberID) bool {
	return !q.Journal.Settled() && !q.Journal.Roster().IsFast(id)
}

// Acknowledges says why the last commit does not count, if these members took it.
func (q *Judge) Acknowledges(took []format.MemberID) error {
	if q.Journal.Resting() {
		return q.unled(took)
	}
	return q.Among(took)
}

// unled says why the fast members cannot take the commits of a pool that rests. A handover that a start
// has found is not known to have reached the voters, so they cannot go on from that either; nor with an index that is ahead of their journal.
func (q *Judge) unled(writers []format.MemberID) error {
	if !q.Journal.Resting() || q.Journal.Rest().Phase == format.Resting && !q.Ahead && q.Journal.Votes().HalfLead(writers) {
		return nil
	}
	return unledError(fmt.Sprintf("%v: the hard disks must catch up, as too few fast disks take writes: %s", errs.ErrReadOnly, q.missing(format.Member.Leads, writers)))
}

// An unledError is an ErrReadOnly and an ErrUnled.
type unledError string

func (e unledError) Error() string { return string(e) }
func (unledError) Unwrap() []error { return []error{errs.ErrReadOnly, errs.ErrUnled} }

// heardLeaders returns the leaders that have a say in a start: none, unless one is in no doubt and holds what is known to have been acknowledged.
// No other member has their commits, so one that has lost them, or was set back, must not pass for all there is.
func (q *Judge) heardLeaders() []format.MemberID {
	leaders := q.Journal.Votes().Leaders
	heard := slices.DeleteFunc(q.undoubted(false), func(id format.MemberID) bool { return !slices.Contains(leaders, id) })
	if !slices.ContainsFunc(heard, q.current) {
		return nil
	}
	return heard
}

// withLeaders puts the heard leaders in the place of all fast members, unless the pool is awake. They need not take writes, as the voters' markers alone fence a start.
func (q *Judge) withLeaders(ids []format.MemberID) []format.MemberID {
	if q.Journal.Rest().Phase == format.Awake {
		return ids
	}
	return append(slices.DeleteFunc(slices.Clone(ids), q.Journal.Roster().IsFast), q.heardLeaders()...)
}

// Stranded says why only force can start a pool that was resting, if that is for want of its fast members; or returns nil.
func (q *Judge) Stranded() error {
	if q.Journal.Started() || q.Journal.Settled() {
		return nil
	}
	votes, heard := q.Journal.Votes(), q.heardLeaders()
	enough := votes.MostLead(heard) || votes.HalfLead(heard) && q.vouched(q.witnesses())
	if enough && (q.Barred == nil || !votes.Half(q.attached())) {
		return nil
	}
	if enough || q.Salvages() {
		return fmt.Errorf("%w: it was resting, and the fast disks that are here have lost its last commits; "+
			"go on with all that they and this host still have with crfs settle --force", errs.ErrReadOnly)
	}
	missing := q.missing(format.Member.Leads, heard)
	if history.Among(votes.Leaders, heard) > 0 {
		return fmt.Errorf("%w: it was resting, and its last changes may be only on %s; bring that back, or go on with what the other has with crfs settle --force",
			errs.ErrReadOnly, missing)
	}
	return fmt.Errorf("%w: changes since %s are missing, as they were only on %s; bring that back and mount again, or go on without them with crfs settle --force",
		errs.ErrReadOnly, time.Unix(q.Journal.Rest().Since, 0).Format("2006-01-02 15:04:05 MST"), missing)
}

// Salvages reports that a forced start goes on with the host's index, which is ahead of the journal. It does if the voters show that
// the pool has not woken since, so that they have deleted nothing, and a leader of that rest is there for its stripes.
func (q *Judge) Salvages() bool {
	votes, attached := q.Journal.Votes(), q.attached()
	there := func(id format.MemberID) bool { return slices.Contains(attached, id) && q.current(id) }
	return q.Ahead && votes.Majority(q.undoubted(false)) && slices.ContainsFunc(votes.Leaders, there)
}

// NeedsReceipt reports whether a commit that these members took counts only once the host has noted who they are.
func (q *Judge) NeedsReceipt(took []format.MemberID) bool {
	if q.Journal.Resting() {
		return !q.Journal.Votes().MostLead(took)
	}
	return !q.Journal.Votes().Majority(took)
}

// Unled reports whether an error only says that the voters must take the commits again.
func Unled(err error) bool { return errors.Is(err, errs.ErrUnled) }

// AwaitsFast says what the owner can do about stripes that are only on a fast member that has gone.
func (q *Judge) AwaitsFast() error {
	return fmt.Errorf("some of its newest data is only on %s; bring that back, or go on without that data with crfs settle --force",
		q.missing(func(m format.Member) bool { return m.Fast }, q.attached()))
}
