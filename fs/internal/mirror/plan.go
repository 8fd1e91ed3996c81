package mirror

import (
	"slices"

	"crfs/fs/internal/layout"
	"crfs/fs/internal/versions"
)

// Ages says how new the data in a backup is. The zero value vouches for nothing.
type Ages struct{ runs []run }

// A run has written the extents of a backup with births from first to last, when the pool had those born before a generation.
type run struct{ first, last, before layout.Generation }

// NewAges matches the ties of a backup with those of its pool. A run that the pool does not know, as after a rollback, counts for nothing.
func NewAges(pool, backup []versions.Tie) (a Ages) {
	backup = slices.DeleteFunc(slices.Clone(backup), func(tie versions.Tie) bool { return tie.Kind == versions.Sent })
	for i, tie := range backup {
		sent := slices.IndexFunc(pool, func(other versions.Tie) bool { return other.Kind == versions.Sent && other.Run == tie.Run })
		if sent < 0 {
			continue
		}
		r := run{last: tie.Generation, before: pool[sent].Generation + 1}
		if tie.Kind == versions.Begun {
			r.first, r.last = tie.Generation+1, ^layout.Generation(0)
			if i+1 < len(backup) {
				r.last = backup[i+1].Generation
			}
		}
		a.runs = append(a.runs, r)
	}
	return a
}

// Before returns, for the birth of an extent of the backup, the first birth in the pool that it may lack. 0 means that its data is in doubt.
func (a Ages) Before(birth layout.Generation) layout.Generation {
	for _, r := range a.runs {
		if r.first <= birth && birth <= r.last {
			return r.before
		}
	}
	return 0
}

// An Action is what a range of a copy needs.
type Action int

// The actions.
const (
	Punch   Action = iota // the pool has a hole there
	Copy                  // the pool has other data
	Compare               // it may have
)

// A Step is an action on a range. Unless it is a Punch, that is a part of an extent of the pool.
type Step struct {
	Action Action
	layout.Extent
}

// Plan returns in order what makes a copy's bytes, from one offset up to another, those of its file. It is given all the extents of both that meet the range.
func (a Ages) Plan(file, copied []layout.Extent, from, to int64) (steps []Step) {
	for from < to {
		want, wanted, end := at(&file, from, to)
		have, had, end := at(&copied, from, end)
		switch before := a.Before(have.Birth); {
		case !wanted && had:
			steps = append(steps, Step{Punch, have.Clip(from, end)})
		case !wanted || had && want.Birth < before:
		case had && before == 0:
			steps = extend(steps, Step{Compare, want.Clip(from, end)})
		default:
			steps = extend(steps, Step{Copy, want.Clip(from, end)})
		}
		from = end
	}
	return steps
}

// at drops the extents that end by an offset, and returns the one that is there, if any, and how far that goes on.
func at(extents *[]layout.Extent, off, limit int64) (e layout.Extent, there bool, end int64) {
	for len(*extents) > 0 && (*extents)[0].End() <= off {
		*extents = (*extents)[1:]
	}
	if len(*extents) == 0 {
		return e, false, limit
	}
	if e = (*extents)[0]; e.Start > off {
		return e, false, min(limit, e.Start)
	}
	return e, true, min(limit, e.End())
}

// extend keeps the cuts of a copy from cutting up what replaces it.
func extend(steps []Step, s Step) []Step {
	if last := len(steps) - 1; last >= 0 && steps[last].Action == s.Action && steps[last].End() == s.Start && steps[last].InLine(s.Extent) {
		steps[last].Span.Length += s.Span.Length
		return steps
	}
	return append(steps, s)
}
