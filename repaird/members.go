package repaird

import (
	"context"
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/coding"
)

// AddDisk makes the blank directory at path a member, whose space is usable at
// once. Where an absent member was, it is that one's replacement, and is rebuilt.
func (d *Daemon) AddDisk(ctx context.Context, path string) error {
	_, err := d.drain(ctx, func() (blockstore.MemberID, error) {
		blank, err := d.blankAt(path)
		if err == nil {
			err = d.writable(false)
		}
		if err != nil {
			return 0, err
		}
		if old, ok := d.view().replacedBy(blank); ok {
			return old.Member, d.replace(old, blank)
		}
		return 0, d.join(blank, 0)
	})
	return err
}

// RemoveDisk moves all shards off the member with this path or id, present or
// not, and then forgets it. A listed path that holds no member is only unlisted.
func (d *Daemon) RemoveDisk(ctx context.Context, name string) (Report, error) {
	return d.drain(ctx, func() (blockstore.MemberID, error) {
		if err := d.writable(false); err != nil {
			return 0, err
		}
		v := d.view()
		old, err := v.named(name, "")
		switch {
		case err != nil && d.isListed(name):
			return 0, d.relist(name, nil)
		case err != nil || old.Leaving:
			return old.Member, err
		}
		if err := v.canRemove(old, d.shardBytes(v)); err != nil {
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
		old, err := v.named(name, path)
		if err != nil {
			return 0, err
		}
		if m, ok := v.attachedAt(path); ok && m.Replaces == old.Member {
			return old.Member, d.writable(false) // it was begun before
		}
		blank, err := d.blankAt(path)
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
	v := d.view()
	if err := v.canDrain(old, &blank, d.shardBytes(v)); err != nil {
		return fmt.Errorf("cannot replace %q with %q: %w", old.Path, blank.Path, err)
	}
	if err := d.writable(!readable(old)); err != nil {
		return err
	}
	return d.join(blank, old.Member)
}

// drain waits for the member that retire names, if any, to be emptied and forgotten.
func (d *Daemon) drain(ctx context.Context, retire func() (blockstore.MemberID, error)) (Report, error) {
	var id blockstore.MemberID
	var j *job
	err := d.command(func() (err error) {
		if id, err = retire(); err == nil && id != 0 {
			j = d.demandMend(coding.Auto)
		}
		return err
	})
	if j == nil {
		return Report{}, err
	}
	report, err := d.await(ctx, j)
	v := d.view()
	if old, stays := v.byID[id]; stays && err == nil && v.awaitsMembers(id) {
		err = fmt.Errorf("%q still holds %s that no other disk can take; it goes on when %s is back or replaced",
			old.Path, size(old.Held), v.names(func(m blockstore.Disk) bool { return !m.Leaving && !online(m) }))
	}
	return report, err
}

// awaitsMembers reports whether a member holds shards that could be moved if there were a member to take them.
func (v *view) awaitsMembers(id blockstore.MemberID) bool {
	return slices.ContainsFunc(v.Groups, func(g blockstore.Group) bool {
		st := specimen(g)
		return slices.Contains(st.Members, id) && v.needOf(st).margin >= 0
	})
}

// named finds a member by its id or path. Of two with one path it prefers the
// one whose replacement is at successor, and else the one that is staying.
func (v *view) named(name, successor string) (blockstore.Disk, error) {
	next, _ := v.attachedAt(successor)
	for _, suits := range []func(blockstore.Disk) bool{
		func(m blockstore.Disk) bool { return m.Member == next.Replaces },
		func(m blockstore.Disk) bool { return !m.Leaving },
		func(blockstore.Disk) bool { return true },
	} {
		if m, ok := v.find(func(m blockstore.Disk) bool { return (m.Path == name || m.ID == name) && suits(m) }); ok {
			return m, nil
		}
	}
	return blockstore.Disk{}, fmt.Errorf("%q is not a disk of this pool; its disks are %s", name, v.names(func(blockstore.Disk) bool { return true }))
}

// blankAt inspects a directory that is to become a member.
func (d *Daemon) blankAt(path string) (blockstore.Disk, error) {
	var s *site
	d.locked(func() { s = d.siteAt(path) })
	found := d.inspect(s, d.view())
	switch {
	case readable(found):
		return found, fmt.Errorf("%q is a disk of this pool already", path)
	case found.State == blockstore.Returned:
		return found, fmt.Errorf("%q holds a disk of this pool; list it under disks in the config, and mount again", path)
	case found.State == blockstore.Occupied:
		return found, fmt.Errorf("cannot use %q: %s; give an empty directory", path, found.Detail)
	case found.State != blockstore.Blank || found.Detail != "":
		return found, fmt.Errorf("cannot use %q: %s", path, found.Detail)
	}
	return found, nil
}

// dismiss forgets the leaving members that hold nothing any more.
func (d *Daemon) dismiss(_ context.Context, v *view) (bool, error) {
	var dropping string
	d.locked(func() { dropping = d.notes.Dropping })
	if dropping == "" && !slices.ContainsFunc(v.Disks, drained) || v.ReadOnly != nil || !d.dismissing.open(v) {
		return false, nil
	}
	err := d.removeDrained(v)
	if err != nil {
		d.dismissing.shut(d.view(), longestRest)
		d.log.Error("a drained disk could not be removed", "error", err)
	}
	return true, err
}

func drained(m blockstore.Disk) bool { return m.Leaving && m.Held == 0 }

// removeDrained unlists a path only after its member has gone.
func (d *Daemon) removeDrained(v *view) error {
	err := d.dropPath()
	for _, m := range v.Disks {
		if err != nil || !drained(m) {
			continue
		}
		if err = d.commitNotes(func(n *notes) { n.Dropping = m.Path }); err == nil {
			err = d.store.Remove(m.Member)
		}
		if err == nil {
			d.log.Info("an old disk is no longer needed", "was_at", m.Path, "id", m.ID)
			err = d.dropPath()
		}
	}
	return err
}

func (d *Daemon) dropPath() error {
	var path string
	if d.locked(func() { path = d.notes.Dropping }); path == "" {
		return nil
	}
	// A removal that missed its quorum shows in the status, but may yet be undone by a crash.
	if err := d.store.Commit(); err != nil {
		return err
	}
	if _, used := d.view().find(func(m blockstore.Disk) bool { return m.Path == path }); !used {
		if err := d.relist(path, nil); err != nil {
			return err
		}
	}
	return d.commitNotes(func(n *notes) { n.Dropping = "" })
}
