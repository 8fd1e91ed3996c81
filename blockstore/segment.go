package blockstore

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"crfs/internal/disk"
	"crfs/internal/wire"
)

// The journal is a run of segment files, the same on every member. Each is a
// header frame and then commit frames, each of which names the checksum of the
// frame before it:
//
//	previous(8) changes
//
// A segment is never reopened: every start, join and change of the header begins a new one.
const (
	journalDir      = "journal"
	maxSegmentBytes = 256 << 20
)

// A position names one commit.
type position struct {
	epoch uint32
	seq   uint64
	sum   uint64
}

// compare ranks positions: a later epoch outranks any tail of an earlier one.
func (p position) compare(q position) int {
	return cmp.Or(cmp.Compare(p.epoch, q.epoch), cmp.Compare(p.seq, q.seq))
}

func (p position) appendTo(w *wire.Writer) {
	w.Uint(uint64(p.epoch))
	w.Uint(p.seq)
	w.Fixed(p.sum)
}

func takeEpoch(r *wire.Reader) uint32 { return uint32(r.Len(math.MaxInt32)) }

func takePosition(r *wire.Reader) position { return position{takeEpoch(r), r.Uint(), r.Fixed()} }

// A segmentRef names a segment and the part of it that counts.
type segmentRef struct {
	first uint64 // its first commit
	last  position
	bytes int
}

func (ref segmentRef) name() string { return segmentName(ref.last.epoch, ref.first) }

func segmentName(epoch uint32, first uint64) string {
	return fmt.Sprintf("%s/%08x-%016x", journalDir, epoch, first)
}

// A branch records a start without a majority: the one way that history can fork.
type branch struct {
	token uint64
	from  position
}

// A checkpoint is the whole index as of one commit, cut into stripes.
type checkpoint struct {
	at      position
	stripes []*Stripe
}

// A header holds all that is needed to open the pool, so only the newest segment need be found.
type header struct {
	pool       PoolID
	shardPages int
	epoch      uint32
	nonce      uint64   // of the epoch
	after      position // the commit before this segment's first
	roster     roster
	prior      []MemberID // the voters before a change that may not have committed
	branches   []branch
	checkpoint checkpoint
	earlier    []segmentRef // the segments between the checkpoint and this one
}

func (h *header) frame() []byte {
	var w wire.Writer
	w.Raw(h.pool[:])
	w.Len(h.shardPages)
	w.Uint(uint64(h.epoch))
	w.Fixed(h.nonce)
	h.after.appendTo(&w)
	h.roster.appendTo(&w)
	appendMemberIDs(&w, h.prior)
	w.Len(len(h.branches))
	for _, b := range h.branches {
		w.Fixed(b.token)
		b.from.appendTo(&w)
	}
	h.checkpoint.at.appendTo(&w)
	w.Len(len(h.checkpoint.stripes))
	for _, st := range h.checkpoint.stripes {
		w.Fixed(uint64(st.ID))
		st.appendTo(&w)
	}
	w.Len(len(h.earlier))
	for _, ref := range h.earlier {
		w.Uint(ref.first)
		ref.last.appendTo(&w)
		w.Len(ref.bytes)
	}
	return newFrame(segmentMagic, w)
}

func parseHeader(body []byte) (*header, error) {
	r, h := wire.NewReader(body), &header{}
	copy(h.pool[:], r.Raw(len(h.pool)))
	if h.shardPages = r.Len(maxShardPages); h.shardPages == 0 {
		r.Fail()
	}
	h.epoch, h.nonce, h.after = takeEpoch(r), r.Fixed(), takePosition(r)
	h.roster, h.prior = takeRoster(r), takeMemberIDs(r)
	h.branches = takeList(r, func() branch { return branch{r.Fixed(), takePosition(r)} })
	h.checkpoint.at = takePosition(r)
	h.checkpoint.stripes = takeList(r, func() *Stripe { return takeStripe(r, StripeID(r.Fixed())) })
	h.earlier = takeList(r, func() segmentRef { return segmentRef{r.Uint(), takePosition(r), r.Len(maxSegmentBytes)} })
	return h, r.Done()
}

// A segment is a header and the commits that chain from it.
type segment struct {
	*header
	frames  [][]byte // the header's, then each commit's
	changes [][]byte // of each commit
	bytes   int
}

func newSegment(h *header) *segment {
	frame := h.frame()
	return &segment{header: h, frames: [][]byte{frame}, bytes: len(frame)}
}

func (g *segment) commits() int { return len(g.changes) }

// position returns the last of the first n commits.
func (g *segment) position(n int) position {
	if n == 0 {
		return g.after
	}
	return position{g.epoch, g.after.seq + uint64(n), frameSum(g.frames[n])}
}

func (g *segment) head() position  { return g.position(g.commits()) }
func (g *segment) ref() segmentRef { return segmentRef{g.after.seq + 1, g.head(), g.bytes} }

// refs lists the whole journal, oldest first.
func (g *segment) refs() []segmentRef { return append(slices.Clone(g.earlier), g.ref()) }

func (g *segment) add(frame, changes []byte) {
	g.frames, g.changes, g.bytes = append(g.frames, frame), append(g.changes, changes), g.bytes+len(frame)
}

func (g *segment) lastSum() uint64 { return frameSum(g.frames[len(g.frames)-1]) }

// appendCommit chains a commit on.
func (g *segment) appendCommit(changes []byte) {
	w := make(wire.Writer, 0, 8+len(changes))
	w.Fixed(g.lastSum())
	w.Raw(changes)
	frame := newFrame(commitMagic, w)
	g.add(frame, frame[frameHead+8:][:len(changes)])
}

// parseSegment returns as much of data as forms a chain with at least one
// commit, or nil. rotten reports a sound commit beyond a break, which no crash leaves.
func parseSegment(data []byte) (g *segment, rotten bool) {
	frame, body := parseFrame(segmentMagic, data)
	h, err := parseHeader(body)
	if err != nil {
		return nil, hasCommit(data, 2)
	}
	g = &segment{header: h, frames: [][]byte{frame}, bytes: len(frame)}
	for {
		frame, body = parseFrame(commitMagic, data[g.bytes:])
		r := wire.NewReader(body)
		if previous, changes := r.Fixed(), r.Rest(); r.Done() == nil && previous == g.lastSum() {
			g.add(frame, changes)
		} else if g.commits() == 0 {
			return nil, hasCommit(data[g.bytes:], 1)
		} else {
			return g, hasCommit(data[g.bytes:], 1)
		}
	}
}

// hasCommit reports whether data holds at least count sound commit frames.
func hasCommit(data []byte, count int) bool {
	for ; len(data) >= disk.PageSize && count > 0; data = data[disk.PageSize:] {
		if frame, _ := parseFrame(commitMagic, data); frame != nil {
			count--
		}
	}
	return count == 0
}

// readSegment returns the member's copy of a segment, if it is sound.
func (l *link) readSegment(ref segmentRef) (*segment, error) {
	data, err := l.readFile(ref.name(), ref.bytes)
	if err != nil {
		return nil, err
	}
	if g, _ := parseSegment(data); g != nil && g.ref() == ref {
		return g, nil
	}
	return nil, fmt.Errorf("%s %w", ref.name(), errCorrupt)
}
