package repaird

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"crfs/blockstore"
	"crfs/coding"
)

// Repair adopts the replacements that wait, moves the shards of absent members
// to spares or free space if there are any, and returns once all that can be
// mended is durable. Data that is past repair is reported, and is no error.
func (d *Daemon) Repair(ctx context.Context, method coding.Method) (Report, error) {
	var j *job
	var refused error
	err := d.command(func() error {
		d.spareAbsent()
		// Only a blank disk in a member's own place shows that the member is gone; an idle spare does not.
		force := slices.ContainsFunc(d.standIns(d.view()), func(in standIn) bool { return in.blank.Replaces != 0 })
		if err := d.writable(force); err != nil {
			return errors.Join(err, d.passedOver(d.view()))
		}
		j = d.demandMend(method)
		j.thorough = true
		adopted, err := d.adoptAll(d.standIns(d.view()))
		d.locked(func() { j.report.Adopted = append(j.report.Adopted, adopted...) })
		refused = errors.Join(err, d.passedOver(d.view()))
		return nil
	})
	if err != nil {
		return Report{}, err
	}
	report, err := d.await(ctx, j)
	return report, errors.Join(err, refused)
}

// demandMend has mending try every stripe again. The caller has the turn.
func (d *Daemon) demandMend(method coding.Method) *job {
	j := d.begin(&d.mending, kindCatchUp)
	j.method, j.pass = method, nil
	d.hopeless.reset("")
	return j
}

// The kinds of work.
const (
	kindRebuild   = "rebuild"
	kindCatchUp   = "catch-up"
	kindDrain     = "drain"
	kindScrub     = "scrub"
	kindConvert   = "convert"
	kindRebalance = "rebalance"
)

// mend writes the shards that are missing, damaged or on their way out.
// One pass serves all members, and a change of members begins a new one.
func (d *Daemon) mend(ctx context.Context, v *view) (bool, error) {
	t, b := &d.mending, v.backlog()
	if t.job == nil && b.stripes == 0 {
		d.locked(func() { t.stuck = nil })
		if v.Unreadable == 0 {
			d.tellRebuilt(v, &Report{})
		}
		return false, nil
	}
	if t.job == nil && !t.worthTrying(v, b.stripes) {
		return false, nil
	}
	j := d.begin(t, kindCatchUp)
	if v.ReadOnly != nil {
		return true, d.end(ctx, t, true, v.ReadOnly)
	}
	d.hopeless.reset(v.roll)
	d.describeMend(j, v, b)
	var err error
	switch {
	case j.pass == nil || j.pass.roll != v.roll:
		d.beginPass(j, v, b.stripes)
		j.pass.margins = b.margins
		err = d.mendCheckpoint(ctx, j, v)
	case len(j.pass.margins) > 0 && b.stripes > 0:
		err = d.mendSome(ctx, j, v)
	default:
		return true, d.endMendPass(ctx, j)
	}
	if err != nil {
		err = d.end(ctx, t, true, err)
	}
	return true, err
}

func (d *Daemon) describeMend(j *job, v *view, b backlog) {
	kind, detail := kindCatchUp, ""
	if b.lost > 0 {
		kind, detail = kindRebuild, v.names(func(m blockstore.Disk) bool { return m.Leaving || v.isSpared(m) && m.Held > 0 })
		d.tellRebuilding(v, detail, b.bytes)
	} else if leaving := v.names(func(m blockstore.Disk) bool { return m.Leaving && readable(m) }); leaving != "" {
		kind, detail = kindDrain, leaving
	}
	d.locked(func() {
		if j.total = j.done + b.bytes; kind != kindCatchUp {
			j.kind, j.detail = kind, detail
		}
	})
}

// mendCheckpoint goes first, because without the checkpoint no file can be found.
func (d *Daemon) mendCheckpoint(ctx context.Context, j *job, v *view) error {
	for _, st := range d.store.CheckpointStripes() {
		if t := d.mendTask(ctx, j, v, st, math.MaxInt); t.run != nil {
			if err := t.run(); err != nil {
				return err
			}
		}
	}
	return nil
}

// mendSome goes on with the stripes that have the least margin.
func (d *Daemon) mendSome(ctx context.Context, j *job, v *view) error {
	p := j.pass
	finished, err := d.walk(ctx, &p.after, overlap, func(st *blockstore.Stripe) task { return d.mendTask(ctx, j, v, st, p.margins[0]) })
	if finished {
		p.margins, p.after = p.margins[1:], 0
	}
	return err
}

func (d *Daemon) mendTask(ctx context.Context, j *job, v *view, st *blockstore.Stripe, margin int) task {
	n := v.needOf(st)
	if d.hopeless.has(st.ID) {
		n.moves = n.copies
	}
	if len(n.moves) == 0 || n.margin > margin {
		return task{}
	}
	return task{int64(len(n.moves)) * st.ShardBytes(), func() error { return d.mendStripe(ctx, j, st, n) }}
}

func (d *Daemon) mendStripe(ctx context.Context, j *job, st *blockstore.Stripe, n need) error {
	done, err := d.store.Mend(st.ID, n.moves, j.method)
	d.locked(func() {
		j.report.add(done)
		if done.Shards > 0 {
			j.done, j.progressed = j.done+done.Written, true
			j.report.classify(st, n, done, j.method)
			d.notes.Scrub.healed(st, n, done)
		}
	})
	if errors.Is(err, blockstore.ErrUnreadable) {
		// Its sound shards can still be copied, by the next pass.
		fresh := d.hopeless.add(st.ID)
		d.locked(func() { j.progressed = j.progressed || fresh && len(n.copies) > 0 })
		if fresh {
			d.rescue(ctx, st)
		}
		return nil
	}
	return d.stripeFailed(j, err)
}

// rescue moves what still reads out of a stripe that is past repair, so that
// one bad page does not leave all the rest without redundancy.
func (d *Daemon) rescue(ctx context.Context, st *blockstore.Stripe) {
	v := d.view()
	mayReturn := func(id blockstore.MemberID) bool { return v.byID[id].State == blockstore.Absent && !v.byID[id].Leaving }
	if st.Checkpoint || slices.ContainsFunc(st.Members, mayReturn) {
		return
	}
	if err := d.files.Relocate(ctx, st.ID); err != nil && !errors.Is(err, blockstore.ErrUnreadable) {
		d.log.Warn("the readable part of a damaged stripe could not be moved", "error", err)
	}
}

// classify counts a mended stripe by how it was done.
func (r *Report) classify(st *blockstore.Stripe, n need, done blockstore.Mended, method coding.Method) {
	switch {
	case done.Cooperative:
		r.Cooperative++
	case len(n.copies) == len(n.moves):
		r.Copied++
	case method == coding.Decode:
		r.decoded("decoding was asked for")
	case st.Code.Kind == coding.RS:
		r.decoded("rs has no cooperative repair")
	case method == coding.Cooperative:
		r.decoded(fmt.Sprintf("%s has no cooperative repair for this pattern of losses", st.Code))
	default:
		r.decoded(fmt.Sprintf("%s has no cooperative repair for this pattern of losses that reads less than decoding", st.Code))
	}
}

// endMendPass ends the job unless another pass may get further.
func (d *Daemon) endMendPass(ctx context.Context, j *job) error {
	err := d.store.Reconcile(ctx, j.thorough)
	if err == nil && errors.Is(j.failure, blockstore.ErrNoSpace) {
		err = d.store.Tidy()
	}
	if err != nil {
		return d.end(ctx, &d.mending, true, err)
	}
	v := d.view()
	left := v.backlog().stripes
	untried := len(j.pass.margins) == 0 && j.failure == nil && left > d.hopeless.count()
	if left > 0 && (j.progressed || j.pass.roll != v.roll || untried && j.pass.outlook != v.outlook(left)) {
		j.pass, j.thorough = nil, false
		return nil
	}
	if err = d.removeDrained(v); left > 0 && j.failure != nil {
		err = errors.Join(fmt.Errorf("%s could not be mended: %w", plural(left, "stripe"), explainFull(j.failure)), err)
	}
	if err = d.end(ctx, &d.mending, left > 0, err); err == nil && j.ended {
		d.tellRebuilt(d.view(), &j.report)
	}
	return err
}

func explainFull(err error) error {
	if errors.Is(err, blockstore.ErrNoSpace) {
		return fmt.Errorf("%w; delete some files or add a disk, and the work goes on", blockstore.ErrNoSpace)
	}
	return err
}

// maxHopeless bounds memory. A stripe beyond it is merely read again by each pass.
const maxHopeless = 1 << 16

// hopeless holds the stripes that were read in vain, for as long as the members stay the same.
type hopeless struct {
	mu   sync.Mutex
	roll string
	ids  []blockstore.StripeID // sorted
}

func (h *hopeless) reset(roll string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.roll != roll {
		h.roll, h.ids = roll, nil
	}
}

func (h *hopeless) add(id blockstore.StripeID) (fresh bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	i, found := slices.BinarySearch(h.ids, id)
	if fresh = !found && len(h.ids) < maxHopeless; fresh {
		h.ids = slices.Insert(h.ids, i, id)
	}
	return fresh
}

func (h *hopeless) has(id blockstore.StripeID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	_, found := slices.BinarySearch(h.ids, id)
	return found
}

func (h *hopeless) count() int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return int64(len(h.ids))
}
