package replica

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strings"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// A Holding is what a look at a member's journal showed.
type Holding struct {
	Head   *format.Segment // the newest that holds a commit, or nil
	Latest format.Epoch    // the highest that a name in the folder bears
	Gaps   []history.Gap   // what is there of Head's file or later ones, and could not be read

	older       *format.Segment // its head before it last caught up, if it keeps that
	unproven    error           // why Head could not be compared with the pool's journal
	rotten      bool            // it has damage that no crash explains
	segments    []string        // paths
	checkpoints []string
}

// Inspect reads a member's journal from the end, as far as the newest commit. It writes
// nothing. With a zero pool it takes any pool's. An error leaves the journal's state unknown.
func Inspect(c *member.Conn, pool format.PoolID) (*Holding, error) {
	segments, err1 := listPaths(c, format.JournalDir)
	checkpoints, err2 := listPaths(c, format.CheckpointDir)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	h := &Holding{segments: segments, checkpoints: checkpoints}
	for _, path := range slices.Backward(segments) {
		// Only the last that was set aside has had its checkpoint kept.
		if strings.HasSuffix(path, format.OlderSuffix) && h.older == nil {
			var err error
			h.older, err = readHead(c, path)
			if err != nil {
				return nil, err
			}
		}
		epoch, first, ok := format.ParseJournalName(path[len(format.JournalDir)+1:])
		if !ok {
			continue
		}
		if epoch.Number > h.Latest.Number || epoch.Number == h.Latest.Number && h.Latest.Nonce == 0 {
			h.Latest = epoch
		}
		if first == 0 || h.Head != nil {
			continue
		}
		if err := h.read(c, path, pool); err != nil {
			return nil, err
		}
	}
	if h.Head != nil && h.Head.Epoch.Number == h.Latest.Number {
		h.Latest = h.Head.Epoch
	}
	return h, nil
}

func listPaths(c *member.Conn, folder string) ([]string, error) {
	names, err := c.List(folder)
	for i := range names {
		names[i] = folder + "/" + names[i]
	}
	return names, err
}

// read takes the segment at path for the head if it holds a commit.
func (h *Holding) read(c *member.Conn, path string, pool format.PoolID) error {
	data, unread, err := readStubbornly(c, path)
	if err != nil {
		return err
	}
	g, reach := format.ParseSegment(data, c.Key)
	if g != nil && (g.Ref().Name() != path || pool != format.PoolID{} && g.Pool != pool) {
		g, reach = nil, math.MaxInt // another file has taken its place
	}
	h.Head = g
	if reach > 0 {
		h.rotten = h.rotten || len(unread) == 0
		cause := format.ErrCorrupt
		if len(unread) > 0 {
			cause = unread[0].cause
		}
		h.Gaps = append(h.Gaps, history.Gap{Segment: path, Reach: reach, Cause: cause})
	}
	// A commit would begin where the last one ends, so bad pages further on hide none.
	if n := len(unread); n > 0 && (g == nil || reach > 0 || !endsAt(data, unread, g.Bytes)) {
		h.Gaps = append(h.Gaps, history.Gap{Segment: path, Reach: unread[n-1].end, Cause: unread[n-1].cause})
	}
	return nil
}

// A badRange is a part of a file that gave errors.
type badRange struct {
	start, end int
	cause      error
}

// endsAt reports whether the page at off was read, and is blank or past the end.
func endsAt(data []byte, unread []badRange, off int) bool {
	page := data[off:min(len(data), off+disk.PageSize)]
	return !slices.ContainsFunc(unread, func(r badRange) bool { return r.start <= off && off < r.end }) &&
		!slices.ContainsFunc(page, func(b byte) bool { return b != 0 })
}

// readStubbornly reads all of a segment that can be read, with zeros for the rest. It fails if
// the file's content is not what is wrong: the member has gone, or this user may not read it.
func readStubbornly(c *member.Conn, path string) (data []byte, unread []badRange, err error) {
	const tries = 4
	for range tries {
		if data, err = c.ReadFile(path, format.MaxSegmentBytes); err == nil {
			return data, nil, nil
		}
	}
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist) || !c.ReadFailed(err) {
		return nil, nil, err
	}
	data = nil
	for failures := 0; len(data) < format.MaxSegmentBytes; {
		page, off := disk.Buffer(disk.PageSize), len(data)
		n, err := c.ReadAt(path, page, int64(off))
		switch {
		case !c.Live():
			return nil, nil, c.Fault()
		case err == nil && n < disk.PageSize:
			return data, unread, nil
		case err == nil:
			data, failures = append(data, page...), 0
		case failures == tries: // where the file ends cannot be told
			return data, append(unread, badRange{off, math.MaxInt, err}), nil
		default:
			data, failures = append(data, make([]byte, disk.PageSize)...), failures+1
			unread = append(unread, badRange{off, len(data), err})
		}
	}
	return data, unread, nil
}

// WentBack reports that GoBack has found an older tree.
func (h *Holding) WentBack() bool { return h.older != nil && h.Head == h.older }

// GoBack makes the member's older tree its head, if it keeps one.
func (h *Holding) GoBack() {
	if h.older != nil {
		h.Head, h.Gaps = h.older, nil
	}
}

// Doubt says why the member may have taken commits after head, or returns nil.
// It is member.Unsound if those were read, and are known to be lost to it.
func (h *Holding) Doubt(head *format.Segment) (doubt error) {
	doubt = h.unproven
	if h.Head == nil {
		doubt = fmt.Errorf("its journal is gone, or %w", format.ErrCorrupt)
	}
	for _, gap := range h.Gaps {
		if gap.Hides(head) && (doubt == nil || member.Unsound(doubt)) {
			doubt = fmt.Errorf("its newest commits, in %s, cannot be read: %w", gap.Segment, gap.Cause)
		}
	}
	return doubt
}

// Damaged reports damage that joining the history of head will heal.
func (h *Holding) Damaged(head *format.Segment) bool {
	lacks := func(ref format.SegmentRef) bool { // a crash explains one that is still staged
		return !slices.Contains(h.segments, ref.Name()) && !slices.Contains(h.segments, ref.Name()+format.StagedSuffix)
	}
	return h.rotten || h.Head == nil || h.Head.Head() == head.Head() && slices.ContainsFunc(head.Earlier, lacks)
}

// whole returns the earlier segments that the member has files for. Each was synced before the next was begun.
// Where a segment is staged, the file under its real name may be the member's own short copy.
func (h *Holding) whole() (refs []format.SegmentRef) {
	if h.Head == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(h.Head.Earlier), func(ref format.SegmentRef) bool {
		return !slices.Contains(h.segments, ref.Name()) || slices.Contains(h.segments, ref.Name()+format.StagedSuffix)
	})
}
