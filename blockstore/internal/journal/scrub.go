package journal

import (
	"context"
	"slices"
	"sync"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
)

// A Scrubber verifies the members' copies of the journal and the checkpoint. Its callers hold no lock.
type Scrubber struct {
	Lock    sync.Locker // the index lock
	Journal *Journal
}

// Labels rewrites the labels and folders that are damaged.
func (s Scrubber) Labels() {
	j := s.Journal
	s.Lock.Lock()
	features := j.Features()
	s.Lock.Unlock()
	j.members.Each(j.members.Writers(), func(c *member.Conn) error {
		damaged, err := c.RestoreLayout(features)
		c.Health.ChecksumErrors.Add(int64(damaged))
		return err
	})
}

// Segments rewrites the damaged segments of those of conns that keep the journal; with closed only the earlier ones.
func (s Scrubber) Segments(ctx context.Context, conns []*member.Conn, closed bool) {
	s.Lock.Lock()
	refs := s.Journal.current.Refs()
	s.Lock.Unlock()
	for i, ref := range refs {
		switch {
		case ctx.Err() != nil:
		case i < len(refs)-1:
			// Commits go on during the reading, so what fails may merely have been pruned.
			if suspects := s.failing(conns, ref); len(suspects) > 0 {
				s.mend(ref.Name(), suspects)
			}
		case !closed:
			s.mend(ref.Name(), conns)
		}
	}
}

func (s Scrubber) keepers(conns []*member.Conn) []*member.Conn {
	s.Lock.Lock()
	defer s.Lock.Unlock()
	return slices.DeleteFunc(s.Journal.Keepers(), func(c *member.Conn) bool { return !slices.Contains(conns, c) })
}

func (s Scrubber) failing(conns []*member.Conn, ref format.SegmentRef) []*member.Conn {
	conns = s.keepers(conns)
	s.Journal.members.Run.Parallel(len(conns), func(i int) {
		if _, err := readSegment(conns[i], ref); err == nil {
			conns[i] = nil
		}
	})
	return slices.DeleteFunc(conns, func(c *member.Conn) bool { return c == nil })
}

// mend holds up commits, so that the segment neither grows nor goes meanwhile.
func (s Scrubber) mend(name string, conns []*member.Conn) {
	j, cs := s.Journal, s.Journal.copies
	cs.Lock()
	defer cs.Unlock()
	current := j.current
	refs := current.Refs()
	i := slices.IndexFunc(refs, func(ref format.SegmentRef) bool { return ref.Name() == name })
	if i < 0 {
		return
	}
	if i == len(refs)-1 {
		s.CloseSegment()
	}
	j.members.Each(s.keepers(conns), func(c *member.Conn) error {
		if _, err := readSegment(c, refs[i]); err == nil || !c.ReadFailed(err) {
			return nil
		}
		g, err := cs.Load(current, refs[i])
		if err != nil {
			cs.SetIncomplete(true)
			return nil
		}
		return c.ReplaceFile(name, g.Frames)
	})
}

// CloseSegment ends the open segment on all members. The caller holds the commit lock.
func (s Scrubber) CloseSegment() {
	j := s.Journal
	s.Lock.Lock()
	j.Roll()
	s.Lock.Unlock()
	j.members.Each(j.members.Writers(), j.copies.CloseSegment)
}

// Checkpoint reads the copies on conns, and asks for a new checkpoint if one is damaged, or lacking where there is room.
func (s Scrubber) Checkpoint(ctx context.Context, conns []*member.Conn) {
	j, cs := s.Journal, s.Journal.copies
	s.Lock.Lock()
	c, room := j.Checkpoint(), 2*(j.Checkpoint().Bytes+int64(cs.shardBytes))+j.Bytes()
	s.Lock.Unlock()
	conns = s.keepers(conns)
	j.members.Run.Parallel(len(conns), func(i int) {
		conn := conns[i]
		if !cs.Has(conn, c) && conn.Headroom() > room {
			cs.SetIncomplete(true)
		}
		// One that is pruned meanwhile is no longer had.
		for part := 0; part < c.Parts() && ctx.Err() == nil && cs.Has(conn, c); part++ {
			if _, _, err := readPart(conn, c, part); err != nil {
				cs.partFailed(conn, c, err)
			}
		}
	})
}
