package survey

import (
	"errors"
	"slices"

	"crfs/blockstore/internal/format"
)

// Fast reports a directory whose own journal says that it is a fast member.
func (r *Result) Fast() bool {
	return r.Journal != nil && r.Journal.Head != nil && r.Journal.Head.Roster.IsFast(r.ID())
}

// SlowPaths returns the paths of all but the fast members.
func SlowPaths(found []*Result) (paths []string) {
	for _, r := range found {
		if !r.Fast() {
			paths = append(paths, r.Path)
		}
	}
	return paths
}

// ErrNoUnsettled reports that no fast member has changes that the hard disks lack.
var ErrNoUnsettled = errors.New("no fast disk with unsettled changes is there")

// SettleOnFast is Settle by the journals of the fast members that were left resting. The others count as members whatever
// they have gone on to, for reading their shards: each stripe's salt keeps one of another history from passing.
func SettleOnFast(found []*Result, pool format.PoolID) (members []*Result, head *format.Segment, err error) {
	rested := func(r *Result) bool {
		return r.State == Returned && r.Label.Pool == pool && r.Fast() && r.Journal.Head.Rest.Phase == format.Resting
	}
	fast := slices.DeleteFunc(slices.Clone(found), func(r *Result) bool { return !rested(r) })
	if len(fast) == 0 {
		return nil, nil, ErrNoUnsettled
	}
	if members, head, err = Settle(fast, pool); err != nil {
		return nil, nil, err
	}
	for _, r := range found {
		if r.State != Returned || slices.Contains(fast, r) {
			continue
		}
		m, taken := head.Roster.Member(r.ID()), slices.ContainsFunc(members, func(other *Result) bool { return other.ID() == r.ID() })
		if r.Label.Pool != pool || m == nil || m.Token != r.Label.Token || m.Fast || taken {
			r.State, r.Err = Newer, errors.New("the fast disk does not know it")
			continue
		}
		members = append(members, r)
	}
	return members, head, nil
}
