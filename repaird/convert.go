package repaird

import (
	"context"
	"errors"
	"fmt"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/walk"
	"crfs/repaird/internal/watch"
	"crfs/repaird/internal/words"
)

// Convert makes code the pool's, and returns once every stripe that can be read has it.
func (d *Daemon) Convert(ctx context.Context, code coding.Spec) (Report, error) {
	return d.command(ctx, func() (*job, error) {
		if err := d.starter.start(false); err != nil {
			return nil, err
		}
		return d.converter.request(code)
	}, d.converter.step)
}

// A converter moves the data of stripes that have an older code into new ones. The turn guards it.
type converter struct {
	runner
	lists *watch.Lists // saving them puts the code in the config
	sizes view.Sizes   // when the pass began
}

func newConverter(s *shared, lists *watch.Lists) *converter {
	return &converter{runner: runner{shared: s}, lists: lists}
}

func (c *converter) request(code coding.Spec) (*job, error) {
	v := c.view()
	if err := v.CanConvert(code); err != nil {
		return nil, fmt.Errorf("cannot convert to %s: %w", code, err)
	}
	if code != v.Code {
		if err := c.store.SetCode(code); err != nil {
			return nil, err
		}
	}
	c.pass = nil
	return c.begin(kindConvert), c.lists.Save()
}

func (c *converter) step(ctx context.Context, v *view.View) (bool, error) {
	stripes, bytes := v.Outdated()
	if c.idle() && stripes == 0 {
		c.stopped.Store(nil)
	}
	if c.idle() && (stripes == 0 || !c.worthTrying(v, stripes)) {
		return false, nil
	}
	j := c.begin(kindConvert)
	j.update(func(p *progress) { p.detail, p.total = "to "+v.Code.String(), p.done+bytes })
	if c.needsPass(v) {
		c.beginPass(v, stripes)
		c.sizes = v.Sizes()
	}
	finished, err := false, errors.Join(v.ReadOnly, v.CanPlace(v.Code))
	if err == nil {
		finished, err = c.walker.Walk(ctx, &c.pass.after, 1, func(st *blockstore.Stripe) walk.Task { return c.task(ctx, j, v, st) })
	}
	switch {
	case ctx.Err() != nil:
		c.pass = nil // a stripe may have been left half done
		return true, nil
	case err != nil:
		return true, c.end(ctx, true, explainFull(err))
	case finished:
		return true, c.endPass(ctx, j.get())
	}
	return true, nil
}

func (c *converter) task(ctx context.Context, j *job, v *view.View, st *blockstore.Stripe) walk.Task {
	if st.Code == v.Code || st.Checkpoint || len(st.Members) > 0 && (v.NeedOf(st).Margin < 0 || !c.view().MayConvertNow(st, c.sizes)) {
		return walk.Task{}
	}
	bytes := view.DataIn(st.Code, st.ShardBytes())
	return walk.Task{Bytes: bytes, Run: func() error {
		// A stripe written short of a member would have less redundancy than the one it replaces.
		if err := c.view().CanPlace(v.Code); err != nil {
			return err
		}
		err := c.files.Relocate(ctx, st.ID)
		if errors.Is(err, blockstore.ErrUnreadable) {
			return j.stripeFailed(err)
		} else if err != nil {
			return err
		}
		j.update(func(p *progress) {
			p.done, p.advanced = p.done+bytes, true
			p.report.Stripes, p.report.Read, p.report.Written = p.report.Stripes+1, p.report.Read+int64(st.Live), p.report.Written+int64(st.Live)
		})
		return nil
	}}
}

// endPass ends the job unless another pass may get further. Tidy brings the checkpoint to the new code.
func (c *converter) endPass(ctx context.Context, p progress) error {
	err := c.store.Tidy()
	left, _ := c.view().Outdated()
	if err == nil && left > 0 && p.advanced {
		c.pass = nil
		return nil
	}
	if err == nil && left > 0 {
		err = errors.Join(fmt.Errorf("%s could not be converted", words.Plural(left, "stripe")), p.failure)
	}
	if err == nil {
		err = c.lists.Save() // a crash may have come before request did so
	}
	return c.end(ctx, left > 0, err)
}
