package fs

import (
	"bytes"
	"maps"
	"slices"
	"strings"
)

// scan visits all items in order, a batch to a transaction.
func (f *FS) scan(visit func(txn, item) error) error {
	for from := []byte{inodePrefix}; from != nil; {
		err := f.view(func(t txn) (failed error) {
			start, seen := from, 0
			from = nil
			t.Ascend([]byte{inodePrefix}, start, func(key, value []byte) bool {
				if seen++; seen > f.opts.Batch {
					from = bytes.Clone(key)
					return false
				}
				var it item
				if it, failed = parseItem(key, value); failed == nil {
					failed = visit(t, it)
				}
				return failed == nil
			})
			return failed
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Damaged counts the files that have data known to be unreadable, and returns the
// paths, sorted and each starting with "/", of up to limit of them. A file with
// several names is given by one. It reads the whole index, and no member.
func (f *FS) Damaged(limit int) (paths []string, count int, err error) {
	wanted, last := map[Inode]bool{}, Inode(0)
	err = f.scan(func(t txn, it item) error {
		if it.part != extentPart || it.inode == last {
			return nil
		}
		lost, err := t.isLost(it)
		if lost {
			if last, count = it.inode, count+1; len(wanted) < limit {
				wanted[last] = true
			}
		}
		return err
	})
	if err != nil || len(wanted) == 0 {
		return nil, count, err
	}
	paths, err = f.paths(wanted)
	return paths, count, err
}

// isLost reports whether an extent is unreadable, and part of a file that has a name.
func (t txn) isLost(it item) (bool, error) {
	e, err := parseExtent(it.rest, it.value)
	if err != nil || t.Readable(e.span) {
		return false, err
	}
	n, err := t.inode(it.inode)
	return err == nil && n.Nlink > 0 && e.start < n.Size, err
}

// A place is where an inode has a name.
type place struct {
	dir  Inode
	name string
}

// paths names files in two passes: one finds their directories, and one the names of all directories above.
// It leaves out a file that was moved or deleted between them.
func (f *FS) paths(files map[Inode]bool) (paths []string, err error) {
	places, dirs := map[Inode]place{}, map[Inode]bool{}
	err = f.findPlaces(files, places, func(t txn, dir Inode) error {
		n, err := t.directory(dir)
		if err != nil {
			return err
		}
		return t.climb(n, func(above *inode) { dirs[above.Inode] = true })
	})
	if err == nil && len(dirs) > 0 {
		err = f.findPlaces(dirs, places, func(txn, Inode) error { return nil })
	}
	for _, id := range slices.Sorted(maps.Keys(files)) {
		if path, ok := pathOf(id, places); ok {
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return paths, err
}

func (f *FS) findPlaces(wanted map[Inode]bool, places map[Inode]place, found func(t txn, dir Inode) error) error {
	return f.scan(func(t txn, it item) error {
		if it.part != namePart {
			return nil
		}
		e, err := parseNamed("", it.value)
		if _, known := places[e.Inode]; err != nil || known || !wanted[e.Inode] {
			return err
		}
		places[e.Inode] = place{it.inode, string(it.rest)}
		return found(t, it.inode)
	})
}

func pathOf(id Inode, places map[Inode]place) (string, bool) {
	var names []string
	for id != Root {
		p, ok := places[id]
		if !ok || len(names) > len(places) {
			return "", false
		}
		id, names = p.dir, append(names, p.name)
	}
	slices.Reverse(names)
	return "/" + strings.Join(names, "/"), true
}
