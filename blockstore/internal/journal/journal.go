// Package journal keeps the pool's history. A Journal is its state in memory, and decides
// when a commit counts. Copies are its files, and the checkpoint's, on the members.
package journal

import (
	"errors"
	"math"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// A Journal is guarded by the index lock. Its current segment changes only
// under the commit lock as well, so either lock serves to read that.
type Journal struct {
	members *member.Set
	copies  *Copies

	// current holds every commit that was cut, durable or not.
	current *format.Segment
	// These never change, and need no lock.
	pool       format.PoolID
	shardPages int

	// next is what the next segment's header will say. Its epoch is 0 until this store starts writing.
	next format.Header

	durable uint64 // the last commit that needs no more saving
	// confirmed is the checkpoint of the last commit that this store had acknowledged, if any.
	confirmed  *format.Checkpoint
	forced     bool // writing with less than half of the members is allowed
	roll       bool // the next commit begins a segment
	amended    bool // a commit is due even if the index has not changed
	lastStripe uint32
	barred     error

	// Holds reports whether any record places a shard on a member.
	Holds func(format.MemberID) bool
}

// Resume returns the journal that ends in head.
func Resume(head *format.Segment, members *member.Set, copies *Copies) *Journal {
	j := &Journal{members: members, copies: copies, current: head, next: *head.Header, durable: head.Head().Seq}
	j.pool, j.shardPages = head.Pool, head.ShardPages
	j.next.Roster, j.next.Epoch, j.next.Version = head.Roster.Clone(), format.Epoch{}, format.Version
	// A second commit is cut only after the first was acknowledged.
	if j.next.Acknowledged = head.LastAcknowledged(); head.Commits() > 1 {
		j.next.Prior = nil
	}
	return j
}

// Pool returns the pool's id.
func (j *Journal) Pool() format.PoolID { return j.pool }

// ShardPages returns the size of a full shard. It never changes, and needs no lock.
func (j *Journal) ShardPages() int { return j.shardPages }

// ShardBytes is ShardPages in bytes. It also scales the journal and the reserve.
func (j *Journal) ShardBytes() int { return j.shardPages * disk.PageSize }

// Current returns the last segment.
func (j *Journal) Current() *format.Segment { return j.current }

// Head returns the last commit that was cut.
func (j *Journal) Head() format.Position { return j.current.Head() }

// Durable returns the number of the last commit that needs no more saving.
func (j *Journal) Durable() uint64 { return j.durable }

// Epoch returns the epoch that this store writes in; its number is 0 before the start.
func (j *Journal) Epoch() format.Epoch { return j.next.Epoch }

// Started reports whether this store has begun an epoch.
func (j *Journal) Started() bool { return j.next.Epoch.Number != 0 }

// Roster returns the members as the next commit will have them. Change it only with ChangeRoster.
func (j *Journal) Roster() *format.Roster { return &j.next.Roster }

// Features returns the features that the members' labels must name.
func (j *Journal) Features() []string { return j.next.Features }

// Stamp returns what a copy of the index is marked with once it holds all commits.
func (j *Journal) Stamp(acknowledged uint64) format.Stamp {
	at := format.Mark{Position: j.Head(), Nonce: j.current.Epoch.Nonce}
	floor := history.MarkOf(j.current, max(acknowledged, j.next.Acknowledged))
	return format.Stamp{Pool: j.Pool(), At: at, Acknowledged: floor, Branch: j.current.LastBranch()}
}

// Unsaved reports whether the journal itself needs a commit.
func (j *Journal) Unsaved() bool { return j.amended || j.durable < j.Head().Seq }

// Amend makes the next commit carry what has changed in the header.
func (j *Journal) Amend() { j.roll, j.amended = true, true }

// Roll makes the next commit begin a segment.
func (j *Journal) Roll() { j.roll = true }

// ChangeRoster applies change. If the voters differ, commits need half of the old ones too until one is acknowledged.
func (j *Journal) ChangeRoster(change func(*format.Roster)) {
	before := j.next.Roster.Voters()
	j.next.Roster.Change(change)
	if !slices.Equal(before, j.next.Roster.Voters()) {
		j.next.Prior = before
	}
	j.Amend()
	j.members.Notify()
}

// Bytes returns the size of the journal on each member.
func (j *Journal) Bytes() (sum int64) {
	for _, ref := range j.current.Earlier {
		sum += int64(ref.Bytes)
	}
	return sum + int64(j.current.Bytes)
}

// Checkpoint returns the checkpoint that the next commit will name.
func (j *Journal) Checkpoint() format.Checkpoint { return j.next.Checkpoint }

// SetCheckpoint has the next commit switch to c.
func (j *Journal) SetCheckpoint(c format.Checkpoint) {
	j.next.Checkpoint = c
	j.Amend()
	j.members.Notify()
}

// MoveCheckpointStripe keeps the header true to the record of a format 1 checkpoint's stripe, which is read without the index.
func (j *Journal) MoveCheckpointStripe(st *format.Stripe) {
	c := j.next.Checkpoint
	c.Stripes = slices.Clone(c.Stripes)
	for i, old := range c.Stripes {
		if old.ID == st.ID {
			c.Stripes[i] = st
		}
	}
	j.SetCheckpoint(c)
}

// Checkpoints returns each checkpoint that a start after a crash might need, and whether those are known for sure.
func (j *Journal) Checkpoints() (needed []format.Checkpoint, known bool) {
	needed = []format.Checkpoint{j.current.Checkpoint, j.next.Checkpoint}
	if j.confirmed != nil {
		needed = append(needed, *j.confirmed)
	}
	return needed, j.confirmed != nil && j.durable == j.Head().Seq
}

// Outgrown reports whether a checkpoint would shorten the journal, and that has passed so many bytes or segments.
func (j *Journal) Outgrown(bytes int64, segments int) bool {
	// The header and a commit are there right after a checkpoint too.
	return (j.Bytes() > bytes || len(j.current.Earlier) > segments) && j.Head().Seq > j.next.Checkpoint.At.Seq+1
}

// NewStripeID returns an id that this history has not used.
func (j *Journal) NewStripeID() (format.StripeID, error) {
	if j.lastStripe == math.MaxUint32 {
		return 0, errors.New("this mount has used up its stripe numbers; mount again")
	}
	j.lastStripe++
	return format.StripeID(j.next.Epoch.Number)<<32 | format.StripeID(j.lastStripe), nil
}

// A Cut is a commit on its way to the members.
type Cut struct {
	segment *format.Segment
	frames  [][]byte // those that the members lack
	fresh   bool     // it begins the segment
	to      []*member.Conn
}

// Cut chains a commit on in memory. The caller also holds the commit lock.
func (j *Journal) Cut(changes []byte) *Cut {
	old := j.current
	c := &Cut{fresh: j.roll || old.Bytes >= j.ShardBytes(), to: j.Keepers()}
	if c.fresh {
		h := j.next
		h.After, h.Roster, h.Salt = old.Head(), h.Roster.Clone(), j.members.Run.Random16()
		h.Earlier = slices.DeleteFunc(old.Refs(), func(ref format.SegmentRef) bool { return ref.Last.Seq <= h.Checkpoint.At.Seq })
		j.current = format.NewSegment(&h, j.members.Key)
	}
	j.roll, j.amended = false, false
	j.current.Append(changes)
	if c.segment, c.frames = j.current, j.current.Frames; !c.fresh {
		c.frames = c.frames[len(c.frames)-1:]
	}
	return c
}

// Keepers returns the members that get commits: those that take writes and have a vote. One
// that is leaving is often doing so because it is slow, and no fsync should wait for it.
func (j *Journal) Keepers() []*member.Conn {
	return slices.DeleteFunc(j.members.Writers(), func(c *member.Conn) bool {
		m := j.next.Roster.Member(c.ID())
		return (m == nil || m.Leaving) && !slices.Contains(j.next.Prior, c.ID())
	})
}

// Acknowledge counts the head as durable. The caller has checked that enough members took it.
func (j *Journal) Acknowledge() {
	j.durable, j.next.Acknowledged, j.confirmed = j.Head().Seq, j.Head().Seq, &j.current.Checkpoint
	// One more commit shows a later start that the change of voters was acknowledged.
	if j.next.Prior != nil && len(j.current.Prior) > 0 {
		j.next.Prior, j.amended = nil, true
	}
	j.members.Touch()
}

// OpenEpoch has later commits bear e. The caller also holds the commit lock.
func (j *Journal) OpenEpoch(e format.Epoch, forced bool) {
	if j.forced = forced; forced {
		j.next.Branches = append(slices.Clone(j.next.Branches), format.Branch{Token: j.members.Run.Random(), From: j.Head()})
	}
	j.next.Epoch, j.next.Ancestors, j.lastStripe = e, history.AncestorsAfter(j.current), 0
	j.Amend()
	j.members.Notify()
}
