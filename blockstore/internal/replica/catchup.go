package replica

import (
	"errors"
	"io/fs"
	"slices"
	"syscall"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
)

// CatchUp gives a member what it lacks of the journal. The caller keeps checkpoints
// from being written meanwhile, and if the contents include the head, commits too.
func (cs *Copies) CatchUp(c *member.Conn, want journal.Contents) error {
	r := cs.of(c)
	if err := cs.settleDescent(r, want.Segments); err != nil {
		return err
	}
	if want.Head == nil {
		return cs.copyAll(r, want)
	}
	_ = CloseSegment(c) // that segment is written anew
	err := cs.copyAll(r, want)
	if member.OutOfSpace(err) && cs.dropOutdated(r, want) == nil {
		err = cs.copyAll(r, want)
	}
	if err == nil {
		cs.reached(r, want.Head)
		cs.locked(func() { r.doubt, r.unread = nil, nil })
	}
	return err
}

func (cs *Copies) copyAll(r *replica, want journal.Contents) error {
	c := r.conn
	damaged, err := c.RestoreLayout(want.Features)
	c.Health.ChecksumErrors.Add(int64(damaged))
	// The checkpoint goes first, so that a header on this member never names one that it is still to get.
	for i := 0; i < len(want.Checkpoints) && err == nil; i++ {
		err = cs.copyCheckpoint(r, want.Checkpoints[i], want)
	}
	for i := 0; i < len(want.Segments) && err == nil; i++ {
		err = cs.copySegment(r, want, want.Segments[i], false)
	}
	if err != nil || want.Head == nil {
		return err
	}
	return cs.unstage(r, want)
}

// goWithout deals with a part of the journal that could not be read. The index is whole, so a new checkpoint can take its
// place; but only while a member is there that has the newer tree. If that has just gone, this one keeps its own.
func (cs *Copies) goWithout(want journal.Contents, cause error) error {
	if !slices.ContainsFunc(cs.members.Attached(), func(c *member.Conn) bool { return c.Measure() && cs.Head(c.ID()).Compare(want.Acknowledged) >= 0 }) {
		return cause
	}
	if want.Head != nil { // without the commit lock it may just have been pruned
		cs.SetIncomplete(true)
	}
	return nil
}

// copySegment keeps the member able to list every name by itself, wherever the copying is cut short. A segment that
// was begun while the checkpoint was being written names the one before, which the member may never have had. So it is staged.
func (cs *Copies) copySegment(r *replica, want journal.Contents, ref format.SegmentRef, stage bool) error {
	var has bool
	cs.locked(func() { has = r.has(ref) })
	if has {
		return nil
	}
	g, err := cs.Load(want.Head, ref)
	if err != nil {
		return cs.goWithout(want, err)
	}
	if stage && r.conn.Measure() && r.conn.Headroom() < int64(buffers.Len(g.Frames)+2*cs.shardBytes) {
		return syscall.ENOSPC // it must still take the commit that follows
	}
	name, list := ref.Name(), &r.whole
	if stage || g.Checkpoint.Name() != want.Base.Name() {
		name, list = name+format.StagedSuffix, &r.staged
	}
	if err := r.conn.ReplaceFile(name, g.Frames); err != nil {
		return err
	}
	cs.locked(func() { *list = append(*list, ref) })
	if list == &r.whole && slices.Contains(want.Features, format.Fast) { // a waking that was cut short may have staged it
		return r.conn.Prune(name + format.StagedSuffix)
	}
	return nil
}

func (r *replica) has(ref format.SegmentRef) bool {
	return slices.Contains(r.whole, ref) || slices.Contains(r.staged, ref)
}

// unstage gives the staged segments their names, now that the member has the head.
func (cs *Copies) unstage(r *replica, want journal.Contents) error {
	var staged []format.SegmentRef
	cs.locked(func() { staged, r.staged = r.staged, nil })
	staged = slices.DeleteFunc(staged, func(ref format.SegmentRef) bool { return !slices.Contains(want.Segments, ref) })
	if len(staged) == 0 {
		return nil
	}
	var renames []member.Rename
	for _, ref := range staged {
		renames = append(renames, member.Rename{From: ref.Name() + format.StagedSuffix, To: ref.Name()})
	}
	if err := r.conn.Rename(renames...); err != nil {
		return err
	}
	cs.locked(func() { r.whole = append(r.whole, staged...) })
	return nil
}

// dropOutdated makes room on a full member by deleting what the journal replaces.
// Its own last segment stays, to show where it stands until it has a newer one.
func (cs *Copies) dropOutdated(r *replica, want journal.Contents) error {
	if doubt := cs.Doubt(r.conn); doubt != nil {
		return doubt
	}
	if err := cs.forgetOlder(r); err != nil {
		return err
	}
	for _, name := range format.LabelNames {
		if err := r.conn.Prune(name + format.TempSuffix); err != nil {
			return err
		}
	}
	err := errors.Join(cs.pruneCheckpoints(r, want.Checkpoints), cs.pruneSegments(r, want.Segments, max(r.newest, format.JournalDir)), dropEmpty(r))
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
		if err := c.Rename(member.Rename{From: path, To: path + format.UnreadSuffix}); err != nil && !errors.Is(err, fs.ErrNotExist) {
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
