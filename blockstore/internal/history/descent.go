// Package history decides which journal wins, who descends from whom, and who may write.
// Its functions are pure: they see only the segments, marks and members that they are given.
package history

import (
	"slices"

	"crfs/blockstore/internal/format"
)

// A Relation says how another history stands to ours.
type Relation int

// The relations between two histories.
const (
	Behind Relation = iota // or level: ours holds all that was acknowledged in it
	Ahead                  // it holds all that was acknowledged in ours, and outranks it
	Forked                 // each may hold acknowledged commits that the other lacks
)

// Relate says how the history that ends in theirs, which may be nil, stands to ours.
// Rank says which of the two would win. The winner must then be shown to descend from the other.
func Relate(ours, theirs *format.Segment) Relation {
	if theirs == nil {
		return Behind
	}
	switch rank := byRank(ours, theirs); {
	case rank == Behind && descends(ours, theirs), rank == Ahead && descends(theirs, ours):
		return rank
	}
	return Forked
}

// byRank orders two histories by their heads. A forced start knew nothing of the other side's
// last commits, so across a branch that side must have gone no further than the branch's start.
func byRank(ours, theirs *format.Segment) Relation {
	shared := 0
	for shared < min(len(ours.Branches), len(theirs.Branches)) && ours.Branches[shared] == theirs.Branches[shared] {
		shared++
	}
	weBranch, theyBranch := shared < len(ours.Branches), shared < len(theirs.Branches)
	switch {
	case weBranch && !theyBranch && theirs.Head().Compare(ours.Branches[shared].From) <= 0:
		return Behind
	case theyBranch && !weBranch && ours.Head().Compare(theirs.Branches[shared].From) <= 0:
		return Ahead
	case weBranch || theyBranch:
		return Forked
	case theirs.Head().Compare(ours.Head()) > 0:
		return Ahead
	}
	return Behind
}

// descends reports whether newer holds every commit that older shows to have been acknowledged.
// It goes back through older's epochs to the last that both went through.
func descends(newer, older *format.Segment) bool {
	line, acknowledged := newer.Line(), older.LastAcknowledged()
	for _, theirs := range slices.Backward(older.Line()) {
		if ours, shared := epochIn(line, theirs.Epoch); shared {
			return ours.Nonce == theirs.Nonce && acknowledged <= min(ours.Seq, theirs.Seq) && !disagree(newer, older)
		}
		if theirs.Epoch < line[0].Epoch {
			// Format 1 kept no ancestors, so there rank must do. Epochs that were forgotten show nothing.
			return len(newer.Ancestors) < format.MaxAncestors && acknowledged <= theirs.Seq && !disagree(newer, older)
		}
	}
	return acknowledged == 0
}

func epochIn(line []format.Mark, number uint32) (format.Mark, bool) {
	i := slices.IndexFunc(line, func(m format.Mark) bool { return m.Epoch == number })
	if i < 0 {
		return format.Mark{}, false
	}
	return line[i], true
}

// disagree reports that the two know different checksums for one commit, as when
// a running machine was set back and went on within the same epoch.
func disagree(a, b *format.Segment) bool {
	type number struct {
		epoch uint32
		seq   uint64
	}
	sums := map[number]uint64{}
	for _, p := range knownPositions(a) {
		sums[number{p.Epoch, p.Seq}] = p.Sum
	}
	return slices.ContainsFunc(knownPositions(b), func(p format.Position) bool {
		sum, known := sums[number{p.Epoch, p.Seq}]
		return known && sum != p.Sum
	})
}

func knownPositions(g *format.Segment) []format.Position {
	known := []format.Position{g.Checkpoint.At}
	for n := range g.Commits() + 1 {
		known = append(known, g.Position(n))
	}
	for _, ref := range g.Earlier {
		known = append(known, ref.Last)
	}
	for _, m := range g.Ancestors {
		known = append(known, m.Position)
	}
	return known
}

// Holds reports whether the history that ends in head went through the marked commit.
func Holds(head *format.Segment, m format.Mark) bool {
	line := head.Line()
	if ours, shared := epochIn(line, m.Epoch); shared {
		return (m.Nonce == 0 || m.Nonce == ours.Nonce) && m.Seq <= ours.Seq
	}
	return m.Epoch < line[0].Epoch
}

// MarkOf returns the mark, without a checksum, of commit seq in the history that ends in head.
func MarkOf(head *format.Segment, seq uint64) format.Mark {
	line := head.Line()
	i := slices.IndexFunc(line, func(m format.Mark) bool { return m.Seq >= seq })
	// The first epoch that is remembered began at a commit that is not.
	if i < 0 || seq == 0 || i == 0 && len(line) > 1 && seq < line[0].Seq {
		return format.Mark{}
	}
	return format.Mark{Position: format.Position{Epoch: line[i].Epoch, Seq: seq}, Nonce: line[i].Nonce}
}

// AncestorsAfter returns the ancestors of an epoch that goes on from head.
func AncestorsAfter(head *format.Segment) []format.Mark {
	line := head.Line()
	return line[max(0, len(line)-format.MaxAncestors):]
}
