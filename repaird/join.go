package repaird

import (
	"cmp"
	"context"
	"errors"

	"crfs/blockstore"
)

// joining is a disk on its way in.
type joining struct {
	Path     string              `json:"path"`
	Mount    string              `json:"mount"`
	Replaces blockstore.MemberID `json:"replaces"`
}

// join makes a member of a blank directory. A crash leaves a note from which it
// resumes; a failure does not, as the owner has been told that nothing was done.
func (d *Daemon) join(blank blockstore.Disk, replaces blockstore.MemberID) error {
	err := d.commitNotes(func(n *notes) {
		if n.Joining = (joining{blank.Path, blank.Mount, replaces}); n.Dropping == blank.Path {
			n.Dropping = ""
		}
	})
	if err == nil {
		err = d.label(blank.Path, replaces)
	}
	return cmp.Or(err, d.commitNotes(func(n *notes) { n.Joining = joining{} }))
}

// label lists a directory before it labels it, so that no crash leaves a member unlisted.
func (d *Daemon) label(path string, replaces blockstore.MemberID) error {
	var s *site
	var from *[]string
	d.locked(func() { s, from = d.siteAt(path), d.listOf(path) })
	if err := d.relist(path, &d.disks); err != nil {
		return err
	}
	s.use.Lock()
	id, err := d.store.Add(path, replaces)
	s.use.Unlock()
	if id == 0 {
		return errors.Join(err, d.relist(path, from))
	}
	d.locked(func() { s.found = blockstore.Disk{} })
	d.log.Info("a disk has joined the pool", "path", path)
	return err
}

// resumeJoin finishes a join that a crash cut short, once the disk is there as it was then.
func (d *Daemon) resumeJoin(_ context.Context, v *view) (bool, error) {
	var was joining
	if d.locked(func() { was = d.notes.Joining }); was.Path == "" || v.ReadOnly != nil || d.isLate(v, was) {
		return false, nil
	}
	d.locked(func() { d.notes.Joining = joining{} })
	blank, unfit := d.blankAt(was.Path)
	if old, known := v.byID[was.Replaces]; unfit != nil || blank.Mount != was.Mount || was.Replaces != 0 && (!known || old.Leaving) {
		return true, nil
	}
	err := d.join(blank, was.Replaces)
	if err != nil {
		d.log.Error("a disk that was being added could not join", "error", err)
	}
	return true, err
}

// isLate reports that a joining disk is listed, and not yet seen to be mounted.
func (d *Daemon) isLate(v *view, was joining) bool {
	_, attached := v.attachedAt(was.Path)
	d.mu.Lock()
	defer d.mu.Unlock()
	found := d.siteAt(was.Path).found
	missing := found.State == "" || found.State == blockstore.Absent || found.State == blockstore.Blank && found.Mount != was.Mount
	return missing && !attached && d.listOf(was.Path) != nil
}
