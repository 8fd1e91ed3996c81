// Package replica keeps the members' copies of the journal and of the checkpoint: it inspects, appends to,
// reads and prunes them, and brings a member up to date. What they should hold is for its callers to say.
package replica

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// Copies are the journal's files on the members. Methods that change the newest of them need the commit lock.
type Copies struct {
	members    *member.Set
	shardBytes int
	// incomplete is set when a part of the journal or the checkpoint has no sound copy on some member that should have one.
	incomplete atomic.Bool

	mu     sync.Mutex // guards the map, and what each copy says is guarded by it
	copies map[format.MemberID]*replica
}

// A replica is one member's copy.
type replica struct {
	conn *member.Conn

	// Guarded by Copies.mu.
	latest      format.Epoch
	doubt       error               // why it may hold commits after the head
	unread      []string            // the segments that those would be in
	unproven    *format.Position    // its last commit, if that could not be compared with the pool's
	whole       []format.SegmentRef // segments that it holds durably
	staged      []format.SegmentRef // likewise, but not under their own names yet
	checkpoints []string            // likewise
	older       older
	head        format.Position // its last commit
	newest      string          // the segment that holds that
}

// New returns the copies of a pool with no member attached.
func New(members *member.Set, shardPages int) *Copies {
	return &Copies{members: members, shardBytes: shardPages * disk.PageSize, copies: map[format.MemberID]*replica{}}
}

// Attach makes c the way to its member, which was found to hold h, or if that is nil nothing.
func (cs *Copies) Attach(c *member.Conn, h *Holding, head *format.Segment) {
	r := &replica{conn: c}
	if h != nil {
		r.latest, r.doubt, r.whole, r.checkpoints = h.Latest, h.Doubt(head), h.whole(), h.checkpoints
		if h.Head != nil {
			r.head, r.newest = h.Head.Head(), h.Head.Ref().Name()
		}
		r.older = older{head: h.older, shards: h.older != nil}
		if h.unproven != nil {
			r.unproven, r.unread = new(h.Head.Head()), []string{r.newest}
		}
		for _, gap := range h.Gaps {
			if gap.Hides(head) && !slices.Contains(r.unread, gap.Segment) {
				r.unread = append(r.unread, gap.Segment)
			}
		}
	}
	cs.locked(func() { cs.copies[c.ID()] = r })
	cs.members.Attach(c)
}

func (cs *Copies) locked(fn func()) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	fn()
}

// of returns the copy behind a connection; a closed connection's may be a blank one.
func (cs *Copies) of(c *member.Conn) *replica {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if r := cs.copies[c.ID()]; r != nil && r.conn == c {
		return r
	}
	return &replica{conn: c}
}

// Latest returns the last epoch that the member is known to bear the name of.
func (cs *Copies) Latest(c *member.Conn) (e format.Epoch) {
	r := cs.of(c)
	cs.locked(func() { e = r.latest })
	return e
}

// Markers returns the Latest of each of the members.
func (cs *Copies) Markers(ids []format.MemberID) (all []history.Witness) {
	for _, id := range ids {
		all = append(all, history.Witness{Member: id, Latest: cs.Latest(cs.members.Get(id))})
	}
	return all
}

// Head returns the last commit that a member is known to hold, whether or not it is still attached.
func (cs *Copies) Head(id format.MemberID) (at format.Position) {
	cs.locked(func() {
		if r := cs.copies[id]; r != nil {
			at = r.head
		}
	})
	return at
}

func (cs *Copies) reached(r *replica, g *format.Segment) {
	cs.locked(func() { r.head, r.newest = g.Head(), g.Ref().Name() })
}

// Doubt says why a member may hold commits after the journal's head, or returns nil.
func (cs *Copies) Doubt(c *member.Conn) (err error) {
	r := cs.of(c)
	cs.locked(func() { err = r.doubt })
	return err
}

// Incomplete reports damage that only a new checkpoint heals.
func (cs *Copies) Incomplete() bool { return cs.incomplete.Load() }

// SetIncomplete asks for a new checkpoint, or says that one was written.
func (cs *Copies) SetIncomplete(incomplete bool) { cs.incomplete.Store(incomplete) }

// Write makes a commit durable on conns, and returns those that took it. The caller holds the commit lock.
func (cs *Copies) Write(cut *journal.Cut, conns []*member.Conn) []*member.Conn {
	commit := member.Append{Name: cut.Segment.Ref().Name(), Fresh: cut.Fresh, Pages: cut.Frames, Ahead: cs.shardBytes / 8}
	cs.members.Each(conns, func(c *member.Conn) error {
		err := c.Append(commit)
		if err == nil {
			cs.reached(cs.of(c), cut.Segment)
		}
		if buffers.Len(cut.Frames) > cs.shardBytes/16 {
			c.Measure() // changes are admitted by the room that is left
		}
		return err
	})
	return slices.DeleteFunc(slices.Clone(conns), func(c *member.Conn) bool { return !c.Writable() })
}

// CloseSegment ends a member's open segment. The caller holds the commit lock, and sees that the next commit begins another.
func CloseSegment(c *member.Conn) error { return c.Disk().Append(member.Append{}) }

// Prune deletes the segments that an acknowledged commit has made needless. The caller holds the commit lock.
func (cs *Copies) Prune(cut *journal.Cut, took []*member.Conn) {
	if cut.Fresh {
		cs.members.Each(took, func(c *member.Conn) error { return cs.pruneSegments(cs.of(c), cut.Segment.Refs(), "") })
	}
}

// pruneSegments deletes all in the journal's folder but the given segments, and the finished files from the name from on.
func (cs *Copies) pruneSegments(r *replica, keep []format.SegmentRef, from string) error {
	var aside string
	cs.locked(func() {
		r.whole = slices.DeleteFunc(r.whole, func(ref format.SegmentRef) bool { return !slices.Contains(keep, ref) })
		if r.older.head != nil {
			keep, aside = slices.Concat(keep, r.older.head.Earlier), olderName(r.older.head)
		}
	})
	paths, err := listPaths(r.conn, format.JournalDir)
	for i := 0; i < len(paths) && err == nil; i++ {
		name, temporary := strings.CutSuffix(paths[i], format.TempSuffix)
		name = strings.TrimSuffix(name, format.StagedSuffix)
		name, older := strings.CutSuffix(name, format.OlderSuffix)
		_, _, ours := format.ParseJournalName(name[len(format.JournalDir)+1:])
		wanted := from != "" && name >= from || slices.ContainsFunc(keep, func(ref format.SegmentRef) bool { return ref.Name() == name })
		if older {
			wanted = paths[i] == aside // any other has rotted, or has outlived what it names
		}
		if ours && (temporary || !wanted) {
			err = r.conn.Prune(paths[i])
		}
	}
	return err
}

// Load returns a segment of the journal that ends in current, from the first member with a sound copy.
func (cs *Copies) Load(current *format.Segment, ref format.SegmentRef) (*format.Segment, error) {
	if current != nil && ref == current.Ref() {
		return current, nil
	}
	return loadSegment(ref, cs.members.Attached())
}

// quickFirst puts the disks that are spinning up or hung last.
func quickFirst(conns []*member.Conn) []*member.Conn {
	var quick, slow []*member.Conn
	for _, c := range conns {
		if c.Slow() {
			slow = append(slow, c)
		} else {
			quick = append(quick, c)
		}
	}
	return append(quick, slow...)
}

func loadSegment(ref format.SegmentRef, conns []*member.Conn) (*format.Segment, error) {
	var cause error
	for _, c := range quickFirst(conns) {
		for _, name := range []string{ref.Name(), ref.Name() + format.StagedSuffix} {
			g, err := readSegmentAt(c, ref, name)
			if err == nil {
				return g, nil
			}
			if !member.Unsound(err) {
				cause = err
				break
			}
		}
	}
	if disk.Shortage(cause) {
		return nil, cause
	}
	return nil, errors.Join(fmt.Errorf("%w: no disk has a sound copy of %s", errs.ErrUnreadable, ref.Name()), cause)
}

// VerifySegment reads a member's copy of a segment.
func VerifySegment(c *member.Conn, ref format.SegmentRef) error {
	_, err := readSegmentAt(c, ref, ref.Name())
	return err
}

func readSegmentAt(c *member.Conn, ref format.SegmentRef, name string) (*format.Segment, error) {
	data, err := c.ReadFile(name, ref.Bytes)
	if err != nil {
		return nil, err
	}
	if g, _ := format.ParseSegment(data, c.Key); g != nil && g.Ref() == ref {
		return g, nil
	}
	return nil, fmt.Errorf("%s %w", name, format.ErrCorrupt)
}
