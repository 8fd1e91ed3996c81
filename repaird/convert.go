package repaird

import (
	"context"
	"errors"
	"fmt"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/placement"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/walk"
	"crfs/repaird/internal/watch"
	"crfs/repaird/internal/words"
)

// Convert makes code the pool's, and returns once every stripe that can be read has it.
func (d *Daemon) Convert(ctx context.Context, code coding.Spec) (Report, error) {
	return d.ConvertTo(ctx, placement.Rule{Code: code, SurviveDomain: d.view().Rule.SurviveDomain})
}

// ConvertTo is Convert for any rule. It leaves alone the stripes whose code the rule allows,
// and also finishes all that the folders' settings ask for.
func (d *Daemon) ConvertTo(ctx context.Context, rule placement.Rule) (report Report, err error) {
	if err := d.foldersAllow(rule); err != nil {
		return report, err
	}
	// Files that are to keep their tolerance must have their own stripes before the pool's are lowered.
	if rule.Code.Tolerance() < d.view().Code.Tolerance() {
		if report, err = d.conform(ctx, fs.Securing); err != nil {
			return report, err
		}
	}
	converted, err := d.command(ctx, func() (*job, error) {
		if err := d.starter.start(false); err != nil {
			return nil, err
		}
		return d.converter.request(rule)
	}, d.converter.step)
	converted.Conformed = report.Conformed
	if err != nil || !d.store.HasFolders() {
		return converted, err
	}
	report, err = d.conform(ctx, fs.Thorough)
	converted.merge(report)
	converted.Took += report.Took
	return converted, err
}

func canConvert(v *view.View, rule placement.Rule) error {
	if err := v.CanConvert(rule); err != nil {
		return fmt.Errorf("cannot convert to %s: %w", rule, err)
	}
	return nil
}

// A converter moves the data of stripes into new ones: those that have an older code or too many shards in a domain,
// and those that must get narrower because a member is leaving, or too full to be mended on. The turn guards it.
type converter struct {
	runner
	lists *watch.Lists // saving them puts the code in the config

	// Of the pass. It walks once for each width, the widest first, as those stripes free room on the most members.
	widths []int
	sizes  placement.Sizes
}

func newConverter(s *shared, lists *watch.Lists) *converter {
	return &converter{runner: runner{shared: s}, lists: lists}
}

func (c *converter) request(rule placement.Rule) (*job, error) {
	v := c.view()
	rule = v.Seated(rule)
	if err := canConvert(v, rule); err != nil {
		return nil, err
	}
	if rule != v.Rule {
		if err := c.store.SetRule(rule); err != nil {
			return nil, err
		}
	}
	return c.retryAll(), c.lists.Save()
}

// retryAll has every stripe tried again.
func (c *converter) retryAll() *job {
	c.pass = nil
	return c.begin(kindConvert)
}

func (c *converter) step(ctx context.Context, v *view.View) (bool, error) {
	todo := v.Layout.Rewrites()
	if c.idle() && todo.Stripes == 0 {
		c.stopped.Store(nil)
	}
	if c.idle() && (todo.Stripes == 0 || !c.worthTrying(v, todo.Stripes)) {
		return false, nil
	}
	j := c.begin(kindConvert)
	j.update(func(p *progress) {
		p.total = p.done + todo.Bytes
		if todo.Draining {
			p.kind, p.detail = kindDrain, v.Paths(func(m blockstore.Disk) bool { return m.Leaving })
		} else if p.kind == kindConvert {
			p.detail = "to " + v.Rule.String()
		}
	})
	if c.needsPass(v) {
		c.beginPass(v, todo.Stripes)
		c.widths, c.sizes = todo.Widths, v.Layout.Sizes()
	}
	finished, err := false, errors.Join(v.ReadOnly, v.CanPlace())
	if err == nil {
		finished, err = c.walker.Walk(ctx, &c.pass.after, 1, func(st *blockstore.Stripe) walk.Task {
			if !c.due(v, st) {
				return walk.Task{}
			}
			return c.pass.rewrites.task(ctx, st)
		})
	}
	if finished && err == nil {
		err = c.pass.rewrites.flush(ctx)
	}
	switch {
	case ctx.Err() != nil:
		c.pass = nil // a stripe may have been left half done
	case err != nil:
		return true, c.end(ctx, true, explainFull(err))
	case finished && len(c.widths) > 1:
		c.widths, c.pass.after = c.widths[1:], 0
	case finished:
		return true, c.endPass(ctx, j.get())
	}
	return true, nil
}

// due asks a fresh view last, as the room changes with each stripe.
func (c *converter) due(v *view.View, st *blockstore.Stripe) bool {
	if len(st.Members) == 0 {
		return !v.Layout.RuleOf(st.Tolerance).Allows(st.Code) // all there is to ask of a tail
	}
	if st.Checkpoint || len(c.widths) > 0 && st.Code.N < c.widths[0] || !v.Layout.MustRewrite(view.Of(st)) {
		return false
	}
	now := c.view().Layout
	return now.MustRewrite(view.Of(st)) && now.MayConvertNow(view.Of(st), c.sizes)
}

// endPass ends the job unless another pass may get further. Tidy brings the checkpoint to the new code.
func (c *converter) endPass(ctx context.Context, p progress) error {
	err := c.store.TidyContext(ctx)
	left := c.view().Layout.Rewrites().Stripes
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
