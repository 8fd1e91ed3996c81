package format

import (
	"cmp"
	"math"
	"slices"

	"crfs/internal/crypt"
	"crfs/internal/placement"
	"crfs/internal/wire"
)

// An Epoch is one spell of writing, from a start to its end. The number orders
// epochs. Copies of a pool repeat numbers, so only the nonce identifies one.
type Epoch struct {
	Number uint32
	Nonce  uint64
}

// A Position names one commit.
type Position struct {
	Epoch uint32
	Seq   uint64 // commits are counted through all epochs
	Sum   uint64
}

// Compare ranks positions: a later epoch outranks any tail of an earlier one.
func (p Position) Compare(q Position) int {
	return cmp.Or(cmp.Compare(p.Epoch, q.Epoch), cmp.Compare(p.Seq, q.Seq))
}

func (p Position) appendTo(w *wire.Writer) {
	w.Uint(uint64(p.Epoch))
	w.Uint(p.Seq)
	w.Fixed(p.Sum)
}

func takeEpochNumber(r *wire.Reader) uint32 { return uint32(r.Len(math.MaxInt32)) }

func takePosition(r *wire.Reader) Position { return Position{takeEpochNumber(r), r.Uint(), r.Fixed()} }

// A Mark is a commit together with the identity of its epoch.
type Mark struct {
	Position
	Nonce uint64 // 0 where format 1 did not record it
}

func (m Mark) appendTo(w *wire.Writer) {
	m.Position.appendTo(w)
	w.Fixed(m.Nonce)
}

func takeMark(r *wire.Reader) Mark { return Mark{takePosition(r), r.Fixed()} }

// MaxAncestors is how many earlier epochs a header remembers.
const MaxAncestors = 1024

// A Branch records a forced start, and the commit that it left from.
type Branch struct {
	Token uint64
	From  Position
}

func (b Branch) appendTo(w *wire.Writer) {
	w.Fixed(b.Token)
	b.From.appendTo(w)
}

func takeBranch(r *wire.Reader) Branch { return Branch{r.Fixed(), takePosition(r)} }

// LastBranch returns the last forced start of the history, or the zero Branch.
func (h *Header) LastBranch() Branch {
	if len(h.Branches) == 0 {
		return Branch{}
	}
	return h.Branches[len(h.Branches)-1]
}

// A Header begins a segment. It holds all that is needed to open the pool, so only the newest segment need be found.
type Header struct {
	Pool       PoolID
	ShardPages int
	Epoch      Epoch
	After      Position // the commit before this segment's first
	Roster     Roster
	Prior      []MemberID // the voters before a change that may not have committed
	Branches   []Branch
	Checkpoint Checkpoint
	Earlier    []SegmentRef // the segments between the checkpoint and this one

	// Format 1 has none of the rest.
	Version      int
	Salt         Salt
	Acknowledged uint64 // the last commit that was known to be, when the segment began
	Ancestors    []Mark // the last commit of each earlier epoch that this one descends from, oldest first
	Features     []string
	Keys         crypt.List // empty unless the pool is encrypted
	Rest         Rest
}

// Encrypted reports whether the pool's commits, checkpoints and stripes are sealed.
func (h *Header) Encrypted() bool { return len(h.Keys.Keys) > 0 }

// The optional fields of a header.
const (
	descentField = iota + 1
	rosterField
	checkpointField
	featuresField
	keysField
	fastField
	domainsField
)

func (h *Header) frame() []byte {
	var w wire.Writer
	w.Raw(h.Pool[:])
	w.Len(h.ShardPages)
	w.Uint(uint64(h.Epoch.Number))
	w.Fixed(h.Epoch.Nonce)
	h.After.appendTo(&w)
	h.Roster.appendFixed(&w)
	appendMemberIDs(&w, h.Prior)
	w.Len(len(h.Branches))
	for _, b := range h.Branches {
		b.appendTo(&w)
	}
	h.Checkpoint.appendFixed(&w)
	w.Len(len(h.Earlier))
	for _, ref := range h.Earlier {
		w.Uint(ref.First)
		ref.Last.appendTo(&w)
		w.Len(ref.Bytes)
	}
	if h.Version > 1 {
		h.appendFields(&w)
	}
	return newFrame(segmentMagic, w)
}

func (h *Header) appendFields(w *wire.Writer) {
	appendField(w, descentField, func(w *wire.Writer) {
		w.Raw(h.Salt[:])
		w.Uint(h.Acknowledged)
		w.Len(len(h.Ancestors))
		for _, m := range h.Ancestors {
			m.appendTo(w)
		}
	})
	appendField(w, rosterField, h.Roster.appendRest)
	appendField(w, checkpointField, h.Checkpoint.appendRest)
	appendField(w, featuresField, func(w *wire.Writer) { appendFeatures(w, h.Features) })
	if h.Encrypted() {
		appendField(w, keysField, func(w *wire.Writer) { w.Raw(h.Keys.Encode()) })
	}
	if h.hasFast() {
		appendField(w, fastField, h.appendFast)
	}
	if slices.Contains(h.Features, Domains) {
		appendField(w, domainsField, h.Roster.appendDomains)
	}
}

func parseHeader(body []byte) (*Header, error) {
	r := wire.NewReader(body)
	h := &Header{Pool: take16(r), ShardPages: r.Len(maxShardPages), Version: 1}
	if h.ShardPages == 0 {
		r.Fail()
	}
	h.Epoch, h.After = Epoch{takeEpochNumber(r), r.Fixed()}, takePosition(r)
	h.Roster, h.Prior = takeFixedRoster(r), takeMemberIDs(r)
	h.Branches = TakeList(r, func() Branch { return takeBranch(r) })
	h.Checkpoint = takeFixedCheckpoint(r)
	h.Earlier = TakeList(r, func() SegmentRef { return SegmentRef{r.Uint(), takePosition(r), r.Len(MaxSegmentBytes)} })
	takeFields(r, h.takeField)
	if h.Roster.SurviveDomain && r.Done() == nil {
		h.Roster.Spreading = placement.SpreadingOf(h.Roster.Seats())
	}
	return h, r.Done()
}

func (h *Header) takeField(tag uint64, r *wire.Reader) bool {
	h.Version = Version
	switch tag {
	case descentField:
		h.Salt, h.Acknowledged = take16(r), r.Uint()
		h.Ancestors = TakeList(r, func() Mark { return takeMark(r) })
	case rosterField:
		h.Roster.takeRest(r)
	case checkpointField:
		h.Checkpoint.takeRest(r)
	case featuresField:
		h.Features = TakeList(r, r.String)
	case keysField:
		var err error
		h.Keys, err = crypt.ParseList(r.Rest())
		return err == nil && h.Keys.Pool == h.Pool
	case fastField:
		return h.takeFast(r)
	case domainsField:
		return h.Roster.takeDomains(r) && slices.Contains(h.Features, Domains)
	default:
		return false
	}
	return true
}
