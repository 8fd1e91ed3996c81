package survey

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/internal/disk"
	"crfs/internal/location"
)

var errWrittenApart = errors.New("it was written to apart from this pool; save what you need from it, then empty it")

// Judge sets the state of one of the pool's directories, by the history that ends in head and the members that it has now.
func (r *Result) Judge(head *format.Segment, roster *format.Roster) {
	m, theirs := roster.Member(r.ID()), r.Journal.Head
	known, relation := m != nil && m.Token == r.Label.Token, history.Relate(head, theirs)
	switch {
	case slices.Contains(roster.Removed, r.Label.Token):
		r.State, r.Err = Removed, errors.New("it was removed from the pool; empty it to use it again")
	case slices.ContainsFunc(r.Journal.Gaps, func(g history.Gap) bool { return !known || g.HidesFork(head, theirs) }):
		// Taking it for a blank, or for behind, would overwrite what could not be read.
		r.State, r.Err = Absent, fmt.Errorf("%s cannot be read: %w", r.Journal.Gaps[0].Segment, r.Journal.Gaps[0].Cause)
	case !known && (theirs != nil || r.noShards) && relation == history.Behind:
		r.State = Blank // a join that was cut short
	case !known || relation == history.Forked:
		r.State, r.Err = Forked, errWrittenApart
	case relation == history.Ahead:
		r.State, r.Err = Newer, errors.New("it holds newer commits than the running pool; mount again")
	}
}

// Disown marks a directory that Judge passed, and whose journal contradicts the pool's.
func (r *Result) Disown() { r.State, r.Err = Forked, errWrittenApart }

// Settle decides on the pool, its history and the state of each result. It returns those that are members.
func Settle(found []*Result, want format.PoolID) (members []*Result, head *format.Segment, err error) {
	pool, err := ChoosePool(found, want)
	if err != nil {
		return nil, nil, err
	}
	var candidates []history.Candidate
	for _, r := range found {
		if r.State == Returned && r.Label.Pool != pool {
			r.State, r.Err = Foreign, fmt.Errorf("it belongs to pool %s", r.Label.Pool)
		} else if r.State == Returned {
			members, candidates = append(members, r), append(candidates, history.Candidate{Path: r.Path, Head: r.Journal.Head, Fast: r.Fast()})
		}
	}
	if head, err = history.Choose(candidates); err != nil {
		return nil, nil, errors.Join(err, denied(found))
	}
	for _, r := range members {
		r.Judge(head, &head.Roster)
		if r.State == Returned && r.Journal.Contradicts(head, Conns(members)) {
			r.Disown()
		}
	}
	for _, r := range members {
		better := func(other *Result) bool {
			return other != r && other.State == Returned && other.Label == r.Label && !r.outranks(other, head)
		}
		if i := slices.IndexFunc(members, better); i >= 0 && r.State == Returned {
			r.State, r.Err = Duplicate, fmt.Errorf("it is a copy of %q", members[i].Path)
		}
	}
	return slices.DeleteFunc(members, func(r *Result) bool { return r.State != Returned }), head, nil
}

// GoBack has the members show their older trees. It sets aside those that have
// only the tree of head, unless all have, and reports whether it did.
func GoBack(members []*Result, head *format.Segment) bool {
	for _, r := range members {
		r.Journal.GoBack()
	}
	acknowledged := history.MarkOf(head, head.LastAcknowledged()).Position
	older := func(r *Result) bool {
		// A catching up that was cut short may have brought just one commit, which no later one shows to be acknowledged.
		return r.Journal.WentBack() || r.Journal.Head != nil && r.Journal.Head.Head().Compare(acknowledged) < 0
	}
	if !slices.ContainsFunc(members, older) {
		return false
	}
	for _, r := range members {
		if !older(r) {
			r.State, r.Err = Newer, errors.New("it holds the newer tree")
		}
	}
	return true
}

// outranks picks between two copies of a member: the newer, else the one at the member's path.
func (r *Result) outranks(other *Result, head *format.Segment) bool {
	ours, theirs := r.Journal.Head, other.Journal.Head
	if ours == nil || theirs == nil {
		return theirs == nil
	}
	if order := ours.Head().Compare(theirs.Head()); order != 0 {
		return order > 0
	}
	if r.soundLabels != other.soundLabels {
		return r.soundLabels
	}
	return r.Path == head.Roster.Member(r.ID()).Path
}

// ChoosePool returns want, or else the pool with the most directories. It fails
// if one of that pool's is in use, or in a format that this build does not know.
func ChoosePool(found []*Result, want format.PoolID) (format.PoolID, error) {
	votes, held := map[format.PoolID]int{}, map[format.Label]bool{}
	for _, r := range found {
		if errors.Is(r.Err, format.ErrUnsupported) {
			return want, fmt.Errorf("%q: %w", r.Path, r.Err)
		}
		if r.State == Returned || r.State == Duplicate {
			votes[r.Label.Pool]++
			held[r.Label] = held[r.Label] || r.State == Returned
		}
	}
	best, tie := want, false
	for pool, count := range votes {
		if count > votes[best] {
			best, tie = pool, false
		} else if count == votes[best] && pool != best {
			tie = true
		}
	}
	if votes[best] == 0 {
		return want, causedBy{fmt.Errorf("%w: none of the pool's is there: %s", errs.ErrTooFew, explain(found)), denied(found)}
	}
	if tie {
		return want, errors.New("the disks belong to several pools; give those of one")
	}
	for _, r := range found {
		if errors.Is(r.Err, disk.ErrLocked) && r.Label.Pool == best && !held[r.Label] {
			return want, r.inUse()
		}
	}
	return best, nil
}

func (r *Result) inUse() error {
	where := ""
	if r.Info().Host != "" && !location.IsBucket(r.Path) {
		where = ", perhaps on another host (one that has crashed or is cut off holds it for its disk_timeout)"
	}
	return fmt.Errorf("the pool is already mounted or open%s: %q is %w", where, r.Path, disk.ErrLocked)
}

// causedBy lets errors.Is find a cause that the text already tells of.
type causedBy struct {
	error
	cause error
}

func (e causedBy) Unwrap() error        { return e.error }
func (e causedBy) Is(target error) bool { return errors.Is(e.cause, target) }

// denied returns the first refusal of permission.
func denied(found []*Result) error {
	for _, r := range found {
		if errors.Is(r.Err, fs.ErrPermission) {
			return r.Err
		}
	}
	return nil
}

func explain(found []*Result) string {
	var parts []string
	for _, r := range found {
		text := fmt.Sprintf("%q is %s", r.Path, r.State)
		if r.State == Blank && r.Info().Mount != r.Path {
			text = fmt.Sprintf("%q is an empty directory, with no disk mounted on it", r.Path)
		} else if r.Err != nil && !errors.Is(r.Err, fs.ErrNotExist) {
			text += fmt.Sprintf(" (%v)", r.Err)
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, "; ")
}
