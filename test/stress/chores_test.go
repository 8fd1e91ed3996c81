package stress

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/test/sched"
)

// again returns a job that repeats step, with pauses of up to longest.
func (w *world) again(name string, longest time.Duration, step func(context.Context) error) func(context.Context) {
	return func(ctx context.Context) {
		for ctx.Err() == nil {
			w.pause(longest)
			err := step(ctx)
			w.excuse(err, name)
			if err != nil && sched.Built() { // by the real clock, that would hold up the world's end for minutes
				w.pause(100 * longest) // or a long fault would be spent on refusals
			}
		}
	}
}

// chores are what goes on beside the users. loose is the disk that they may harm.
func (w *world) chores(loose string) (jobs []func(context.Context)) {
	add := func(name string, step func(context.Context) error) {
		jobs = append(jobs, w.again(name, pick(w, 20*time.Millisecond, 200*time.Millisecond), step))
	}
	add("fsck", func(context.Context) error { return w.check() })
	add("checkpoint", func(context.Context) error { return w.store.Checkpoint() })
	add("compaction", w.compact)
	add("scrub", func(ctx context.Context) error {
		_, err := w.daemon.Scrub(ctx)
		return err
	})
	if w.oneIn(2) {
		add("snapshots", w.rotateSnapshots)
	}
	switch w.rng.IntN(4) {
	case 0:
		add("loose cable", func(context.Context) error { return w.replug(loose) })
	case 1:
		add("new disk", func(context.Context) error { return w.replace(loose) })
	case 2:
		add("convert", func(ctx context.Context) error { return w.convertTo(ctx, rs(pick(w, 4, 5), 2)) })
	}
	return jobs
}

func (w *world) rotateSnapshots(context.Context) error {
	snapshots := w.files.Snapshots()
	list, err := snapshots.List()
	if err != nil {
		return err
	}
	if len(list) > w.rng.IntN(4) {
		return snapshots.Delete(pick(w, list...).Name)
	}
	return snapshots.Take(fs.Snapshot{Name: fmt.Sprint(w.rng.Uint64()), Time: time.Now()})
}

func (w *world) replug(path string) error {
	plug := w.pull(path)
	w.pause(100 * time.Millisecond)
	plug()
	return w.repair()
}

func (w *world) replace(path string) error {
	if status := w.store.Status(); status.Degraded == 0 && len(status.Disks) == len(w.paths()) {
		w.blank(path)
	}
	return w.repair()
}

func (w *world) convertTo(ctx context.Context, code coding.Spec) error {
	_, err := w.daemon.Convert(ctx, code)
	if err != nil && strings.HasPrefix(err.Error(), "cannot convert") {
		return nil // a disk is missing, or the files would not fit
	}
	return w.unlessShortOfDisks(err)
}

func (w *world) compact(ctx context.Context) error { return w.unlessShortOfDisks(w.files.Reclaim(ctx)) }

// unlessShortOfDisks lets a move refuse while a disk is weak, as the new stripe might be less safe than the old.
func (w *world) unlessShortOfDisks(err error) error {
	if errors.Is(err, blockstore.ErrTooFew) && w.spare() < w.tolerance {
		w.count("refused: a move that would lower the margin")
		return nil
	}
	return err
}
