package repaird

import (
	"context"
	"fmt"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/watch"
	"crfs/repaird/internal/words"
)

// AddDisk makes the blank directory at path a member, whose space is usable at
// once. Where an absent member was, it is that one's replacement, and is rebuilt.
func (d *Daemon) AddDisk(ctx context.Context, path string) error { return d.add(ctx, path, false) }

// AddFastDisk is AddDisk for a fast member.
func (d *Daemon) AddFastDisk(ctx context.Context, path string) error { return d.add(ctx, path, true) }

func (d *Daemon) add(ctx context.Context, path string, fast bool) error {
	_, err := d.drain(ctx, func() (blockstore.MemberID, error) {
		blank, err := d.changes.BlankAt(path)
		if err == nil {
			err = d.starter.start(false)
		}
		if err != nil {
			return 0, err
		}
		if old, ok := d.view().ReplacedBy(blank); ok && fast && !old.Fast {
			return 0, fmt.Errorf("%q is where an absent hard disk was; replace or remove that one, or mount the fast disk elsewhere", path)
		} else if ok {
			return old.Member, d.replace(old, blank)
		}
		blank.Fast = fast
		if err := d.view().CanAdd(blank); err != nil {
			return 0, err
		}
		return 0, d.changes.Join(blank, 0)
	})
	return err
}

// RemoveDisk moves all shards off the member with this path or id, present or
// not, and then forgets it. A listed path that holds no member is only unlisted.
func (d *Daemon) RemoveDisk(ctx context.Context, name string) (Report, error) {
	return d.drain(ctx, func() (blockstore.MemberID, error) {
		if err := d.starter.start(false); err != nil {
			return 0, err
		}
		v := d.view()
		old, err := v.Named(name, "")
		switch {
		case err != nil && d.lists.Role(name) != watch.Unlisted:
			return 0, d.lists.Move(name, watch.Unlisted)
		case err != nil || old.Leaving:
			return old.Member, err
		}
		if err := canRemove(v, old); err != nil {
			return 0, err
		}
		return old.Member, d.store.Retire(old.Member)
	})
}

// ReplaceDisk puts the blank directory at path in the place of the member with
// this path or id. It copies what that one can still read, and rebuilds the rest.
func (d *Daemon) ReplaceDisk(ctx context.Context, name, path string) (Report, error) {
	return d.drain(ctx, func() (blockstore.MemberID, error) {
		v := d.view()
		old, err := v.Named(name, path)
		if err != nil {
			return 0, err
		}
		if m, ok := v.AttachedAt(path); ok && m.Replaces == old.Member {
			return old.Member, d.starter.start(false) // it was begun before
		}
		blank, err := d.replacementAt(path, old)
		if err != nil {
			return 0, err
		}
		return old.Member, d.replace(old, blank)
	})
}

func (d *Daemon) replacementAt(path string, old blockstore.Disk) (blockstore.Disk, error) {
	blank, err := d.changes.BlankAt(path)
	if err == nil && blank.Replaces != 0 && blank.Replaces != old.Member {
		err = fmt.Errorf("%q is where another absent disk was; replace that one, or mount the new disk elsewhere", path)
	}
	return blank, err
}

func canRemove(v *view.View, old blockstore.Disk) error {
	if err := v.CanRemove(old); err != nil {
		return fmt.Errorf("cannot remove %q: %w", old.Path, err)
	}
	return nil
}

func canReplace(v *view.View, old, blank blockstore.Disk) error {
	if err := v.CanDrain(old, &blank); err != nil {
		return fmt.Errorf("cannot replace %q with %q: %w", old.Path, blank.Path, err)
	}
	return nil
}

func (d *Daemon) replace(old, blank blockstore.Disk) error {
	if err := canReplace(d.view(), old, blank); err != nil {
		return err
	}
	if err := d.starter.start(!view.Readable(old)); err != nil {
		return err
	}
	return d.changes.Join(blank, old.Member)
}

// drain waits for the member that retire names, if any, to be emptied and forgotten.
func (d *Daemon) drain(ctx context.Context, retire func() (blockstore.MemberID, error)) (Report, error) {
	defer d.settler.policy.Hold()()
	var id blockstore.MemberID
	var report Report
	start := d.clock.Now()
	var jobs []*job
	err := d.begin(func() (err error) {
		id, err = retire()
		if err == nil && id != 0 {
			jobs = d.drainJobs()
		}
		return err
	})
	// With an automatic width, moving shards and rewriting stripes each change the room that the other has,
	// so they may take several rounds.
	for len(jobs) > 0 && err == nil {
		before := report.Stripes
		for _, j := range jobs {
			done, failure := d.await(ctx, j, d.converter.step)
			report.merge(done)
			if err == nil {
				err = failure
			}
		}
		v := d.view()
		settled := report.Stripes == before && len(jobs) == 1 && !v.Layout.Rewrites().Draining
		if _, stays := v.ByID[id]; !stays || !v.Rule.Auto || settled || err != nil {
			break
		}
		err = d.begin(func() error { jobs = d.drainJobs(); return nil })
	}
	v := d.view()
	report.Took = v.Now.Sub(start)
	if why := d.settler.stopped.Load(); v.ByID[id].Fast && v.ByID[id].Held > 0 && why != nil && err == nil {
		err = *why
	} else if readable, _ := v.Layout.Holds(id); readable && err == nil {
		old := v.ByID[id]
		err = fmt.Errorf("%q still holds %s that no other disk can take; it goes on when %s is back or replaced",
			old.Path, words.Size(old.Held), v.Paths(view.Awaited))
	}
	return report, err
}

func (d *Daemon) drainJobs() []*job {
	jobs := []*job{d.rebuilder.request(coding.Auto)}
	if d.view().Layout.Rewrites().Draining {
		jobs = append(jobs, d.converter.retryAll())
	}
	return jobs
}
