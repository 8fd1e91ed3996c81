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
func (d *Daemon) AddDisk(ctx context.Context, path string) error {
	_, err := d.drain(ctx, func() (blockstore.MemberID, error) {
		blank, err := d.changes.BlankAt(path)
		if err == nil {
			err = d.starter.start(false)
		}
		if err != nil {
			return 0, err
		}
		if old, ok := d.view().ReplacedBy(blank); ok {
			return old.Member, d.replace(old, blank)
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
		if err := v.CanRemove(old); err != nil {
			return 0, fmt.Errorf("cannot remove %q: %w", old.Path, err)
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
		blank, err := d.changes.BlankAt(path)
		if err == nil && blank.Replaces != 0 && blank.Replaces != old.Member {
			err = fmt.Errorf("%q is where another absent disk was; replace that one, or mount the new disk elsewhere", path)
		}
		if err != nil {
			return 0, err
		}
		return old.Member, d.replace(old, blank)
	})
}

func (d *Daemon) replace(old, blank blockstore.Disk) error {
	if err := d.view().CanDrain(old, &blank); err != nil {
		return fmt.Errorf("cannot replace %q with %q: %w", old.Path, blank.Path, err)
	}
	if err := d.starter.start(!view.Readable(old)); err != nil {
		return err
	}
	return d.changes.Join(blank, old.Member)
}

// drain waits for the member that retire names, if any, to be emptied and forgotten.
func (d *Daemon) drain(ctx context.Context, retire func() (blockstore.MemberID, error)) (Report, error) {
	var id blockstore.MemberID
	report, err := d.command(ctx, func() (_ *job, err error) {
		if id, err = retire(); err != nil || id == 0 {
			return nil, err
		}
		return d.mender.request(coding.Auto), nil
	})
	v := d.view()
	if old, stays := v.ByID[id]; stays && err == nil && v.HoldsReadable(id) {
		err = fmt.Errorf("%q still holds %s that no other disk can take; it goes on when %s is back or replaced",
			old.Path, words.Size(old.Held), v.Paths(view.Awaited))
	}
	return report, err
}
