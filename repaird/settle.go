package repaird

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/fs"
	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/health"
	"crfs/repaird/internal/rest"
	"crfs/repaird/internal/view"
)

// SettleAloneAfter is the default of Options.SettleAfter where unsettled changes have no second copy.
const SettleAloneAfter = rest.AloneFor

// restWait is how long Settle waits for the pool to come to rest again.
const restWait = 5 * time.Second

var (
	errAsked  = errors.New("crfs settle was run")
	errNeeded = errors.New("a command needs the hard disks")
)

// Settle returns once the hard disks hold everything, laid out as the folders ask. The pool then comes to rest, which it
// waits a moment for. With force it first lets a pool go on whose last changes are on fast members that are not there.
func (d *Daemon) Settle(ctx context.Context, force bool) (report Report, err error) {
	defer d.settler.policy.Hold()()
	began, moved := d.clock.Now(), d.view().Rest.Unsettled
	err = d.begin(func() error {
		if force && d.view().Rest.Stranded != nil && !d.starter.mountedReadOnly.Load() {
			if err := d.store.GiveUpUnsettled(); err != nil {
				return err
			}
		}
		if err := d.starter.startOnly(false); err != nil {
			return err
		}
		unsettled := d.settler.finish(ctx, errAsked)
		if force && errors.Is(unsettled, blockstore.ErrNoSpace) {
			unsettled = d.settleOverOlder(ctx)
		}
		return cmp.Or(d.store.Commit(), unsettled) // a pool that was awake has its last changes in memory
	})
	switch v := d.view(); {
	case errors.Is(err, blockstore.ErrUnreadable) && !v.Rest.Resting && v.Unreadable > 0: // all has settled that can
		report.Files, report.FileCount = d.damage.exact(v)
		report.Unrecoverable, err = v.Unreadable, nil
	case err == nil && !d.walker.Paused():
		report, err = d.conform(ctx, fs.Thorough)
	}
	report.Written, report.Took = moved, d.clock.Now().Sub(began)
	d.settler.policy.Hurry()
	return report, err
}

// settleOverOlder takes the room of the hard disks' older trees.
func (d *Daemon) settleOverOlder(ctx context.Context) error {
	d.store.ForgoOlder(true)
	defer d.store.ForgoOlder(false)
	if err := cmp.Or(d.store.Reconcile(ctx, false), d.store.TidyContext(ctx)); err != nil {
		return err
	}
	return d.settler.finish(ctx, errAsked)
}

// AwaitRest returns once the pool rests, or shows that it will not soon.
func (d *Daemon) AwaitRest(ctx context.Context) {
	ctx, stop := context.WithTimeout(ctx, restWait)
	defer stop()
	for d.running.Load() && ctx.Err() == nil {
		if v := d.view(); v.Rest.Resting || v.Rest.Leaders == 0 || d.settler.restless(v) != nil {
			return
		}
		d.worker.wake.Raise()
		time.Sleep(pausePoll)
	}
}

// Awake runs change while the hard disks hold everything and take commits. The pool does not rest again for the time given.
func (d *Daemon) Awake(ctx context.Context, stay time.Duration, change func() error) error {
	if len(d.view().Layout.Fast) == 0 {
		return change()
	}
	defer d.settler.policy.Hold()()
	d.settler.policy.StayAwake(d.clock.Now().Add(stay))
	err := d.worker.withTurn(ctx, func() error { return d.settler.finish(ctx, errNeeded) })
	if err != nil {
		return err
	}
	return change()
}

// A settler wakes a pool with fast members, and brings it to rest. The turn guards it.
type settler struct {
	*shared
	policy  rest.Policy
	monitor *health.Monitor
	wanted  func(*view.View) error // says what work needs the hard disks
	idle    func() bool            // no job runs

	job     atomic.Pointer[job]   // nil unless it is settling
	stopped atomic.Pointer[error] // why it could not, if so
	retry   view.Retry
	resting view.Retry
}

// restless says why the pool should be awake, whatever is unsettled; or returns nil.
func (s *settler) restless(v *view.View) error {
	return cmp.Or(v.Rest.Restless, s.trouble(v))
}

// trouble is the part of that which the store does not know of.
func (s *settler) trouble(v *view.View) error {
	for _, m := range v.Disks {
		if signs, _ := s.monitor.Health(v, m); m.Fast && len(signs) > 0 {
			return fmt.Errorf("the fast disk %q is failing", m.Path)
		}
	}
	return cmp.Or(s.policy.Distrust(v), s.wanted(v))
}

func (s *settler) use() rest.Use {
	return rest.Use{Written: s.files.Activity().BytesWritten, Tidied: s.files.Tidied(), Stripe: int64(s.store.Limits().StripeBytes)}
}

// step comes before all other work, which waits while the pool rests.
func (s *settler) step(ctx context.Context, v *view.View) (bool, error) {
	if !v.Rest.Resting && v.Rest.Stripes == 0 {
		s.job.Store(nil)
		s.stopped.Store(nil)
		return false, nil
	}
	if v.ReadOnly != nil && !v.Rest.Unled || s.job.Load() == nil && !s.retry.Due(v) {
		return false, nil
	}
	why := v.Rest.Settling
	if why == nil && v.Rest.Resting {
		if why = cmp.Or(s.restless(v), s.policy.Due(v)); why == nil {
			return false, nil
		}
	}
	why = cmp.Or(why, errors.New("some data is on the fast disks alone"))
	s.announce(v, why)
	if !s.clock.Serial && s.trouble(v) == nil && s.policy.Yields(v, s.use()) {
		return false, nil
	}
	_, err := s.some(ctx, v, why)
	return true, err
}

func (s *settler) announce(v *view.View, why error) {
	if s.job.Load() == nil {
		s.log.Info("the pool settles", "reason", why)
		s.job.Store(&job{state: progress{kind: kindSettle, detail: why.Error(), started: v.Now, rateSince: v.Now, total: v.Rest.Unsettled}})
	}
}

func (s *settler) some(ctx context.Context, v *view.View, why error) (more bool, err error) {
	s.announce(v, why)
	more, err = s.files.Settle(ctx, why)
	after := s.view()
	s.job.Load().update(func(p *progress) { p.done = max(p.done, p.total-after.Rest.Unsettled) })
	if more {
		return true, ctx.Err()
	}
	s.job.Store(nil)
	if err == nil {
		s.retry = view.Retry{}
		s.stopped.Store(nil)
		return false, nil
	}
	err = explainUnsettled(err)
	if last := s.stopped.Swap(&err); last == nil || (*last).Error() != err.Error() {
		s.log.Error("settling has stopped", "error", err)
	}
	s.retry.Failed(after, clock.LongestWait)
	return false, err
}

func explainUnsettled(err error) error {
	switch {
	case errors.Is(err, blockstore.ErrReadOnly):
		return err
	case errors.Is(err, blockstore.ErrUnreadable):
		err = fmt.Errorf("%w; crfs status names the files", blockstore.ErrUnreadable)
	case errors.Is(err, blockstore.ErrNoSpace):
		return fmt.Errorf("some data stays on the fast disks alone: %w; make room on the hard disks or add one, and the work goes on. "+
			"They keep the older versions meanwhile, whose room crfs settle --force takes", blockstore.ErrNoSpace)
	case errors.Is(err, blockstore.ErrTooFew):
		err = fmt.Errorf("%w; the work goes on when the absent ones are back or replaced", blockstore.ErrTooFew)
	}
	return fmt.Errorf("some data stays on the fast disks alone: %w", err)
}

// finish settles the pool, unless that is done. A pass that was under way may have missed a disk that is back by now.
func (s *settler) finish(ctx context.Context, why error) error {
	if err := s.finishPass(ctx, why); !errors.Is(err, blockstore.ErrTooFew) {
		return err
	}
	return s.finishPass(ctx, why)
}

func (s *settler) finishPass(ctx context.Context, why error) (err error) {
	for more := true; more && err == nil; {
		v := s.view()
		if !v.Rest.Resting && v.Rest.Stripes == 0 {
			return nil
		}
		more, err = s.some(ctx, v, why)
	}
	return err
}

// unlessResting holds up a step while the hard disks are to sleep, or settling has yielded them.
func (s *settler) unlessResting(work step) step {
	return func(ctx context.Context, v *view.View) (bool, error) {
		if v.Rest.Resting && (v.Rest.Settling == nil || s.job.Load() != nil) {
			return false, nil
		}
		return work(ctx, v)
	}
}

// restStep comes after all other work.
func (s *settler) restStep(ctx context.Context, v *view.View) (bool, error) {
	if v.Rest.Leaders == 0 {
		return false, nil
	}
	fit := !v.Rest.Resting && v.Rest.Stripes == 0 && v.ReadOnly == nil && s.idle() && s.restless(v) == nil
	if !s.policy.MayRest(v, fit, s.use()) || !s.resting.Due(v) {
		return false, nil
	}
	if err := s.store.Rest(ctx, v.Now); err != nil {
		s.resting.Failed(v, time.Minute)
		s.log.Debug("the pool does not rest yet", "reason", err)
		return false, nil
	}
	s.resting = view.Retry{}
	s.policy.Rested()
	s.log.Info("the pool rests")
	return true, nil
}

// needsDisks says what work cannot wait for the pool to settle by itself, or returns nil.
func (d *Daemon) needsDisks(v *view.View) error {
	switch {
	case v.Degraded > v.Unreadable:
		return errors.New("some stripes lack a shard")
	case d.walker.Paused():
		return nil
	case d.scrubber.due(v.Now):
		return errors.New("a scrub is due")
	case d.rebalancer.wanted.Get():
		return errors.New("a rebalance is under way")
	}
	return nil
}

func (d *Daemon) noJobRuns() bool {
	for _, r := range d.runners() {
		if !r.idle() {
			return false
		}
	}
	return true
}
