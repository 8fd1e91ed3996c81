package mover

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/writer"
	"crfs/internal/placement"
)

const (
	// The data of so many stripes, or of fewer that have so many runs, is put in order together.
	sortedStripes = 4096
	sortedRuns    = 1 << 17
	// stepStripes is how many new stripes one step fills.
	stepStripes = 16
	// settlingUrgency is that of data in memory: writes have been accepted, and the copy frees no room on the hard disks.
	settlingUrgency = placement.Accepted
)

// A Settler makes one pass over the stripes on fast members, and moves their data to the hard disks, file by file.
type Settler struct {
	Mover *Mover
	Again bool // it follows one that has lacked room

	after   format.StripeID
	ids     []format.StripeID // that are in hand
	runs    []format.Claim    // of those, what is still to be copied
	classes map[format.StripeID]format.Class
	// Failure is why the pass has left data where it is, if it has. One that may pass goes before damage.
	Failure error
}

// Step does a bounded part of the pass, and reports whether there is more. If it fails it may be called again.
func (t *Settler) Step(ctx context.Context, files Files) (more bool, err error) {
	switch {
	case len(t.runs) > 0:
		if t.Mover.Regroup(ctx, t.nextRuns(), files, settling) != nil {
			t.runs = nil // the stripes are moved one by one, which gets all that can be had
		}
	case len(t.ids) > 0:
		t.moveRest(ctx, files)
	default:
		err = t.sort(files)
		return len(t.ids) > 0, err
	}
	return true, ctx.Err()
}

func settling(class format.Class) writer.Kind {
	kind := SameClass(class)
	kind.Settling, kind.Urgency = true, settlingUrgency
	return kind
}

// sort takes the next stripes in hand.
func (t *Settler) sort(files Files) error {
	ids := core.Get(t.Mover.Core, func(s *core.State) []format.StripeID { return s.Ledger.FastStripes(t.after, sortedStripes) })
	var runs []format.Claim
	t.classes = map[format.StripeID]format.Class{}
	for ; len(ids) > 0 && len(runs) < sortedRuns; ids = ids[1:] {
		used, err := files.InUse(ids[0])
		if err != nil {
			return err
		}
		t.classes[ids[0]] = core.Get(t.Mover.Core, func(s *core.State) format.Class { return t.Mover.Writer.ClassOf(s, ids[0]) })
		t.after, t.ids, runs = ids[0], append(t.ids, ids[0]), append(runs, used...)
	}
	slices.SortFunc(runs, func(a, b format.Claim) int {
		return cmp.Or(compareClasses(t.classes[a.Stripe], t.classes[b.Stripe]), cmp.Compare(a.Inode, b.Inode),
			cmp.Compare(a.Owner.Offset, b.Owner.Offset), cmp.Compare(a.Stripe, b.Stripe), cmp.Compare(a.Span.Offset, b.Span.Offset))
	})
	t.runs = runs
	return nil
}

// nextRuns takes as many as fill whole stripes.
func (t *Settler) nextRuns() (runs []format.Claim) {
	room := stepStripes * core.Get(t.Mover.Core, func(s *core.State) int { return t.Mover.Writer.Capacity(t.Mover.Writer.FullShape(s)) })
	for len(t.runs) > 0 && room > 0 {
		run := Before(t.runs[0], room)
		if t.runs[0] = After(t.runs[0], run.Length); t.runs[0].Length == 0 {
			t.runs = t.runs[1:]
		}
		runs, room = append(runs, run), room-run.Length
	}
	return runs
}

// moveRest deals with some of the stripes in hand that still hold data.
func (t *Settler) moveRest(ctx context.Context, files Files) {
	t.ids = slices.DeleteFunc(t.ids, func(id format.StripeID) bool {
		live, err := files.Live(id)
		return live == 0 && err == nil
	})
	some := t.ids[:min(len(t.ids), stepStripes)]
	failures := t.Mover.Move(ctx, some, files, false)
	if ctx.Err() != nil {
		return
	}
	t.ids = t.ids[len(some):]
	for _, err := range failures {
		if err != nil && (t.Failure == nil || errors.Is(t.Failure, errs.ErrUnreadable)) {
			t.Failure = err
		}
	}
}
