package blockstore

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

var errForked = errors.New("the pool has forked")

type relation int

const (
	behind relation = iota // or level
	ahead
	forked
)

// relate says how the history that ends in theirs stands to ours. Majorities
// overlap, so two histories with the same branches are one, and the rank of
// their heads orders them. Across a branch, the side without it must have
// gone no further than the point that it left from.
func relate(ours, theirs *segment) relation {
	if theirs == nil {
		return behind
	}
	shared := 0
	for shared < min(len(ours.branches), len(theirs.branches)) && ours.branches[shared] == theirs.branches[shared] {
		shared++
	}
	weBranch, theyBranch := shared < len(ours.branches), shared < len(theirs.branches)
	switch {
	case weBranch && !theyBranch && theirs.head().compare(ours.branches[shared].from) <= 0:
		return behind
	case theyBranch && !weBranch && ours.head().compare(theirs.branches[shared].from) <= 0:
		return ahead
	case weBranch || theyBranch || ours.epoch == theirs.epoch && ours.nonce != theirs.nonce:
		return forked
	case theirs.head().compare(ours.head()) > 0:
		return ahead
	}
	return behind
}

// chooseHistory returns the newest history that the members hold. Of a fork it
// takes only a side that has a majority to itself.
func chooseHistory(members []*finding) (*segment, error) {
	var tips []*segment
	for _, f := range members {
		if f.head == nil || slices.ContainsFunc(tips, func(tip *segment) bool { return relate(tip, f.head) == behind }) {
			continue
		}
		tips = slices.DeleteFunc(tips, func(tip *segment) bool { return relate(tip, f.head) == ahead })
		tips = append(tips, f.head)
	}
	switch len(tips) {
	case 0:
		return nil, errors.New("no disk holds a readable journal")
	case 1:
		return tips[0], nil
	}
	var sides []string
	var winners []*segment
	for _, tip := range tips {
		paths := side(tip, tips, members)
		if 2*len(paths) > len(tip.roster.voters()) {
			winners = append(winners, tip)
		}
		sides = append(sides, quoted(paths))
	}
	if len(winners) == 1 {
		return winners[0], nil
	}
	return nil, fmt.Errorf("%w: %s were written to apart, and crfs never merges them; "+
		"mount each side read-only without the other, keep one, and empty the disks of the other", errForked, strings.Join(sides, " and "))
}

// side returns the paths of the members that follow tip and no other.
func side(tip *segment, tips []*segment, members []*finding) (paths []string) {
	for _, f := range members {
		torn := slices.ContainsFunc(tips, func(other *segment) bool { return (relate(other, f.head) == behind) != (other == tip) })
		if !torn {
			paths = append(paths, f.path)
		}
	}
	return paths
}

func quoted(paths []string) string { return fmt.Sprintf("%q", paths) }
