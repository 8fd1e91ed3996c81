package repaird

import (
	"context"
	"errors"
	"time"

	"crfs/blockstore"
	"crfs/coding"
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

// healed counts the damaged shards that mending wrote anew, whoever found them.
func (s *scrubState) healed(st *blockstore.Stripe, n need, done blockstore.Mended) {
	damaged := 0
	for _, m := range n.moves {
		damaged += count(st.Damaged.Has(m.Shard))
	}
	if s.Running {
		s.Healed += int64(min(damaged, done.Shards))
	}
}

// Scrub verifies every block, label and journal copy on the members that are
// there, and heals what it can. It joins a scrub that is under way. On a
// read-only pool it verifies the blocks, and heals nothing.
func (d *Daemon) Scrub(ctx context.Context) (ScrubReport, error) {
	var j *job
	err := d.command(func() error {
		if err := d.writable(false); err != nil && !errors.Is(err, blockstore.ErrReadOnly) && !errors.Is(err, blockstore.ErrTooFew) {
			return err
		}
		j = d.beginScrub(d.view())
		j.thorough = true
		return d.saveNotesIfWritable()
	})
	if err != nil {
		return ScrubReport{}, err
	}
	report, err := d.await(ctx, j, d.scrub)
	if err != nil {
		return ScrubReport{}, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	outcome := d.notes.LastScrub
	outcome.Files = report.Files
	return outcome, nil
}

func (d *Daemon) saveNotesIfWritable() error {
	if err := d.saveNotes(); !errors.Is(err, blockstore.ErrReadOnly) {
		return err
	}
	return nil
}

func (d *Daemon) beginScrub(v *view) *job {
	fresh := d.scrubbing.job == nil
	j := d.begin(&d.scrubbing, kindScrub)
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.notes.Scrub.Running {
		d.notes.Scrub = scrubState{Running: true, Left: v.Stripes + openStripes}
	}
	if fresh {
		j.done, j.resumedAt = d.notes.Scrub.Checked, d.notes.Scrub.Checked
		for _, m := range v.Disks {
			j.total += m.Held * int64(count(readable(m)))
		}
	}
	return j
}

// scrubDue also starts the schedule of a pool that has none, or whose clock was set back.
func (d *Daemon) scrubDue(now time.Time) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, every := &d.notes, d.opts.ScrubEvery
	if every > 0 && (n.ScrubFrom.IsZero() || n.ScrubFrom.Sub(now) > every) {
		n.ScrubFrom = now
	}
	return n.Scrub.Running || every > 0 && now.Sub(n.ScrubFrom) >= every
}

// scrub only finds damage. Mending, which comes first in every turn, heals it.
func (d *Daemon) scrub(ctx context.Context, v *view) (bool, error) {
	t := &d.scrubbing
	if t.job == nil && (v.ReadOnly != nil || !d.scrubDue(v.now) || !t.gate.open(v)) {
		return false, nil
	}
	j := d.beginScrub(v)
	var left int64
	var err error
	switch d.locked(func() { left = d.notes.Scrub.Left }); {
	case v.ReadOnly != nil && !j.thorough:
		return true, d.end(ctx, t, false, v.ReadOnly)
	case left > 0:
		err = d.verifySome(ctx, j, left)
	case j.pass == nil:
		if err = d.verifyMembers(ctx, v); err == nil {
			j.pass = &pass{}
		}
	default:
		return true, d.endScrub(ctx, v)
	}
	if err != nil {
		err = d.end(ctx, t, false, err)
	}
	return true, err
}

func (d *Daemon) verifySome(ctx context.Context, j *job, left int64) error {
	var after blockstore.StripeID
	d.locked(func() { after = d.notes.Scrub.After })
	finished, err := d.walk(ctx, &after, overlap-1, func(st *blockstore.Stripe) task {
		if len(st.Members) == 0 || left == 0 {
			return task{}
		}
		left--
		return task{st.ShardBytes() * int64(len(st.Members)), func() error {
			_, read, err := d.store.Verify(st.ID)
			d.locked(func() { j.done += read })
			return err
		}}
	})
	if err == nil {
		d.locked(func() {
			s := &d.notes.Scrub
			s.After, s.Left, s.Checked = after, left*int64(count(!finished)), j.done
		})
	}
	return err
}

func (d *Daemon) verifyMembers(ctx context.Context, v *view) error {
	if v.ReadOnly != nil {
		return nil
	}
	healed, err := d.store.ScrubMembers()
	d.locked(func() { d.notes.Scrub.Healed += int64(healed) })
	if err == nil {
		err = d.store.Reconcile(ctx, true)
	}
	if err == nil && d.view().backlog().stripes > 0 {
		d.demandMend(coding.Auto)
	}
	return err
}

func (d *Daemon) endScrub(ctx context.Context, v *view) error {
	var unhealed int64
	for _, g := range v.Groups {
		for _, id := range g.Damaged {
			unhealed += g.Stripes * int64(count(readable(v.byID[id])))
		}
	}
	_, files := d.damagedFiles(v, true)
	var last ScrubReport
	d.locked(func() {
		s := d.notes.Scrub
		last = ScrubReport{Finished: v.now, Checked: s.Checked, Found: s.Healed + unhealed, Healed: s.Healed, Unrecoverable: v.Unreadable, FileCount: files}
		d.notes.Scrub, d.notes.LastScrub, d.notes.ScrubFrom = scrubState{}, last, v.now
	})
	d.log.Info("the scrub has finished", "checked", size(last.Checked), "found", last.Found, "healed", last.Healed)
	return d.end(ctx, &d.scrubbing, false, d.saveNotesIfWritable())
}
