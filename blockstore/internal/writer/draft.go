package writer

import (
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/internal/placement"
)

// A Kind is what a stripe is begun for.
type Kind struct {
	format.Class
	Urgency placement.Urgency
	Narrow  bool // it is a draft that may leave a fixed code
	// Settling marks a draft of data from fast members.
	Settling bool
}

func (k Kind) open() *Open {
	return &Open{Stripe: format.Stripe{Class: k.Class}, urgency: k.Urgency, narrow: k.Narrow, draft: true, fresh: k.Settling}
}

// Draft begins a stripe for copies of data that lies elsewhere. No file points to it and no commit waits for it, so it
// can be given up at any time. Fill and Seal it, Await it, and then Publish or Discard it.
func (w *Writer) Draft(s *core.State, kind Kind) (*Open, error) {
	o := kind.open()
	if err := w.begin(s, o); err != nil {
		return nil, err
	}
	w.drafts[o.ID] = o
	return o, nil
}

// MaxDrafts returns how many there should be at once.
func (w *Writer) MaxDrafts(s *core.State) int { return max(2, w.stripeLimit(s)*2/3) }

// Takes reports whether more of a kind may be added to a draft.
func (o *Open) Takes(s *core.State, kind Kind) bool {
	return o.Length < o.capacity && o.Class == kind.Class && o.narrow == kind.Narrow && o.rule == s.Journal.Roster().Rule
}

// Await returns once a draft has all the shards that it will get.
func (w *Writer) Await(s *core.State, o *Open) {
	for o.seal != nil {
		w.awaitSeal(s)
	}
}

// Publish gives a draft its record, with all its data live.
func (w *Writer) Publish(s *core.State, o *Open) {
	if st := record(s, o); len(w.exposed) > 0 && exposed(s, st) { // its data may be from one of those
		w.exposed = append(w.exposed, st.ID)
	}
	w.forget(s, o)
	w.reportHoles(o)
}
