package mender

import (
	"context"
	"slices"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/replica"
)

func (m *Mender) contents() journal.Contents {
	return core.Get(m.Core, func(s *core.State) journal.Contents { return s.Journal.Whole() })
}

// ScrubLabels rewrites the labels and folders that are damaged or outdated.
func (m *Mender) ScrubLabels() {
	m.labelling.Lock()
	defer m.labelling.Unlock()
	features := m.contents().Features
	m.Members.Each(m.Members.Writers(), func(c *member.Conn) error {
		damaged, err := c.RestoreLayout(features)
		c.Health.ChecksumErrors.Add(int64(damaged))
		return err
	})
}

// ScrubJournal rewrites the damaged segments of those of conns that keep the journal, with closed
// only the earlier ones. It then reads their checkpoints, and asks for a new one if that is needed.
func (m *Mender) ScrubJournal(ctx context.Context, conns []*member.Conn, closed bool) {
	refs := m.contents().Segments
	for i, ref := range refs {
		switch {
		case ctx.Err() != nil:
		case i < len(refs)-1:
			// Commits go on during the reading, so what fails may merely have been pruned.
			if suspects := m.failing(conns, ref); len(suspects) > 0 {
				m.mendSegment(ref.Name(), suspects)
			}
		case !closed:
			m.mendSegment(ref.Name(), conns)
		}
	}
	var checkpoint format.Checkpoint
	var journalBytes int64
	m.Do(func(s *core.State) { checkpoint, journalBytes = s.Journal.Checkpoint(), s.Journal.Bytes() })
	conns = m.unvouchedCheckpoints(ctx, m.keepersAmong(conns), checkpoint, journalBytes)
	m.Members.Run.Parallel(len(conns), func(i int) { m.Copies.VerifyCheckpoint(ctx, conns[i], checkpoint, journalBytes) })
}

// unvouchedCheckpoints returns those of conns whose checkpoints are still to be looked at from here.
func (m *Mender) unvouchedCheckpoints(ctx context.Context, conns []*member.Conn, c format.Checkpoint, journalBytes int64) []*member.Conn {
	having := slices.DeleteFunc(slices.Clone(conns), func(conn *member.Conn) bool { return !m.Copies.Has(conn, c) })
	rest := m.Director.Unvouched(ctx, having, c.Name(), c.Bytes, func(conn *member.Conn) bool {
		m.Copies.VerifyCheckpoint(ctx, conn, c, journalBytes)
		return conn.Live() && m.Copies.Has(conn, c)
	})
	return slices.DeleteFunc(conns, func(conn *member.Conn) bool { return slices.Contains(having, conn) && !slices.Contains(rest, conn) })
}

// unvouchedSegments is the same for a segment.
func (m *Mender) unvouchedSegments(conns []*member.Conn, ref format.SegmentRef) []*member.Conn {
	return m.Director.Unvouched(context.Background(), m.keepersAmong(conns), ref.Name(), int64(ref.Bytes), func(c *member.Conn) bool {
		return replica.VerifySegment(c, ref) == nil
	})
}

func (m *Mender) keepersAmong(conns []*member.Conn) []*member.Conn {
	keepers := core.Get(m.Core, func(s *core.State) []*member.Conn { return s.Quorum.Keepers() })
	return slices.DeleteFunc(keepers, func(c *member.Conn) bool { return !slices.Contains(conns, c) })
}

func (m *Mender) failing(conns []*member.Conn, ref format.SegmentRef) []*member.Conn {
	conns = m.unvouchedSegments(conns, ref)
	m.Members.Run.Parallel(len(conns), func(i int) {
		if replica.VerifySegment(conns[i], ref) == nil {
			conns[i] = nil
		}
	})
	return slices.DeleteFunc(conns, func(c *member.Conn) bool { return c == nil })
}

// mendSegment holds up commits, so that the segment neither grows nor goes meanwhile.
func (m *Mender) mendSegment(name string, conns []*member.Conn) {
	_ = m.Upkeep.Hold(func(held commit.Held) error { // a failure faults its member
		all := m.contents()
		i := slices.IndexFunc(all.Segments, func(ref format.SegmentRef) bool { return ref.Name() == name })
		if i < 0 {
			return nil
		}
		if i == len(all.Segments)-1 {
			held.CloseSegment()
		}
		m.Members.Each(m.unvouchedSegments(conns, all.Segments[i]), func(c *member.Conn) error {
			if err := replica.VerifySegment(c, all.Segments[i]); err == nil || !c.ReadFailed(err) {
				return nil
			}
			g, err := m.Copies.Load(all.Head, all.Segments[i])
			if err != nil {
				m.Copies.SetIncomplete(true)
				return nil
			}
			return c.ReplaceFile(name, g.Frames)
		})
		return nil
	})
}
