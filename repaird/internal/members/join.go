// Package members changes who is in the pool: it adopts replacements and hot
// spares, lets disks join and leave, and keeps the config's lists in step.
package members

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

	"crfs/blockstore"
	"crfs/repaird/internal/notes"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/watch"
)

// Changes takes disks in and out, in steps that resume after a crash.
// Only the goroutine with the daemon's turn may use it.
type Changes struct {
	store   *blockstore.Store
	watcher *watch.Watcher
	lists   *watch.Lists
	view    func() *view.View
	log     *slog.Logger

	joining  *notes.Note[joining]
	dropping *notes.Note[string] // a path to unlist once its member is gone
	removal  view.Retry
}

// joining is a disk on its way in.
type joining struct {
	Path     string              `json:"path"`
	Mount    string              `json:"mount"`
	Root     string              `json:"root"` // empty in a note of format 1
	Replaces blockstore.MemberID `json:"replaces"`
	Fast     bool                `json:"fast,omitempty"`
}

// sameMount reports that found is on the mount that the disk was on. A bind
// mount is there whether or not its disk is, and only its root tells the difference.
func (j joining) sameMount(found blockstore.Disk) bool {
	return found.Mount == j.Mount && (found.Root == j.Root || j.Root == "")
}

// NewChanges returns the changes that the book has under way.
func NewChanges(store *blockstore.Store, watcher *watch.Watcher, lists *watch.Lists, book *notes.Book, look func() *view.View, log *slog.Logger) *Changes {
	return &Changes{
		store: store, watcher: watcher, lists: lists, view: look, log: log,
		joining: notes.Open[joining](book, "joining"), dropping: notes.Open[string](book, "dropping"),
	}
}

// BlankAt inspects a directory that is to become a member, and says why if it cannot.
func (c *Changes) BlankAt(path string) (blockstore.Disk, error) {
	found := c.watcher.Inspect(path)
	switch {
	case view.Readable(found):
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

// Join makes a member of a blank directory, a fast one if that is marked so. A crash leaves a note from which it
// resumes; a failure does not, as the owner has been told that nothing was done.
func (c *Changes) Join(blank blockstore.Disk, replaces blockstore.MemberID) error {
	if c.dropping.Get() == blank.Path {
		c.dropping.Set("")
	}
	blank.Fast = blank.Fast && replaces == 0 // a replacement is of the kind of the one that it replaces
	err := c.joining.Commit(joining{blank.Path, blank.Mount, blank.Root, replaces, blank.Fast})
	if err == nil {
		err = c.label(blank, replaces)
	}
	return cmp.Or(err, c.joining.Commit(joining{}))
}

// label lists a directory before it labels it, so that no crash leaves a member unlisted.
func (c *Changes) label(blank blockstore.Disk, replaces blockstore.MemberID) error {
	path := blank.Path
	was := c.lists.Role(path)
	if err := c.lists.Move(path, watch.Disk); err != nil {
		return err
	}
	id, err := c.watcher.Add(path, replaces, blank.Fast)
	if id == 0 {
		return errors.Join(err, c.lists.Move(path, was))
	}
	c.log.Info("a disk has joined the pool", "path", path)
	return err
}

// ResumeJoin finishes a join that a crash cut short, once the disk is there as it was then.
func (c *Changes) ResumeJoin(_ context.Context, v *view.View) (busy bool, err error) {
	was := c.joining.Get()
	if was.Path == "" || v.ReadOnly != nil || c.notMountedYet(v, was) {
		return false, nil
	}
	c.joining.Set(joining{})
	blank, unfit := c.BlankAt(was.Path)
	if old, known := v.ByID[was.Replaces]; unfit != nil || blank.Relayed || !was.sameMount(blank) || was.Replaces != 0 && (!known || old.Leaving) {
		return true, nil
	}
	blank.Fast = was.Fast
	if err = c.Join(blank, was.Replaces); err != nil {
		c.log.Error("a disk that was being added could not join", "error", err)
	}
	return true, err
}

func (c *Changes) notMountedYet(v *view.View, was joining) bool {
	_, attached := v.AttachedAt(was.Path)
	dir := c.watcher.Dir(was.Path)
	state := dir.Found.State
	missing := state == "" || state == blockstore.Absent || state == blockstore.Blank && !was.sameMount(dir.Found)
	return missing && !attached && dir.Role != watch.Unlisted
}
