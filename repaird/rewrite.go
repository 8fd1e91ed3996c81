package repaird

import (
	"context"
	"errors"

	"crfs/blockstore"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/walk"
)

// rewriteTask moves the live data of st into new stripes.
func (r *runner) rewriteTask(ctx context.Context, j *job, st *blockstore.Stripe) walk.Task {
	bytes := view.DataIn(st.Code, st.ShardBytes())
	return walk.Task{Bytes: bytes, Run: func() error {
		// A stripe written short of a member would have less redundancy than the one it replaces.
		v := r.view()
		if err := v.CanPlace(v.Rule); err != nil {
			return err
		}
		err := r.files.Relocate(ctx, st.ID)
		if errors.Is(err, blockstore.ErrUnreadable) {
			return j.stripeFailed(err)
		} else if err != nil {
			return err
		}
		j.update(func(p *progress) {
			p.done, p.advanced = p.done+bytes, true
			p.report.Stripes, p.report.Read, p.report.Written = p.report.Stripes+1, p.report.Read+int64(st.Live), p.report.Written+int64(st.Live)
		})
		if v.Rule.Auto && v.ShortOfRoom(st) {
			return r.store.TidyContext(ctx) // frees the old shards now, so that the next stripe can be as wide
		}
		return nil
	}}
}
