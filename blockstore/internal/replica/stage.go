package replica

import (
	"cmp"
	"slices"
	"strings"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
)

// Stage is CatchUp for a member that has slept, and leaves its own tree the newest on it: the commits that it has missed may name
// stripes on fast members. It moves past all of them at once, with the next commit that it takes. Call Unstage after that.
func (cs *Copies) Stage(c *member.Conn, want journal.Contents) error {
	r := cs.of(c)
	err := cs.settleDescent(r, want.Segments)
	for i := 0; i < len(want.Checkpoints) && err == nil; i++ {
		// With the head the commits are held up, and an earlier call has made the name durable.
		if want.Head == nil || !cs.Has(c, want.Checkpoints[i]) {
			err = cs.copyCheckpoint(r, want.Checkpoints[i], want)
		}
	}
	for i := 0; i < len(want.Segments) && err == nil; i++ {
		err = cs.copySegment(r, want, want.Segments[i], true)
	}
	return err
}

// Staged reports whether a member has each of the segments, under either name.
func (cs *Copies) Staged(c *member.Conn, segments []format.SegmentRef) (all bool) {
	r := cs.of(c)
	cs.locked(func() {
		all = !slices.ContainsFunc(segments, func(ref format.SegmentRef) bool { return !r.has(ref) })
	})
	return all
}

// Unstage gives the staged segments their names, if the member has taken a commit after them. The caller keeps checkpoints from being written meanwhile.
func (cs *Copies) Unstage(c *member.Conn, want journal.Contents) error {
	if n := len(want.Segments); n == 0 || cs.Head(c.ID()).Compare(want.Segments[n-1].Last) <= 0 {
		return nil
	}
	r := cs.of(c)
	cs.locked(func() { r.doubt, r.unread = nil, nil })
	return cs.unstage(r, want)
}

// DropStaged deletes what this or an earlier mount has staged on a member beyond its own tree, as a checkpoint in its place needs the room. The caller runs exclusively.
func (cs *Copies) DropStaged(c *member.Conn) error {
	r := cs.of(c)
	if cs.Doubt(c) != nil {
		return nil // its tree may reach further than is known
	}
	var segment, checkpoint string
	cs.locked(func() {
		segment, checkpoint = r.newest, format.Checkpoint{At: r.head}.Name()
		r.staged = slices.DeleteFunc(r.staged, func(ref format.SegmentRef) bool { return ref.Name() > segment })
		r.checkpoints = slices.DeleteFunc(r.checkpoints, func(path string) bool { return path >= checkpoint })
	})
	segments, err := listPaths(c, format.JournalDir)
	checkpoints, unlisted := listPaths(c, format.CheckpointDir)
	needed := func(path string) bool {
		name, staged := strings.CutSuffix(path, format.StagedSuffix)
		return !staged || name <= segment
	}
	staged := slices.Concat(slices.DeleteFunc(segments, needed), slices.DeleteFunc(checkpoints, func(path string) bool { return path < checkpoint }))
	defer c.Measure()
	return cmp.Or(err, unlisted, c.Prune(staged...))
}

// NoteWhole says that a member has taken every commit of the segments, so that it is not given them again.
func (cs *Copies) NoteWhole(c *member.Conn, segments []format.SegmentRef) {
	r := cs.of(c)
	cs.locked(func() { r.whole = slices.Clone(segments) })
}

// Withdraw deletes a checkpoint that no commit names, from members whose checkpoints are not pruned while they sleep.
func (cs *Copies) Withdraw(c format.Checkpoint, conns []*member.Conn) {
	cs.members.Each(conns, func(conn *member.Conn) error {
		cs.setHas(cs.of(conn), c, false)
		return conn.Prune(c.Name())
	})
}
