package fs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"syscall"

	"crfs/fs/internal/layout"
	"crfs/fs/internal/versions"
)

// A Difference is one way in which a later tree is not an earlier one. Paths start with "/", and a directory's end with it.
//
// A file that was added has only Path, and one that was removed only OldPath. If they differ it was renamed.
// If they are equal its data, size, mtime, mode, owner or extended attributes changed, or another file took its name.
// A file that changed is given under each of its names, but for those that are given as added.
// What happens within a directory is no change of the directory, and its renaming is none of what it holds.
type Difference struct{ OldPath, Path string }

// Diff visits, in no order, the differences from one snapshot to another, or to the live tree if to is "".
// Its time follows their number, and how far apart the names of a changed file lie. The filesystem stays in use.
func (s Snapshots) Diff(ctx context.Context, from, to string, visit func(Difference)) error {
	defer s.use(from)()
	defer s.use(to)()
	diff := s.fs.apart(func(t txn) error {
		set, err := generations(t, from, cmp.Or(to, from))
		if err != nil {
			return err
		}
		d := differ{t: t, ctx: ctx, visit: visit, target: later, moves: map[Inode][2]place{}, gained: map[Inode][]place{}}
		d.locator, d.heirs = newLocator(t), map[place]bool{}
		d.trees = [2]Inode{inSnapshot(set[0], Root), inSnapshot(set[1], Root)}
		if to == "" {
			d.trees[later] = Root
		} else if set[0] > set[1] {
			d.trees[earlier], d.trees[later] = d.trees[later], d.trees[earlier]
			d.target = earlier
			d.visit = func(found Difference) { visit(Difference{found.Path, found.OldPath}) }
		}
		return d.run()
	})
	return withErrno(s.fs.store.Glance(diff))
}

// The two sides of a comparison.
const earlier, later = 0, 1

// A differ compares two trees by the versions that were saved between them.
type differ struct {
	t        txn
	ctx      context.Context
	trees    [2]Inode // their roots
	visit    func(Difference)
	locator  *locator
	moves    map[Inode][2]place // of files that have one name on either side
	gained   map[Inode][]place  // the names that files of both sides have only on the target's, and that are reported already
	heirs    map[place]bool     // that are reported already
	target   int                // the side that the differences lead to
	modified []Inode            // on that side
	added    []inode            // directories whose entries are still to be visited
}

func (d *differ) run() error {
	from, to := d.t.fs.generationOf(d.trees[earlier]), cmp.Or(d.t.fs.generationOf(d.trees[later]), maxGeneration+1)
	touched := map[Inode]bool{}
	err := versions.EachTouched(d.t.Tx, from, to, func(_ versions.Generation, id uint64) bool {
		if d.t.fs.versions.Has(from, id) {
			touched[Inode(id)] = true
		}
		return true
	})
	for _, id := range slices.Sorted(maps.Keys(touched)) {
		err = cmp.Or(err, d.ctx.Err())
		if err == nil {
			err = d.compare(id, from, to)
		}
	}
	for err == nil && len(d.added) > 0 {
		dir := d.added[len(d.added)-1]
		d.added = d.added[:len(d.added)-1]
		var failed error
		_, err = d.t.eachEntry(&dir, 0, func(e Entry) bool {
			failed = cmp.Or(d.ctx.Err(), d.compareName(dir.Inode.live(), e.Name))
			return failed == nil
		})
		err = cmp.Or(err, failed)
	}
	return cmp.Or(err, d.reportMoves(), d.reportModified())
}

// both returns a file as each tree has it. Where it has no name, its record is zero.
func (d *differ) both(id Inode) (sides [2]inode, err error) {
	for side, tree := range d.trees {
		n, err := d.t.inode(tree.beside(id))
		if err != nil && !errors.Is(err, syscall.ESTALE) {
			return sides, err
		}
		if n.Nlink > 0 {
			sides[side] = n
		}
	}
	return sides, nil
}

func (d *differ) compare(id Inode, from, to versions.Generation) error {
	sides, failed := d.both(id)
	a, b := &sides[earlier], &sides[later]
	if failed != nil || a.Nlink == 0 {
		return failed
	}
	modified := a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || a.xattrList != b.xattrList ||
		!a.IsDir() && (a.Size != b.Size || a.Stored != b.Stored && !a.trimming || !a.Mtime.Equal(b.Mtime))
	eachChanged := func(part byte, visit func(rest string) (more bool)) error {
		prefix := partKey(id, part)
		return versions.EachChanged(d.t.Tx, from, to, uint64(id), part, func(key []byte) bool { return visit(string(key[len(prefix):])) })
	}
	var err error
	if a.IsDir() {
		err = eachChanged(layout.NamePart, func(name string) bool {
			failed = d.compareName(id, name)
			return failed == nil
		})
	}
	if b.Nlink > 0 && a.Type() != b.Type() && cmp.Or(err, failed) == nil {
		return d.compareHeir(b)
	}
	if b.Nlink == 0 || cmp.Or(err, failed) != nil {
		return cmp.Or(err, failed)
	}
	if !modified {
		err = eachChanged(layout.XattrPart, func(name string) bool {
			old, had := d.t.part(a.Inode, layout.XattrPart, name)
			now, has := d.t.part(b.Inode, layout.XattrPart, name)
			modified = had != has || !bytes.Equal(old, now)
			return !modified
		})
	}
	if !modified && err == nil {
		err = eachChanged(layout.ExtentPart, func(string) bool {
			modified = true
			return false
		})
	}
	if modified {
		d.modified = append(d.modified, sides[d.target].Inode)
	}
	return err
}

// compareHeir is for a file that has the number of an earlier one of another type, as in the backup of a pool that was restored.
// If it has that one's name and cookie too, no name has changed, so nothing else would lead to it.
func (d *differ) compareHeir(n *inode) error {
	at, err := d.locator.placeOf(n.Inode)
	if err != nil || at.dir == 0 {
		return err
	}
	dir := at.dir.live()
	if old, _ := d.t.slot(d.trees[earlier].beside(dir), at.name); old.child.Inode.live() != n.Inode.live() { // compareName meets any error again
		return nil
	}
	return d.compareName(dir, at.name)
}

// compareName reports what became of one name in a directory.
func (d *differ) compareName(dir Inode, name string) error {
	var slots [2]slot
	for side, tree := range d.trees {
		s, err := d.t.slot(tree.beside(dir), name)
		if err != nil && err != syscall.ESTALE && err != syscall.ENOENT && err != syscall.ENOTDIR { //nolint:errorlint // only a bare errno says that the tree lacks the directory
			return err
		}
		if s.taken() && !s.child.Inode.hidden() {
			slots[side] = s
		}
	}
	if a, b := &slots[earlier].child, &slots[later].child; a.Inode.live() == b.Inode.live() {
		if a.Type() == b.Type() || d.heirs[place{dir, name}] {
			return nil
		}
		d.heirs[place{dir, name}] = true
	}
	var paths [2]string
	for side, s := range slots {
		if !s.taken() {
			continue
		}
		id, at := s.child.Inode.live(), place{s.dir.Inode, name}
		sides, err := d.both(id)
		if err != nil {
			return err
		}
		if sides[earlier].Type() != sides[later].Type() {
			sides[1-side] = inode{}
		}
		if move := d.moves[id]; sides[earlier].names() == 1 && sides[later].names() == 1 {
			move[side] = at
			d.moves[id] = move
			continue
		}
		if side == d.target && sides[earlier].Nlink > 0 && sides[later].Nlink > 0 {
			d.gained[id] = append(d.gained[id], at)
		}
		if paths[side], err = d.path(at, s.child.IsDir()); err != nil {
			return err
		}
		if side == later && s.child.IsDir() {
			d.added = append(d.added, s.child)
		}
	}
	d.report(paths)
	return nil
}

// report gives one name's removal and arrival, which are one change if they are of files at one path.
func (d *differ) report(paths [2]string) {
	if old, now := paths[earlier], paths[later]; old == now && old != "" && old[len(old)-1] != '/' {
		d.visit(Difference{old, now})
		return
	}
	if paths[earlier] != "" {
		d.visit(Difference{OldPath: paths[earlier]})
	}
	if paths[later] != "" {
		d.visit(Difference{Path: paths[later]})
	}
}

func (d *differ) path(at place, isDir bool) (string, error) {
	path, err := d.locator.path(at)
	if isDir && at.dir != 0 {
		path += "/"
	}
	return path, err
}

func (d *differ) reportMoves() error {
	for _, id := range slices.Sorted(maps.Keys(d.moves)) {
		n, err := d.t.inode(d.trees[later].beside(id))
		old, oldErr := d.path(d.moves[id][earlier], n.IsDir())
		now, nowErr := d.path(d.moves[id][later], n.IsDir())
		if err := cmp.Or(err, oldErr, nowErr); err != nil {
			return err
		}
		if old != now {
			d.visit(Difference{old, now})
		}
	}
	return nil
}

func (d *differ) reportModified() error {
	search := newNameSearch(d.locator, d.trees[d.target], func(at place, isDir bool) error {
		path, err := d.path(at, isDir)
		if err == nil {
			d.visit(Difference{path, path})
		}
		return err
	})
	for _, id := range d.modified {
		if err := cmp.Or(d.ctx.Err(), search.add(id, d.gained[id.live()])); err != nil {
			return err
		}
	}
	return search.finish(d.ctx)
}
