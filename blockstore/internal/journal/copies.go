package journal

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// Copies are the journal's files on the members. Its own mutex is the commit
// lock: whoever holds that may change those files, and cut a commit.
type Copies struct {
	sync.Mutex
	members    *member.Set
	shardBytes int
	receipts   receipts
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

	// Guarded by the commit lock.
	newest       string // its last segment that holds a commit
	file         *member.File
	written      int64
	zeroed       int64 // the file's length with its padding
	smallCommits int   // in a row
}

// NewCopies returns the copies of the journal that ends in head. hostDir, which may be empty, keeps the receipt.
func NewCopies(head *format.Segment, members *member.Set, hostDir string) *Copies {
	cs := &Copies{members: members, shardBytes: head.ShardPages * disk.PageSize, copies: map[format.MemberID]*replica{}}
	cs.receipts.dir = hostDir
	cs.receipts.load(head.Pool)
	return cs
}

// Attach makes c the way to its member, which was found to hold h, or if that is nil nothing.
func (cs *Copies) Attach(c *member.Conn, h *Holding, head *format.Segment) {
	r := &replica{conn: c}
	if h != nil {
		r.latest, r.doubt, r.whole, r.checkpoints = h.Latest, h.Doubt(head), h.whole(), h.checkpoints
		if h.Head != nil {
			r.newest = h.Head.Ref().Name()
		}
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

func (cs *Copies) doubt(c *member.Conn) (err error) {
	r := cs.of(c)
	cs.locked(func() { err = r.doubt })
	return err
}

// Incomplete reports damage that only a new checkpoint heals.
func (cs *Copies) Incomplete() bool { return cs.incomplete.Load() }

// SetIncomplete asks for a new checkpoint, or says that one was written.
func (cs *Copies) SetIncomplete(incomplete bool) { cs.incomplete.Store(incomplete) }

// Write makes a commit durable on the members, and returns those that took it. The caller holds the commit lock.
func (cs *Copies) Write(cut *Cut) []format.MemberID {
	cs.members.Each(cut.to, func(c *member.Conn) error { return cs.append(cs.of(c), cut) })
	return member.IDs(slices.DeleteFunc(slices.Clone(cut.to), func(c *member.Conn) bool { return !c.Writable() }))
}

func (cs *Copies) append(r *replica, cut *Cut) (err error) {
	c, name := r.conn, cut.segment.Ref().Name()
	if cut.fresh {
		if err = r.close(); err == nil {
			r.file, err = c.Create(name, 0)
		}
		r.written, r.zeroed = 0, 0
	}
	if err != nil {
		return err
	}
	if r.file == nil {
		return errors.New("it has missed the start of the journal's segment")
	}
	off := r.written
	r.written += int64(buffers.Len(cut.frames))
	defer c.Health.Observe(time.Now())
	if err = r.file.Commit(r.withZeros(cut.frames, cs.shardBytes/8), off); err == nil && cut.fresh {
		err = c.SyncFolder(format.JournalDir)
	}
	if err == nil {
		r.newest = name
	}
	return err
}

// A run of small commits is a program calling fsync.
const (
	smallCommit = 32 << 10
	longRun     = 8
)

var zeros = disk.Buffer(512 << 10)

// withZeros has a run of small commits write up to ahead bytes of zeros beyond
// itself. The next ones then need no new space, so their fsync need not wait
// for the journal of the member's own filesystem, which takes several times as long.
func (r *replica) withZeros(frames [][]byte, ahead int) [][]byte {
	if r.smallCommits++; buffers.Len(frames) > smallCommit {
		r.smallCommits = 0
	}
	if r.smallCommits < longRun || r.written <= r.zeroed || !r.conn.Info().Local {
		return frames
	}
	pages := min(2*r.smallCommits, format.CeilDiv(ahead, disk.PageSize)) // a short run wastes little
	padding := zeros[:min(len(zeros), pages*disk.PageSize)]
	r.zeroed = r.written + int64(len(padding))
	return append(slices.Clone(frames), padding)
}

func (r *replica) close() error {
	file := r.file
	r.file = nil
	return file.Close()
}

// CloseSegment ends a member's open segment. The caller holds the commit lock, and sees that the next commit begins another.
func (cs *Copies) CloseSegment(c *member.Conn) error { return cs.of(c).close() }

// Prune deletes the segments that an acknowledged commit has made needless. The caller holds the commit lock.
func (cs *Copies) Prune(cut *Cut) {
	if !cut.fresh {
		return
	}
	took := slices.DeleteFunc(slices.Clone(cut.to), func(c *member.Conn) bool { return !c.Writable() })
	cs.members.Each(took, func(c *member.Conn) error { return cs.pruneSegments(cs.of(c), cut.segment.Refs(), "") })
}

// pruneSegments deletes all in the journal's folder but the given segments, and the finished files from the name from on.
func (cs *Copies) pruneSegments(r *replica, keep []format.SegmentRef, from string) error {
	cs.locked(func() {
		r.whole = slices.DeleteFunc(r.whole, func(ref format.SegmentRef) bool { return !slices.Contains(keep, ref) })
	})
	paths, err := listPaths(r.conn, format.JournalDir)
	for i := 0; i < len(paths) && err == nil; i++ {
		name, temporary := strings.CutSuffix(paths[i], format.TempSuffix)
		name = strings.TrimSuffix(name, format.StagedSuffix)
		_, _, ours := format.ParseJournalName(name[len(format.JournalDir)+1:])
		wanted := from != "" && name >= from || slices.ContainsFunc(keep, func(ref format.SegmentRef) bool { return ref.Name() == name })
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
	return nil, errors.Join(fmt.Errorf("%w: no disk has a sound copy of %s", errs.ErrUnreadable, ref.Name()), cause)
}

func readSegment(c *member.Conn, ref format.SegmentRef) (*format.Segment, error) {
	return readSegmentAt(c, ref, ref.Name())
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
