package journal

import (
	"errors"
	"io/fs"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
)

// A Lesson is what a member must hold before it takes commits.
type Lesson struct {
	features    []string
	checkpoints []format.Checkpoint
	base        format.Checkpoint // the one that the head names
	segments    []format.SegmentRef
	current     *format.Segment // nil if it is left for later
	bytes       int64
}

// Lesson returns the whole journal, for a caller that keeps the commit lock until it is taught.
func (j *Journal) Lesson() Lesson {
	l := j.EarlyLesson()
	l.segments, l.current = j.current.Refs(), j.current
	return l
}

// EarlyLesson returns the part of the journal that no commit changes, which can be copied without holding commits up.
func (j *Journal) EarlyLesson() Lesson {
	checkpoints, _ := j.Checkpoints()
	return Lesson{features: j.Features(), checkpoints: checkpoints, base: j.current.Checkpoint, segments: j.current.Earlier, bytes: j.Bytes()}
}

// Teach gives a member what it lacks of a lesson. The caller keeps checkpoints from being written meanwhile.
func (cs *Copies) Teach(c *member.Conn, l Lesson) error {
	r := cs.of(c)
	if err := cs.settleDescent(r, l); err != nil {
		return err
	}
	if l.current == nil {
		return cs.teach(r, l)
	}
	_ = r.close() // that segment is written anew
	err := cs.teach(r, l)
	if member.OutOfSpace(err) && cs.dropOutdated(r, l) == nil {
		err = cs.teach(r, l)
	}
	if err == nil {
		r.newest = l.current.Ref().Name()
		cs.locked(func() { r.doubt, r.unread = nil, nil })
	}
	return err
}

func (cs *Copies) teach(r *replica, l Lesson) error {
	c := r.conn
	damaged, err := c.RestoreLayout(l.features)
	c.Health.ChecksumErrors.Add(int64(damaged))
	// The checkpoint goes first, so that a header on this member never names one that it is still to get.
	for i := 0; i < len(l.checkpoints) && err == nil; i++ {
		err = cs.copyCheckpoint(r, l.checkpoints[i], l.bytes)
	}
	for i := 0; i < len(l.segments) && err == nil; i++ {
		err = cs.copySegment(r, l, l.segments[i])
	}
	if err != nil || l.current == nil {
		return err
	}
	return cs.unstage(r, l)
}

// copySegment keeps the member able to list every name by itself, wherever the copying is cut short. A segment that
// was begun while the checkpoint was being written names the one before, which the member may never have had. So it is staged.
func (cs *Copies) copySegment(r *replica, l Lesson, ref format.SegmentRef) error {
	var has bool
	if cs.locked(func() { has = slices.Contains(r.whole, ref) || slices.Contains(r.staged, ref) }); has {
		return nil
	}
	g, err := cs.Load(l.current, ref)
	if err != nil {
		// The index is whole, so a checkpoint can take the segment's place. Without the commit lock it may just have been pruned.
		if l.current != nil {
			cs.SetIncomplete(true)
		}
		return nil
	}
	name, list := ref.Name(), &r.whole
	if g.Checkpoint.Name() != l.base.Name() {
		name, list = name+format.StagedSuffix, &r.staged
	}
	if err := r.conn.ReplaceFile(name, g.Frames); err != nil {
		return err
	}
	cs.locked(func() { *list = append(*list, ref) })
	return nil
}

// unstage gives the staged segments their names, now that the member has the head.
func (cs *Copies) unstage(r *replica, l Lesson) error {
	var staged []format.SegmentRef
	cs.locked(func() { staged, r.staged = r.staged, nil })
	staged = slices.DeleteFunc(staged, func(ref format.SegmentRef) bool { return !slices.Contains(l.segments, ref) })
	if len(staged) == 0 {
		return nil
	}
	for _, ref := range staged {
		if err := r.conn.Rename(ref.Name()+format.StagedSuffix, ref.Name()); err != nil {
			return err
		}
	}
	if err := r.conn.SyncFolder(format.JournalDir); err != nil {
		return err
	}
	cs.locked(func() { r.whole = append(r.whole, staged...) })
	return nil
}

// dropOutdated makes room on a full member by deleting what the lesson replaces.
// Its own last segment stays, to show where it stands until it has a newer one.
func (cs *Copies) dropOutdated(r *replica, l Lesson) error {
	var doubt error
	if cs.locked(func() { doubt = r.doubt }); doubt != nil {
		return doubt
	}
	for _, name := range format.LabelNames {
		if err := r.conn.Prune(name + format.TempSuffix); err != nil {
			return err
		}
	}
	err := errors.Join(cs.pruneCheckpoints(r, l.checkpoints), cs.pruneSegments(r, l.segments, max(r.newest, format.JournalDir)), dropEmpty(r))
	r.conn.Measure()
	return err
}

// dropEmpty deletes what failed starts left after the member's last commit, but for the name of the highest epoch.
func dropEmpty(r *replica) error {
	paths, err := listPaths(r.conn, format.JournalDir)
	paths = slices.DeleteFunc(paths, func(path string) bool {
		_, _, ours := format.ParseJournalName(path[len(format.JournalDir)+1:])
		return !ours || path <= r.newest
	})
	for i := 0; i < len(paths)-1 && err == nil; i++ {
		err = r.conn.Prune(paths[i])
	}
	return err
}

// SetAside renames the segments that a member could not read, or that could not be compared, so
// that going on without them neither overwrites nor prunes them. The caller holds the commit lock.
func (cs *Copies) SetAside(c *member.Conn) error {
	r := cs.of(c)
	var unread []string
	cs.locked(func() { unread = r.unread })
	for _, path := range unread {
		if err := c.Rename(path, path+format.UnreadSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		cs.members.Log.Warn("an unreadable part of the journal was set aside", "path", c.Path, "file", path+format.UnreadSuffix)
	}
	cs.locked(func() { r.unproven = nil })
	return nil
}

// Mark reserves an epoch's number on a member. The caller holds the commit lock.
func (cs *Copies) Mark(c *member.Conn, e format.Epoch) error {
	r := cs.of(c)
	cs.locked(func() { r.latest = e })
	return c.CreateFile(format.MarkerName(e), nil)
}
