package blockstore

import (
	"cmp"
	"errors"
	"fmt"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/survey"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/placement"
)

// A State says what a directory is to the pool.
type State string

// The states of members, and then of other directories, which are never written to.
const (
	Online  State = "online"
	Faulted State = "faulted" // read from, but a write has failed; see Rejoin
	Absent        = State(survey.Absent)

	Returned  = State(survey.Returned) // a member that Rejoin would take back
	Blank     = State(survey.Blank)    // Add would take it
	Occupied  = State(survey.Occupied) // holds something else
	Foreign   = State(survey.Foreign)  // another pool's
	Removed   = State(survey.Removed)
	Duplicate = State(survey.Duplicate)
	Forked    = State(survey.Forked)
	Newer     = State(survey.Newer) // holds commits that the running pool lacks; the next mount takes them up
)

type (
	// Health is a member's ReadErrors, WriteErrors and ChecksumErrors in its life, and its average Latency.
	Health = member.Health
	// A Group counts the Stripes that have one Code and lie on the same members, Sound
	// or Damaged, and the ShardBytes that they take on each.
	Group = format.Group
	// An OccupiedError is the Err of an Occupied directory. Name is one of the files in it.
	OccupiedError = survey.OccupiedError
)

// A Disk describes a member, or another directory.
type Disk struct {
	Member MemberID // 0 unless it is one
	ID     string   // from its label, if it has one
	Path   string   // where it is, or was last seen
	State  State
	Detail string // why it is in that state
	Err    error  // the error that Detail tells of, if it tells of one
	// Replaces is the member whose place it took. For a blank directory it is the absent member
	// that lay at this path on this mount point, if any: only then may it be adopted unasked.
	Replaces  MemberID
	Leaving   bool
	Fast      bool
	Enclosure string // as the owner has named it
	Held      int64  // bytes of shards that the records place on it
	Spare     int64  // bytes that it can still take, less its reserve and others' shares of its filesystem
	disk.Info
	Health
}

// Status is the state of a pool at one instant.
type Status struct {
	Pool     PoolID
	Format   int         // of the newest commit; below the constant Format until the first start
	Code     coding.Spec // of new stripes, or of the widest of them
	ReadOnly error       // why it takes no writes, or nil
	Disks    []Disk      // the members, by id
	Groups   []Group

	Margin     int   // how many more members may fail; negative if data is unreadable
	Stripes    int64 // sealed ones
	Degraded   int64 // that lack a sound shard on an attached member
	Unreadable int64 // that have fewer than k

	Used, Free                int64 // as from Space
	MemberRead, MemberWritten int64 // bytes since Open

	Rule placement.Rule

	Cipher       string // empty unless the pool is encrypted
	Compress     bool   // new data is compressed
	Data, Stored int64  // the live bytes in all records, and the room that they take

	Waste int64 // the room for data that compaction can win back
	// Unplaced is the data in memory that no disk has room for. No commit is made until it has.
	Unplaced int64
	Layout   *placement.Pool
	Rest     Rest

	DomainMargin int // how many whole hosts or enclosures may fail; 0 if the pool knows of none

	namesMargin int // of the checkpoint
}

// MarginOf is Margin for the files of a tolerance.
func (st *Status) MarginOf(t placement.Tolerance) int {
	return min(st.Layout.MarginOf(t), st.namesMargin)
}

// Status touches no disk, and takes time by the number of groups, not of stripes.
func (s *Store) Status() Status { return core.Get(s.core, s.status) }

func (s *Store) status(state *core.State) Status {
	roster, layout, members := state.Journal.Roster(), state.Gate.Layout(), s.core.Members
	census, usage := layout.Census(), state.Ledger.Usage()
	st := Status{
		Pool: s.core.Pool, Format: state.Journal.Current().Version, Code: roster.Code, Rule: roster.Rule, ReadOnly: state.Gate.Refusal(), Groups: layout.Groups, Layout: layout,
		Margin: census.Margin, Stripes: census.Stripes, Degraded: census.Degraded, Unreadable: census.Unreadable,
		MemberRead: members.Traffic.Read.Load(), MemberWritten: members.Traffic.Written.Load(),
		Compress: s.writer.Compresses(), Data: usage.Live, Stored: usage.Stored(), Waste: usage.Wasted(1),
	}
	st.Used, st.Free = s.space(state)
	if errors.Is(state.Gate.CommitErr, ErrNoSpace) {
		st.Unplaced = s.writer.Buffered()
	}
	if members.Key != nil {
		st.Cipher = state.Journal.Keys().Cipher.String()
	}
	for _, m := range seenFromHere(state) {
		st.Disks = append(st.Disks, s.describeMember(state, m, layout, census))
	}
	// With no copy left the index still has it all, and the next checkpoint is due.
	st.namesMargin = format.MaxMembers
	if checkpoint := state.Journal.Checkpoint(); checkpoint.HasFile() && state.Journal.Settled() {
		st.namesMargin = max(0, s.core.Copies.Holders(checkpoint, state.Quorum.Slow(members.Attached()))-1)
	}
	st.Margin = min(st.Margin, st.namesMargin)
	st.DomainMargin = s.domainMargin(state, &st)
	s.rest(state, &st)
	return st
}

// seenFromHere gives the members that a former host has the places that a start will give them.
// Else a path that names one of them now would name a disk of this host by the time that a command acts on it.
func seenFromHere(state *core.State) []format.Member {
	roster := state.Journal.Roster()
	if state.Journal.Started() {
		return roster.Members
	}
	seen := roster.Clone()
	seen.Found(state.Quorum.Places())
	for i, m := range seen.Members {
		if !m.LeftBehind {
			seen.Members[i] = roster.Members[i]
		}
	}
	return seen.Members
}

func tokenText(token uint64) string { return fmt.Sprintf("%016x", token) }

func (s *Store) describeMember(state *core.State, m format.Member, layout *placement.Pool, census placement.Census) Disk {
	c, placed := s.core.Members.Get(m.ID), layout.Member(m.ID)
	d := Disk{
		Member: m.ID, ID: tokenText(m.Token), Path: m.Path, State: Absent, Replaces: m.Replaces,
		Leaving: m.Leaving, Fast: m.Fast, Enclosure: m.Enclosure, Held: placed.Held, Spare: placed.Spare, Health: s.core.Members.Health(m.ID).Load(),
	}
	d.Mount, d.Root = m.Mount, m.Root
	if placed.Readable {
		d.Path, d.State, d.Info = c.Path, Faulted, c.Info()
		d.Err = cmp.Or(state.Quorum.OlderTree(c), state.Quorum.BehindHost())
	}
	if placed.Writable {
		d.State, d.Err = Online, cmp.Or(d.Err, state.Quorum.Kept(c, census))
	} else if c != nil && d.Err == nil && !errors.Is(c.Fault(), ErrOlderTree) {
		d.Err = c.Fault()
	}
	if d.Err != nil {
		d.Detail = d.Err.Error()
	} else if placed.Readable && c.Slow() {
		d.Detail = fmt.Sprintf("no answer for %.0f s", c.Silence().Seconds())
	}
	return d
}

// describe says what a look into a directory found.
func describe(r *survey.Result) Disk {
	d := Disk{Path: r.Path, State: State(r.State), Fast: r.Fast(), Info: r.Info()}
	if r.Err != nil {
		d.Err, d.Detail = r.Err, r.Err.Error()
	}
	if r.ID() != 0 && d.State != Blank {
		d.ID = tokenText(r.Label.Token)
	}
	if d.State == Returned {
		d.Member = r.ID()
	}
	return d
}

// describeAll lists the directories of a pool that did not open.
func describeAll(found []*survey.Result) (disks []Disk) {
	for _, r := range found {
		d := describe(r)
		if d.State == Returned {
			d.State = Online
		}
		disks = append(disks, d)
	}
	return disks
}
