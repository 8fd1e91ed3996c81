package history

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"crfs/blockstore/internal/format"
)

// Why no history could be chosen.
var (
	ErrForked    = errors.New("the pool has forked")
	ErrNoJournal = errors.New("no disk holds a readable journal")
)

// A Candidate is a directory and the newest segment that it holds, which may be nil.
type Candidate struct {
	Path string
	Head *format.Segment
	Fast bool // its own journal says so
}

// Choose returns the newest history that the candidates hold. Of a fork it
// takes only a side that has a majority to itself.
func Choose(candidates []Candidate) (*format.Segment, error) {
	var tips []*format.Segment
	for _, c := range candidates {
		if c.Head == nil || slices.ContainsFunc(tips, func(tip *format.Segment) bool { return Relate(tip, c.Head) == Behind }) {
			continue
		}
		tips = slices.DeleteFunc(tips, func(tip *format.Segment) bool { return Relate(tip, c.Head) == Ahead })
		tips = append(tips, c.Head)
	}
	tips = withoutStranded(tips, candidates)
	switch len(tips) {
	case 0:
		return nil, ErrNoJournal
	case 1:
		return tips[0], nil
	}
	var sides []string
	var winners []*format.Segment
	for _, tip := range tips {
		paths, slow := side(tip, tips, candidates)
		if 2*slow > len(tip.Roster.Voters()) {
			winners = append(winners, tip)
		}
		sides = append(sides, fmt.Sprintf("%q", paths))
	}
	if len(winners) == 1 {
		return winners[0], nil
	}
	return nil, fmt.Errorf("%w: %s were written to apart, and crfs never merges them; "+
		"mount each side read-only without the other, keep one, and empty the disks of the other", ErrForked, strings.Join(sides, " and "))
}

// withoutStranded drops the sides that only fast members are on, as those can never go on by themselves; unless that leaves none.
func withoutStranded(tips []*format.Segment, candidates []Candidate) []*format.Segment {
	others := slices.DeleteFunc(slices.Clone(tips), func(tip *format.Segment) bool {
		paths, slow := side(tip, tips, candidates)
		return len(paths) > 0 && slow == 0
	})
	if len(others) == 0 {
		return tips
	}
	return others
}

// side returns the paths of the candidates that follow tip and no other, and how many of them are not fast.
func side(tip *format.Segment, tips []*format.Segment, candidates []Candidate) (paths []string, slow int) {
	for _, c := range candidates {
		torn := slices.ContainsFunc(tips, func(other *format.Segment) bool { return (Relate(other, c.Head) == Behind) != (other == tip) })
		if !torn {
			paths = append(paths, c.Path)
		}
		if !torn && !c.Fast {
			slow++
		}
	}
	return paths, slow
}

// A Gap is a part of a member's journal that is there and could not be read.
type Gap struct {
	Segment string // the path of its file
	Reach   int    // how far into the file there may be commits
	Cause   error
}

// HidesFork reports whether a member whose readable journal ends in theirs, which may be nil, may have gone past a forced start of ours.
func (g Gap) HidesFork(ours, theirs *format.Segment) bool {
	return slices.ContainsFunc(ours.Branches, func(b format.Branch) bool {
		return (theirs == nil || !slices.Contains(theirs.Branches, b)) && g.Segment >= format.SegmentName(b.From.Epoch, 0)
	})
}

// Hides reports whether the gap may hold commits that come after head. A segment
// before head's own was closed by it, so whatever more that holds was never acknowledged.
func (g Gap) Hides(head *format.Segment) bool {
	name := head.Ref().Name()
	return g.Segment > name || g.Segment == name && g.Reach > head.Bytes
}
