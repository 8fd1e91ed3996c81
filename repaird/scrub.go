package repaird

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/repaird/internal/notes"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/walk"
	"crfs/repaird/internal/words"
)

// A ScrubReport is the outcome of a scrub. Found and Healed count damaged shards, labels and journal copies.
type ScrubReport struct {
	Finished time.Time `json:"finished"`
	Checked  int64     `json:"checked_bytes"`
	Found    int64     `json:"found"`
	Healed   int64     `json:"healed"`

	Unrecoverable int64    `json:"unrecoverable_stripes"`
	Files         []string `json:"damaged_files,omitempty"` // the first of those that they hold
	FileCount     int64    `json:"damaged_count"`

	Distrusted []string `json:"distrusted_hosts,omitempty"` // as in Report
}

// scrubState is how far a scrub has come.
type scrubState struct {
	Running bool                `json:"running"`
	After   blockstore.StripeID `json:"after"`
	Left    int64               `json:"left"` // stripes; counting them keeps a steady writer from making it endless
	Checked int64               `json:"checked"`
	Healed  int64               `json:"healed"`
}

// openStripes allows for stripes that were open when a scrub began, and are sealed among the older ones.
const openStripes = 64

// Scrub verifies every block, label and journal copy on the members that are
// there, and heals what it can. It joins a scrub that is under way. On a
// read-only pool it verifies the blocks, and heals nothing.
func (d *Daemon) Scrub(ctx context.Context) (ScrubReport, error) {
	report, err := d.command(ctx, func() (*job, error) {
		if err := d.starter.start(false); err != nil && !errors.Is(err, blockstore.ErrReadOnly) && !errors.Is(err, blockstore.ErrTooFew) {
			return nil, err
		}
		return d.scrubber.request()
	}, d.scrubber.step)
	if err != nil {
		return ScrubReport{}, err
	}
	outcome := d.scrubber.last.Get()
	outcome.Files, outcome.Distrusted = report.Files, d.store.Distrusted()
	return outcome, d.restoreMargin(ctx)
}

// A scrubber only finds damage. The rebuilder, which comes first in every turn, heals it.
type scrubber struct {
	runner
	mendAll func() // has the rebuilder try every stripe again
	every   atomic.Int64
	state   *notes.Note[scrubState]
	last    *notes.Note[ScrubReport]
	from    *notes.Note[time.Time] // the schedule counts from here

	// Of the running job. The turn guards them.
	requested      bool // by a command, so it goes on while the pool is read-only
	membersChecked bool
}

func newScrubber(s *shared, mendAll func()) *scrubber {
	return &scrubber{
		runner: runner{shared: s}, mendAll: mendAll,
		state: notes.Open[scrubState](s.book, "scrub"),
		last:  notes.Open[ScrubReport](s.book, "last_scrub"),
		from:  notes.Open[time.Time](s.book, "scrub_from"),
	}
}

// noteHealed counts shards that were healed during a scrub, whoever found them damaged.
func (s *scrubber) noteHealed(shards int) {
	s.state.Update(func(state *scrubState) {
		if state.Running {
			state.Healed += int64(shards)
		}
	})
}

func (s *scrubber) request() (*job, error) {
	j := s.beginJob(s.view())
	s.requested = true
	return j, s.saveIfWritable()
}

func (s *scrubber) saveIfWritable() error {
	if err := s.book.Save(); !errors.Is(err, blockstore.ErrReadOnly) {
		return err
	}
	return nil
}

func (s *scrubber) beginJob(v *view.View) *job {
	if !s.state.Get().Running {
		s.state.Set(scrubState{Running: true, Left: v.Stripes + openStripes})
	}
	if !s.idle() {
		return s.job.Load()
	}
	s.requested, s.membersChecked = false, false
	j, checked := s.begin(kindScrub), s.state.Get().Checked
	j.update(func(p *progress) {
		p.done, p.rateBase = checked, checked
		for _, m := range v.Disks {
			if view.Readable(m) {
				p.total += m.Held
			}
		}
	})
	return j
}

// next returns when the schedule starts a scrub, or zero if it never does.
// It counts from now for a pool that has no schedule yet, or whose clock was set back.
func (s *scrubber) next(now time.Time) time.Time {
	every, from := time.Duration(s.every.Load()), s.from.Get()
	if every <= 0 {
		return time.Time{}
	}
	if from.IsZero() || from.Sub(now) > every {
		from = now
		s.from.Set(from)
	}
	return from.Add(every)
}

func (s *scrubber) due(now time.Time) bool {
	next := s.next(now)
	return s.state.Get().Running || !next.IsZero() && !now.Before(next)
}

func (s *scrubber) step(ctx context.Context, v *view.View) (bool, error) {
	if s.idle() && (v.ReadOnly != nil || !s.due(v.Now) || !s.retry.Due(v)) {
		return false, nil
	}
	j := s.beginJob(v)
	var err error
	switch {
	case v.ReadOnly != nil && !s.requested:
		return true, s.end(ctx, false, v.ReadOnly)
	case s.state.Get().Left > 0:
		err = s.verifySome(ctx, j)
	case !s.membersChecked:
		err = s.verifyMembers(ctx, v)
		s.membersChecked = err == nil
	default:
		return true, s.finish(ctx, v)
	}
	if err != nil {
		err = s.end(ctx, false, err)
	}
	return true, err
}

func (s *scrubber) verifySome(ctx context.Context, j *job) error {
	at := s.state.Get()
	finished, err := s.walker.Walk(ctx, &at.After, s.walker.Overlap()-1, func(st *blockstore.Stripe) walk.Task {
		if len(st.Members) == 0 || at.Left == 0 {
			return walk.Task{}
		}
		at.Left--
		return walk.Task{Bytes: st.ShardBytes() * int64(len(st.Members)), Run: func() error {
			_, read, err := s.store.Verify(st.ID)
			j.update(func(p *progress) { p.done += read })
			return err
		}}
	})
	if err != nil {
		return err
	}
	if finished {
		at.Left = 0
	}
	checked := j.get().done
	s.state.Update(func(state *scrubState) { state.After, state.Left, state.Checked = at.After, at.Left, checked })
	return nil
}

func (s *scrubber) verifyMembers(ctx context.Context, v *view.View) error {
	if v.ReadOnly != nil {
		return nil
	}
	healed, err := s.store.ScrubMembers()
	s.noteHealed(healed)
	if err == nil {
		err = s.store.Reconcile(ctx, true)
	}
	if err == nil && s.view().Layout.Backlog().Stripes > 0 {
		s.mendAll()
	}
	return err
}

func (s *scrubber) finish(ctx context.Context, v *view.View) error {
	state := s.state.Get()
	last := ScrubReport{Finished: v.Now, Checked: state.Checked, Found: state.Healed, Healed: state.Healed, Unrecoverable: v.Unreadable}
	for _, g := range v.Groups {
		for _, id := range g.Damaged {
			if view.Readable(v.ByID[id]) {
				last.Found += g.Stripes
			}
		}
	}
	_, last.FileCount = s.damage.exact(v)
	s.last.Set(last)
	s.from.Set(v.Now)
	s.state.Set(scrubState{})
	s.log.Info("the scrub has finished", "checked", words.Size(last.Checked), "found", last.Found, "healed", last.Healed)
	return s.end(ctx, false, s.saveIfWritable())
}
