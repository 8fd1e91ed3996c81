// Package journal is the pool's history in memory: its last segment, and the header that the next will have. It has no lock and does no I/O.
package journal

import (
	"errors"
	"math"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/internal/crypt"
	"crfs/internal/disk"
)

// A Journal is the history of an open pool.
type Journal struct {
	// current holds every commit that was cut, durable or not.
	current *format.Segment
	// next is what the next segment's header will say. Its epoch is 0 until this store starts writing.
	next format.Header

	durable uint64 // the last commit that needs no more saving
	// confirmed is the checkpoint of the last commit that this store had acknowledged, if any.
	confirmed  *format.Checkpoint
	roll       bool // the next commit begins a segment
	amended    bool // a commit is due even if the index has not changed
	lastStripe uint32
	lag        lag
}

// Resume returns the journal that ends in head.
func Resume(head *format.Segment) *Journal {
	j := &Journal{current: head, next: *head.Header, durable: head.Head().Seq}
	j.next.Roster, j.next.Epoch, j.next.Version = head.Roster.Clone(), format.Epoch{}, format.Version
	// A second commit is cut only after the first was acknowledged.
	j.next.Acknowledged = head.LastAcknowledged()
	if head.Commits() > 1 {
		j.next.Prior = nil
	}
	j.lag.behind = head.Rest.Phase != format.Awake
	j.lag.resting = j.lag.behind
	return j
}

// ShardBytes returns the size of a full shard, which also scales the journal and the reserve.
func (j *Journal) ShardBytes() int64 { return int64(j.next.ShardPages) * disk.PageSize }

// Current returns the last segment. It changes only by Cut.
func (j *Journal) Current() *format.Segment { return j.current }

// Head returns the last commit that was cut.
func (j *Journal) Head() format.Position { return j.current.Head() }

// Durable returns the number of the last commit that needs no more saving.
func (j *Journal) Durable() uint64 { return j.durable }

// Acknowledged returns the last commit that is known to have been, without its checksum.
func (j *Journal) Acknowledged() format.Position {
	return history.MarkOf(j.current, j.next.Acknowledged).Position
}

// Epoch returns the epoch that this store writes in; its number is 0 before the start.
func (j *Journal) Epoch() format.Epoch { return j.next.Epoch }

// Started reports whether this store has begun an epoch.
func (j *Journal) Started() bool { return j.next.Epoch.Number != 0 }

// Roster returns the members as the next commit will have them. Change it only with ChangeRoster.
func (j *Journal) Roster() *format.Roster { return &j.next.Roster }

// Features returns the features that the members' labels must name.
func (j *Journal) Features() []string { return j.next.Features }

// AddFeature has the next commit name a feature, and reports whether it is new.
func (j *Journal) AddFeature(name string) bool {
	if slices.Contains(j.next.Features, name) {
		return false
	}
	j.next.Features = slices.Sorted(slices.Values(append(slices.Clone(j.next.Features), name)))
	j.Amend()
	return true
}

// Keys returns the wrapped keys as the next commit will have them.
func (j *Journal) Keys() crypt.List { return j.next.Keys }

// SetKeys has the next commit carry another list. Being part of the header, it
// is as safe from a crash and from an absent member as any other change.
func (j *Journal) SetKeys(list crypt.List) {
	j.next.Keys = list
	j.Amend()
}

// Votes returns the members whose word counts.
func (j *Journal) Votes() history.Votes {
	votes := history.Votes{Voters: j.next.Roster.Voters(), Prior: j.next.Prior}
	if j.next.Rest.Phase != format.Awake {
		votes.Leaders = j.next.Roster.Leaders()
	}
	return votes
}

// Stamp returns what a copy of the index is marked with once it holds all commits.
func (j *Journal) Stamp(acknowledged uint64) format.Stamp {
	at := format.Mark{Position: j.Head(), Nonce: j.current.Epoch.Nonce}
	floor := history.MarkOf(j.current, max(acknowledged, j.next.Acknowledged))
	return format.Stamp{Pool: j.next.Pool, At: at, Acknowledged: floor, Branch: j.current.LastBranch()}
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
	return j.LastStripeID(), nil
}

// LastStripeID returns an id that no stripe's is above so far.
func (j *Journal) LastStripeID() format.StripeID {
	return format.StripeID(j.next.Epoch.Number)<<32 | format.StripeID(j.lastStripe)
}

// A Cut is a commit on its way to the members.
type Cut struct {
	Segment *format.Segment
	Frames  [][]byte // those that the members lack
	Fresh   bool     // it begins the segment
}

// Cut chains a commit on. If it begins a segment, that gets the salt, and the key unless the pool is not encrypted.
func (j *Journal) Cut(changes []byte, salt func() [16]byte, key *crypt.Key) *Cut {
	old := j.current
	fresh := j.roll || int64(old.Bytes) >= j.ShardBytes()
	if fresh {
		h := j.next
		h.After, h.Roster, h.Salt = old.Head(), h.Roster.Clone(), salt()
		h.Earlier = slices.DeleteFunc(old.Refs(), func(ref format.SegmentRef) bool { return ref.Last.Seq <= h.Checkpoint.At.Seq })
		j.current = format.NewSegment(&h, key)
	}
	j.roll, j.amended = false, false
	j.current.Append(changes)
	frames := j.current.Frames
	if !fresh {
		frames = frames[len(frames)-1:]
	}
	return &Cut{j.current, frames, fresh}
}

// Acknowledge counts the head as durable. The caller has checked that enough members took it.
func (j *Journal) Acknowledge() {
	j.durable, j.next.Acknowledged, j.confirmed = j.Head().Seq, j.Head().Seq, &j.current.Checkpoint
	// One more commit shows a later start that the change of voters was acknowledged.
	if j.next.Prior != nil && len(j.current.Prior) > 0 {
		j.next.Prior, j.amended = nil, true
	}
	j.endHandover()
}

// OpenEpoch has later commits bear e. A forced start gives a random token for its branch, and any other 0.
func (j *Journal) OpenEpoch(e format.Epoch, branch uint64) {
	if branch != 0 {
		j.next.Branches = append(slices.Clone(j.next.Branches), format.Branch{Token: branch, From: j.Head()})
	}
	j.next.Epoch, j.next.Ancestors, j.lastStripe = e, history.AncestorsAfter(j.current), 0
	j.Amend()
}

// Contents are what a member must hold before it takes commits.
type Contents struct {
	Features     []string
	Checkpoints  []format.Checkpoint
	Base         format.Checkpoint // the one that the head names
	Segments     []format.SegmentRef
	Head         *format.Segment // nil if it is left out
	Bytes        int64
	Acknowledged format.Position
}

// Closed returns the part of the journal that no commit changes, which can be copied without holding commits up.
func (j *Journal) Closed() Contents {
	checkpoints, _ := j.Checkpoints()
	return Contents{
		Features: j.Features(), Checkpoints: checkpoints, Base: j.current.Checkpoint,
		Segments: j.current.Earlier, Bytes: j.Bytes(), Acknowledged: j.Acknowledged(),
	}
}

// Whole returns all of the journal, which holds good until the next Cut.
func (j *Journal) Whole() Contents {
	all := j.Closed()
	all.Segments, all.Head = j.current.Refs(), j.current
	return all
}
