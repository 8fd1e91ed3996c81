package replica

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"

	"github.com/klauspost/compress/s2"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
	"crfs/internal/placement"
)

// streamBlock is how much of a checkpoint is compressed as one piece.
const streamBlock = 256 << 10

// Holders returns how many of conns have the checkpoint's file.
func (cs *Copies) Holders(c format.Checkpoint, conns []*member.Conn) (count int) {
	for _, conn := range conns {
		if cs.Has(conn, c) {
			count++
		}
	}
	return count
}

// Has reports whether a member has the checkpoint's file, if there is one, and no damage to it is known.
func (cs *Copies) Has(conn *member.Conn, c format.Checkpoint) (has bool) {
	r, name := cs.of(conn), c.Name()
	cs.locked(func() { has = !c.HasFile() || slices.Contains(r.checkpoints, name) })
	return has
}

func (cs *Copies) setHas(r *replica, c format.Checkpoint, has bool) {
	name := c.Name()
	cs.locked(func() {
		r.checkpoints = slices.DeleteFunc(r.checkpoints, func(old string) bool { return old == name })
		if has {
			r.checkpoints = append(r.checkpoints, name)
		}
	})
}

// A draft is a checkpoint's file on its way to one member.
type draft struct {
	replica *replica
	begun   bool
	err     error
}

// write adds a frame, unless that would leave the member too little for its next commits.
func (d *draft) write(c format.Checkpoint, frame []byte, off, spare int64) {
	switch conn := d.replica.conn; {
	case d.err != nil:
	case conn.Measure() && conn.Headroom() < int64(len(frame))+spare:
		d.err = syscall.ENOSPC
		d.discard(c)
	default:
		d.err = conn.Disk().Put(member.Put{Name: c.Name() + format.TempSuffix, Offset: off, Pages: [][]byte{frame}})
		d.begun = d.err == nil
	}
}

func (d *draft) discard(c format.Checkpoint) {
	if d.begun {
		_ = d.replica.conn.Remove(c.Name() + format.TempSuffix) // the next pruning tries again
	}
}

// finish makes the file durable. A member that was too full goes without, which is no error.
func (cs *Copies) finish(d *draft, c format.Checkpoint) error {
	conn := d.replica.conn
	if d.err == nil {
		files, folder := conn.Disk().Sync([]member.Rename{{From: c.Name() + format.TempSuffix, To: c.Name()}})
		if folder != nil {
			return folder
		}
		d.err = files[0]
	}
	conn.Measure()
	if member.OutOfSpace(d.err) {
		cs.members.Log.Warn("a disk has no room for the list of all files; the others keep it", "path", conn.Path)
		return nil
	}
	cs.setHas(d.replica, c, d.err == nil)
	return d.err
}

// A checkpointWriter cuts a stream into frames, and writes each to all members.
type checkpointWriter struct {
	copies     *Copies
	checkpoint format.Checkpoint
	drafts     []*draft
	data       []byte
}

func (w *checkpointWriter) Write(data []byte) (written int, err error) {
	for full := format.PartData(w.copies.members.Key); written < len(data) && err == nil; {
		n := min(len(data)-written, full-len(w.data))
		w.data, written = append(w.data, data[written:written+n]...), written+n
		if len(w.data) == full {
			err = w.writePart()
		}
	}
	return written, err
}

var errNoTaker = fmt.Errorf("%w: too few disks took the checkpoint", errs.ErrNoSpace)

// whyNotTaken names one of conns that has failed, if any has for another reason than a lack of room.
func whyNotTaken(conns []*member.Conn) error {
	for _, c := range conns {
		if err := c.Fault(); err != nil && !c.Writable() && !member.OutOfSpace(err) {
			return fmt.Errorf("too few disks took the checkpoint, as %q has failed: %w", c.Path, err)
		}
	}
	return errNoTaker
}

func (w *checkpointWriter) writePart() error {
	c, cs := &w.checkpoint, w.copies
	frame := c.PartFrame(c.Parts(), w.data, cs.members.Key)
	cs.members.Run.Parallel(len(w.drafts), func(i int) { w.drafts[i].write(*c, frame, c.Bytes, int64(cs.shardBytes)) })
	c.Bytes, w.data = c.Bytes+int64(len(frame)), w.data[:0]
	if !slices.ContainsFunc(w.drafts, func(d *draft) bool { return d.err == nil }) {
		return errNoTaker
	}
	return nil
}

// WriteCheckpoint puts the index as of a commit, which export writes, on each of conns that has room.
func (cs *Copies) WriteCheckpoint(at format.Position, conns []*member.Conn, export func(io.Writer) error) (format.Checkpoint, error) {
	w := &checkpointWriter{copies: cs, checkpoint: format.Checkpoint{At: at, Salt: cs.members.Run.Random16()}}
	for _, c := range conns {
		w.drafts = append(w.drafts, &draft{replica: cs.of(c)})
	}
	stream := s2.NewWriter(w, s2.WriterConcurrency(1), s2.WriterBlockSize(streamBlock))
	err := errors.Join(export(stream), stream.Close())
	if err == nil && (len(w.data) > 0 || w.checkpoint.Bytes == 0) {
		err = w.writePart()
	}
	cs.members.Each(conns, func(c *member.Conn) error {
		d := w.drafts[slices.Index(conns, c)]
		if err != nil && d.err == nil {
			d.discard(w.checkpoint)
			return nil
		}
		return cs.finish(d, w.checkpoint)
	})
	if errors.Is(err, errNoTaker) {
		err = whyNotTaken(conns)
	}
	return w.checkpoint, err
}

// Outlasts fails unless a checkpoint would outlast the loss of tolerance members, and of a domain if the rule asks for that, or all of the keepers have it.
func (cs *Copies) Outlasts(c format.Checkpoint, keepers []*member.Conn, tolerance int, rule placement.Rule) error {
	holders := member.IDs(slices.DeleteFunc(slices.Clone(keepers), func(conn *member.Conn) bool { return !cs.Has(conn, c) }))
	if len(holders) < max(1, min(tolerance+1, len(keepers))) || rule.InOneDomain(holders) && !rule.InOneDomain(member.IDs(keepers)) {
		return whyNotTaken(keepers)
	}
	return nil
}

// copyCheckpoint gives a member the file if it lacks it and has room for it, beside the journal.
func (cs *Copies) copyCheckpoint(r *replica, c format.Checkpoint, want journal.Contents) error {
	if !c.HasFile() {
		return nil
	}
	if cs.Has(r.conn, c) {
		return r.conn.SyncName(c.Name()) // a process that was killed may have left its name unsynced
	}
	spare := want.Bytes + 2*int64(cs.shardBytes)
	r.conn.Measure()
	if r.conn.Headroom() < c.Bytes+spare {
		return nil
	}
	d := &draft{replica: r}
	for part := 0; part < c.Parts() && d.err == nil; part++ {
		frame, _, err := cs.loadPart(c, part)
		if err != nil {
			d.discard(c)
			return cs.goWithout(want, err)
		}
		off, _ := c.PartRange(part)
		d.write(c, frame, off, spare)
	}
	return cs.finish(d, c)
}

// PruneCheckpoints deletes all checkpoints but those to keep. The caller keeps others from being written meanwhile.
func (cs *Copies) PruneCheckpoints(conns []*member.Conn, keep []format.Checkpoint) {
	cs.members.Each(conns, func(c *member.Conn) error { return cs.pruneCheckpoints(cs.of(c), keep) })
}

func (cs *Copies) pruneCheckpoints(r *replica, keep []format.Checkpoint) error {
	needless := func(path string) bool {
		return !slices.ContainsFunc(keep, func(c format.Checkpoint) bool { return c.Name() == path })
	}
	if head := cs.olderOf(r).head; head != nil {
		keep = append(slices.Clone(keep), head.Checkpoint)
	}
	cs.locked(func() { r.checkpoints = slices.DeleteFunc(r.checkpoints, needless) })
	paths, err := listPaths(r.conn, format.CheckpointDir)
	for i := 0; i < len(paths) && err == nil; i++ {
		if needless(paths[i]) && !strings.HasPrefix(paths[i], format.CheckpointDir+"/.") {
			err = r.conn.Prune(paths[i])
		}
	}
	r.conn.Measure()
	return err
}

func readPart(conn *member.Conn, c format.Checkpoint, part int) (frame, data []byte, err error) {
	off, size := c.PartRange(part)
	frame = disk.Buffer(format.CeilDiv(size, disk.PageSize) * disk.PageSize)
	n, err := conn.ReadAt(c.Name(), frame, off)
	if err != nil {
		return nil, nil, err
	}
	data, err = c.ParsePart(part, frame[:n], conn.Key)
	return frame, data, err
}

// loadPart returns the first sound copy of a frame. Any damage on the way asks for a new checkpoint.
func (cs *Copies) loadPart(c format.Checkpoint, part int) (frame, data []byte, err error) {
	var cause error
	for _, conn := range quickFirst(cs.members.Attached()) {
		if frame, data, err = readPart(conn, c, part); err == nil {
			return frame, data, nil
		}
		cs.partFailed(conn, c, err)
		if !member.Unsound(err) {
			cause = err
		}
	}
	if disk.Shortage(cause) {
		return nil, nil, cause
	}
	return nil, nil, errors.Join(fmt.Errorf("%w: no disk has a sound copy of part %d of %s", errs.ErrUnreadable, part, c.Name()), cause)
}

func (cs *Copies) partFailed(conn *member.Conn, c format.Checkpoint, err error) {
	if cs.Has(conn, c) && conn.ReadFailed(err) {
		cs.setHas(cs.of(conn), c, false)
		cs.SetIncomplete(true)
	}
}

// VerifyCheckpoint reads a member's copy, and asks for a new checkpoint if that is damaged, or lacking though there is room for it beside journalBytes.
func (cs *Copies) VerifyCheckpoint(ctx context.Context, conn *member.Conn, c format.Checkpoint, journalBytes int64) {
	if !cs.Has(conn, c) && conn.Headroom() > 2*(c.Bytes+int64(cs.shardBytes))+journalBytes {
		cs.SetIncomplete(true)
	}
	// One that is pruned meanwhile is no longer had.
	for part := 0; part < c.Parts() && ctx.Err() == nil && cs.Has(conn, c); part++ {
		if _, _, err := readPart(conn, c, part); err != nil {
			cs.partFailed(conn, c, err)
		}
	}
}

// A checkpointReader joins the frames' data.
type checkpointReader struct {
	copies     *Copies
	checkpoint format.Checkpoint
	part       int
	rest       []byte
}

func (r *checkpointReader) Read(dst []byte) (n int, err error) {
	for ; len(r.rest) == 0; r.part++ {
		if r.part == r.checkpoint.Parts() {
			return 0, io.EOF
		}
		if _, r.rest, err = r.copies.loadPart(r.checkpoint, r.part); err != nil {
			return 0, err
		}
	}
	n = copy(dst, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

// ReadCheckpoint returns what was exported into a checkpoint's file.
func (cs *Copies) ReadCheckpoint(c format.Checkpoint) *bufio.Reader {
	return bufio.NewReader(s2.NewReader(&checkpointReader{copies: cs, checkpoint: c}, s2.ReaderMaxBlockSize(streamBlock)))
}
