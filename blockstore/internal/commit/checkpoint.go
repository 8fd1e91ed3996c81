package commit

import (
	"cmp"
	"errors"
	"slices"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/index"
)

// BetweenCheckpoints runs fn while none is being written, and then deletes those that have become needless.
func (c *Committer) BetweenCheckpoints(fn func() error) error {
	c.checkpointing.Lock()
	defer c.checkpointing.Unlock()
	defer c.pruneCheckpoints()
	return fn()
}

// Checkpoint writes the whole index to the members, after which the journal starts afresh. The pool stays in use.
func (c *Committer) Checkpoint() error {
	c.checkpointing.Lock()
	defer c.checkpointing.Unlock()
	// Whoever lacks room tries one that is due. If each counted on the other's, they would wait for as long as those fail.
	c.replacing.Store(core.Get(c.core, func(s *core.State) bool { return s.Gate.CheckpointErr == nil }))
	defer c.replacing.Store(false)
	err := c.writeCheckpoint()
	if errors.Is(err, index.ErrDamaged) && core.Get(c.core, func(s *core.State) bool { return s.Index.Heal(err) }) {
		err = c.writeCheckpoint()
	}
	c.pruneCheckpoints()
	c.core.Do(func(s *core.State) {
		s.Gate.NoteCheckpoint(err)
		s.Wake()
	})
	return err
}

func (c *Committer) writeCheckpoint() error {
	lost := func(s *core.State) error { return s.Quorum.Lost() }
	if err := c.core.Try(lost); err != nil {
		return err
	}
	image, at, err := c.flush(closeSegment, true)
	if err != nil {
		return err
	}
	c.pruneCheckpoints() // what an earlier try left would take the room
	keepers := core.Get(c.core, func(s *core.State) []*member.Conn { return s.Quorum.Keepers() })
	written, err := c.core.Copies.WriteCheckpoint(at, keepers, image.Export)
	image.Close()
	if err != nil {
		return cmp.Or(c.core.Try(lost), err) // so that the hard disks take over from a fast member that has failed
	}
	return c.CommitWith(func(s *core.State) error {
		err := c.switchTo(s, written, s.Quorum.Bearers())
		if err == nil {
			c.replacing.Store(true)
		}
		return err
	})
}

// Checkpoint is for members that cannot be given the journal. It writes the index as it is to them and to the others, and has the next commit name
// that. The changes that no commit has yet do no harm there: the next one makes them again. The caller keeps other checkpoints from being written.
func (h Held) Checkpoint(bearers, others []*member.Conn) error {
	c := h.c
	var view *index.Index
	var release func()
	var at format.Position
	c.core.Do(func(s *core.State) {
		view, release = s.Index.View()
		at = s.Journal.Head()
	})
	written, err := c.core.Copies.WriteCheckpoint(at, slices.Concat(bearers, others), view.Export)
	release()
	if err == nil {
		err = c.core.Try(func(s *core.State) error { return c.switchTo(s, written, bearers) })
	}
	if err != nil {
		c.core.Copies.Withdraw(written, slices.Concat(bearers, others))
	}
	return err
}

// switchTo has the next commit name another checkpoint.
func (c *Committer) switchTo(s *core.State, next format.Checkpoint, bearers []*member.Conn) error {
	old := CheckpointStripes(s)
	outlasts := c.core.Copies.Outlasts(next, bearers, s.Gate.MostLosses(), s.Journal.Roster().Rule)
	if err := cmp.Or(s.Index.Err(), outlasts); err != nil {
		return err
	}
	for _, st := range old {
		s.Ledger.Drop(st)
	}
	s.Journal.SetCheckpoint(next)
	s.Gate.NoteCheckpoint(nil)
	c.core.Copies.SetIncomplete(false)
	c.core.Members.Notify()
	return nil
}

// pruneCheckpoints deletes those that an acknowledged commit has made needless.
func (c *Committer) pruneCheckpoints() {
	var needed []format.Checkpoint
	var known bool
	var keepers []*member.Conn
	c.core.Do(func(s *core.State) {
		needed, known = s.Journal.Checkpoints()
		keepers = slices.DeleteFunc(s.Quorum.Keepers(), func(c *member.Conn) bool { return s.Quorum.Sleeps(c.ID()) })
	})
	if known {
		c.core.Copies.PruneCheckpoints(keepers, needed)
		c.core.Members.Touch()
	}
}
