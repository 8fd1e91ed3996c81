package history

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"crfs/blockstore/internal/format"
)

// A story builds segments as stores would. Each method leaves its argument as it is.
type story struct{ *rand.Rand }

func newStory(seed uint64) story { return story{rand.New(rand.NewPCG(seed, 0))} }

func (s story) create(members int) *format.Segment {
	h := &format.Header{Version: format.Version, Epoch: format.Epoch{Number: 1, Nonce: s.Uint64()}}
	for id := range members {
		h.Roster.Members = append(h.Roster.Members, format.Member{ID: format.MemberID(id + 1)})
	}
	return s.commit(format.NewSegment(h, nil), 1)
}

// commit adds commits, of which all but the last are known to be acknowledged.
func (s story) commit(g *format.Segment, count int) *format.Segment {
	next := &format.Segment{Header: g.Header, Frames: slices.Clone(g.Frames), Changes: slices.Clone(g.Changes), Bytes: g.Bytes}
	for range count {
		next.Append([]byte{byte(s.Uint32()), byte(s.Uint32()), byte(s.Uint32()), byte(s.Uint32())})
	}
	return next
}

// start begins an epoch with one commit.
func (s story) start(g *format.Segment, number uint32, forced bool) *format.Segment {
	h := *g.Header
	h.Version, h.Epoch, h.After = format.Version, format.Epoch{Number: number, Nonce: s.Uint64()}, g.Head()
	if h.Ancestors, h.Acknowledged = AncestorsAfter(g), g.LastAcknowledged(); forced {
		h.Branches = append(slices.Clone(h.Branches), format.Branch{Token: s.Uint64(), From: g.Head()})
	}
	return s.commit(format.NewSegment(&h, nil), 1)
}

func TestRelate(t *testing.T) {
	s := newStory(1)
	base := s.commit(s.create(3), 3)
	second := s.commit(s.start(base, 2, false), 2)
	ancient := base
	for number := range uint32(format.MaxAncestors + 1) {
		ancient = s.start(ancient, number+2, false)
	}
	formatOne := func(epoch uint32, after uint64) *format.Segment {
		return s.commit(format.NewSegment(&format.Header{Version: 1, Epoch: format.Epoch{Number: epoch, Nonce: s.Uint64()}, After: format.Position{Epoch: epoch, Seq: after}}, nil), 3)
	}
	for name, c := range map[string]struct {
		ours, theirs *format.Segment
		want         Relation
	}{
		"level":                             {base, base, Behind},
		"an earlier commit":                 {s.commit(base, 2), base, Behind},
		"an earlier epoch":                  {second, base, Behind},
		"a tail that was not acknowledged":  {second, s.commit(base, 1), Behind},
		"a start that was not acknowledged": {s.start(base, 3, false), s.start(base, 2, false), Behind},
		"a tail that was acknowledged":      {second, s.commit(base, 2), Forked},
		"a copy that reused an epoch":       {s.start(second, 3, false), s.start(base, 2, false), Forked},
		"a copy with an epoch of its own":   {s.start(base, 3, false), second, Forked},
		"a machine that was set back":       {s.commit(base, 3), s.commit(base, 1), Forked},
		"what a forced start left from":     {s.start(base, 2, true), base, Behind},
		"any tail past a forced start":      {s.start(base, 2, true), s.commit(base, 1), Forked},
		"two forced starts":                 {s.start(base, 2, true), s.start(base, 3, true), Forked},
		"an epoch that was forgotten":       {ancient, base, Forked},
		"format 1 before the upgrade":       {s.start(formatOne(5, 20), 6, false), formatOne(4, 10), Behind},
	} {
		mirrored := map[Relation]Relation{Behind: Ahead, Forked: Forked}[c.want]
		if c.ours == c.theirs {
			mirrored = Behind
		}
		if got, back := Relate(c.ours, c.theirs), Relate(c.theirs, c.ours); got != c.want || back != mirrored {
			t.Errorf("%s: got %d and %d, want %d and %d", name, got, back, c.want, mirrored)
		}
	}
}

// In a random tree of histories, one is behind another only if that holds all its
// acknowledged commits, and always if it is an ancestor.
func TestBehindMeansDescent(t *testing.T) {
	type node struct {
		head    *format.Segment
		commits []format.Position
	}
	for seed := range uint64(100) {
		s := newStory(seed)
		first := s.create(3)
		nodes := []node{{first, []format.Position{first.Head()}}}
		for len(nodes) < 25 {
			from := nodes[s.IntN(len(nodes))]
			next := s.commit(from.head, 1)
			if s.IntN(3) == 0 {
				next = s.start(from.head, from.head.Epoch.Number+1+s.Uint32N(2), false)
			}
			nodes = append(nodes, node{next, append(slices.Clone(from.commits), next.Head())})
		}
		for _, a := range nodes {
			for _, b := range nodes {
				behind, acknowledged := Relate(a.head, b.head) == Behind, b.commits[:b.head.LastAcknowledged()]
				if slices.Contains(a.commits, b.head.Head()) && !behind {
					t.Fatalf("seed %d: an ancestor is not behind", seed)
				}
				// Within one epoch only the checksums that both heads know can tell.
				n := len(acknowledged)
				if behind && n > 0 && (n > len(a.commits) || a.commits[n-1].Epoch != acknowledged[n-1].Epoch) {
					t.Fatalf("seed %d: %v is behind %v, which lacks its commit %d", seed, b.commits, a.commits, n)
				}
			}
		}
	}
}

func TestChooseTakesAForkOnlyWithAMajority(t *testing.T) {
	s := newStory(1)
	base := s.create(3)
	a, b := s.commit(s.start(base, 2, false), 2), s.commit(s.start(base, 2, false), 5)
	if got, err := Choose([]Candidate{{Path: "1", Head: b}, {Path: "2", Head: a}, {Path: "3", Head: a}}); got != a {
		t.Errorf("two against one gave %v", err)
	}
	if _, err := Choose([]Candidate{{Path: "1", Head: b}, {Path: "2", Head: a}, {Path: "3", Head: base}}); !errors.Is(err, ErrForked) {
		t.Errorf("one against one gave %v", err)
	}
	if got, err := Choose([]Candidate{{Path: "1", Head: nil}, {Path: "2", Head: base}, {Path: "3", Head: b}}); got != b {
		t.Errorf("one line gave %v", err)
	}
}

func subset(ids []format.MemberID, bits int) []format.MemberID {
	return slices.DeleteFunc(slices.Clone(ids), func(id format.MemberID) bool { return bits>>id&1 == 0 })
}

func TestEveryMajorityMeetsEveryHalf(t *testing.T) {
	all := []format.MemberID{0, 1, 2, 3, 4, 5}
	for n := 2; n <= len(all); n++ {
		votes := Votes{Voters: all[:n]}
		for a := range 1 << n {
			for b := range 1 << n {
				if a&b == 0 && votes.Half(subset(all, a)) && votes.Majority(subset(all, b)) {
					t.Fatalf("of %d, %b may commit while %b starts", n, a, b)
				}
			}
		}
	}
}

func TestVouches(t *testing.T) {
	s := newStory(1)
	base := s.create(4)
	head := s.commit(s.start(base, 2, false), 2)
	receipt := func(writers ...format.MemberID) *format.Receipt {
		return &format.Receipt{Epoch: head.Epoch, From: base.Line()[0], Writers: writers, Outbid: []uint64{77}}
	}
	half := func(latest format.Epoch) []Witness { return []Witness{{1, head.Epoch}, {2, latest}} }
	for name, c := range map[string]struct {
		receipt   *format.Receipt
		head      *format.Segment
		witnesses []Witness
		want      bool
	}{
		"all took the last commit":       {receipt(1, 2, 3, 4), head, half(head.Epoch), true},
		"one of the half is stale":       {receipt(1, 3), head, half(base.Epoch), true},
		"a start that it outbid":         {receipt(1, 3), head, half(format.Epoch{Number: 2, Nonce: 77}), true},
		"a start cut short before":       {receipt(1, 2), base, []Witness{{1, base.Epoch}, {2, base.Epoch}}, true},
		"a copy from before the epoch":   {&format.Receipt{Epoch: head.Epoch, From: base.Line()[0], Writers: []format.MemberID{1}, Begun: true}, base, []Witness{{1, base.Epoch}}, false},
		"no receipt":                     {nil, head, half(head.Epoch), false},
		"the other half went on":         {receipt(3, 4), head, half(head.Epoch), false},
		"another host reserved an epoch": {receipt(1, 2), head, half(format.Epoch{Number: 3, Nonce: 5}), false},
		"or the same number":             {receipt(1, 2), head, half(format.Epoch{Number: 2, Nonce: 5}), false},
		"a copy of the pool":             {receipt(1, 2), s.start(base, 2, false), half(head.Epoch), false},
	} {
		if got := Vouches(c.receipt, c.head, c.witnesses); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestMayDiscard(t *testing.T) {
	s := newStory(1)
	old := s.commit(s.create(4), 2)
	stamp := func(g *format.Segment) format.Stamp {
		return format.Stamp{At: g.Line()[len(g.Ancestors)], Acknowledged: MarkOf(g, g.LastAcknowledged()), Branch: g.LastBranch()}
	}
	tail, newer := stamp(s.commit(old, 1)), stamp(s.commit(old, 2))
	for name, c := range map[string]struct {
		stamp format.Stamp
		head  *format.Segment
		least Turnout
	}{
		"it is behind":                       {stamp(old), s.commit(old, 5), Minority},
		"the disks were forced on elsewhere": {newer, s.start(old, 2, true), Minority},
		"it was forced on, and they went on": {stamp(s.commit(s.start(old, 2, true), 2)), s.commit(old, 1), Minority},
		"it was forced on from them":         {stamp(s.commit(s.start(old, 2, true), 2)), old, Everyone},
		"it saw a tail":                      {tail, old, Quorum},
		"it saw acknowledged commits":        {newer, old, Everyone},
		"the pool has gone on elsewhere":     {newer, s.start(old, 2, false), Everyone},
		"it saw a copy's epoch":              {stamp(s.commit(s.start(old, 2, false), 2)), s.commit(s.start(old, 2, false), 9), Everyone},
	} {
		for turnout := range Everyone + 1 {
			if got := MayDiscard(c.stamp, c.head, turnout); got != (turnout >= c.least) {
				t.Errorf("%s: turnout %d gave %v", name, turnout, got)
			}
		}
	}
}

func TestAGapHidesOnlyWhatComesAfterTheHead(t *testing.T) {
	s := newStory(1)
	head := s.start(s.create(2), 2, false)
	name := head.Ref().Name()
	for gap, want := range map[Gap]bool{
		{Segment: format.SegmentName(1, 1), Reach: 1 << 30}: false, {Segment: name, Reach: head.Bytes}: false,
		{Segment: name, Reach: head.Bytes + 1}: true, {Segment: format.SegmentName(3, 1), Reach: 1}: true,
	} {
		if gap.Hides(head) != want {
			t.Errorf("%+v: got %v", gap, !want)
		}
	}
}
