package fs

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"syscall"

	"crfs/fs/internal/layout"
)

// copyAll brings all pending copies into line. What goes comes first, as a run that was cut short may have filled the
// backup with it. The folders come last, as they must not list a file that turns out to be unreadable.
func (r *run) copyAll() error {
	gone, folders, files, err := r.sortPending()
	if err != nil {
		return err
	}
	for id := range gone.All() {
		if err := r.remove(Inode(id)); err != nil {
			return err
		}
	}
	if err := r.shedAll(); err != nil {
		return err
	}
	if err := newCopier(r).copyFiles(files); err != nil {
		return err
	}
	if len(r.omitted) > 0 { // an earlier try may have listed them anywhere
		folders.AddAll(r.folders)
	}
	for id := range folders.All() {
		n, err := r.open(Inode(id))
		if err == nil && n.IsDir() {
			err = r.putRecord(&n)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// remove deletes a copy, if there is one. The backup's snapshots keep it.
func (r *run) remove(id Inode) error {
	return r.drop(func(t txn) (done bool, err error) {
		n, err := t.inode(id)
		if errors.Is(err, syscall.ESTALE) {
			return true, nil
		}
		c, censusErr := t.census()
		if err = cmp.Or(err, censusErr); err != nil {
			return false, err
		}
		if done, err = t.punchCopy(&n, 0, maxSize); !done {
			return false, err
		}
		budget := t.fs.opts.Batch
		next, err := layout.HandleSome(t.Tx, inodeKey(id), append(inodeKey(id), 0), &budget, func(key, _ []byte) error {
			t.Delete(key)
			return nil
		})
		if next != nil || err != nil {
			return false, err
		}
		t.Delete(inodeKey(id))
		t.fs.inodes.Remove(id)
		t.saveCensus(census{c.last, c.inodes - 1})
		return true, nil
	})
}

// punchCopy is one step of making a hole, and leaves the times alone.
func (t txn) punchCopy(n *inode, from, to int64) (done bool, err error) {
	stored := n.Stored
	done, err = t.punch(n, from, to, t.fs.versions.Newest())
	if n.Stored != stored {
		t.save(n)
	}
	return done, err
}

// open gives an inode a copy of its type, with all its parts but its data, and returns the record that this is to get.
func (r *run) open(id Inode) (n inode, err error) {
	err = r.look(func(t txn) (err error) {
		n, err = r.original(t, id)
		return err
	})
	if err != nil || n.Inode == 0 {
		return n, err
	}
	fits, hasParts := false, false
	for err == nil && !fits {
		err = r.to.grow(func(t txn) (err error) {
			fits, hasParts, err = t.openCopy(n)
			return err
		})
		if err == nil && !fits { // a pool that was restored has given the number to another file
			err = r.remove(id)
		}
	}
	if n.IsDir() {
		n.Size, n.Nlink = 0, 2
	}
	if !hasParts && n.xattrList == 0 && n.Type() == syscall.S_IFREG {
		return n, err
	}
	if err == nil {
		err = r.copyAllParts(&n, true)
	}
	return n, err
}

// copyAllParts passes over the extents. Without add it only deletes.
func (r *run) copyAllParts(n *inode, add bool) (err error) {
	for _, part := range []byte{layout.ListPart, layout.NamePart, layout.TargetPart, layout.XattrPart} {
		for from := []byte{}; from != nil && err == nil; {
			from, err = r.copyParts(n, part, from, add)
		}
	}
	return err
}

// openCopy makes an empty copy if there is none, and reports whether the copy has the type, and any parts other than extents.
func (t txn) openCopy(n inode) (fits, hasParts bool, err error) {
	have, err := t.inode(n.Inode)
	if !errors.Is(err, syscall.ESTALE) {
		t.Ascend(inodeKey(n.Inode), partKey(n.Inode, layout.ExtentPart+1), func(_, _ []byte) bool {
			hasParts = true
			return false
		})
		return have.Type() == n.Type(), hasParts, err
	}
	c, err := t.census()
	if err == nil {
		n.Stored = 0
		t.save(&n)
		t.saveCensus(census{max(c.last, n.Inode), c.inodes + 1})
	}
	return true, false, err
}

// A partEntry is a part of an inode, by the rest of its key.
type partEntry struct{ rest, value []byte }

// copyParts makes the next few parts of one kind like the original's, and counts a folder's entries in n. It returns where to go on, or nil.
func (r *run) copyParts(n *inode, part byte, from []byte, add bool) (next []byte, err error) {
	var wanted []partEntry
	err = r.look(func(t txn) (err error) {
		wanted, next, err = r.originalParts(t, n, part, from)
		return err
	})
	if err != nil {
		return nil, err
	}
	prefix, change := slices.Clip(partKey(n.Inode, part)), r.drop
	if add {
		change = r.change
	}
	return next, change(func(t txn) (done bool, err error) {
		// A step changes about as much as it has read, so it looks at one chunk.
		var stale [][]byte
		stop, size := next, 0
		done = true
		t.Ascend(prefix, append(prefix, from...), func(key, value []byte) bool {
			rest := key[len(prefix):]
			if next != nil && bytes.Compare(rest, next) >= 0 {
				return false
			}
			if size > 2*layout.ChunkBytes {
				stop, done = bytes.Clone(rest), false
				return false
			}
			size += len(key) + len(value)
			if i, found := slices.BinarySearchFunc(wanted, rest, comparePart); !found {
				stale = append(stale, bytes.Clone(key))
			} else if bytes.Equal(wanted[i].value, value) {
				wanted[i].value = nil
			}
			return true
		})
		for _, key := range stale {
			t.Delete(key)
		}
		for ; len(wanted) > 0 && (done || comparePart(wanted[0], stop) < 0); wanted = wanted[1:] {
			if add && wanted[0].value != nil {
				t.Put(append(prefix, wanted[0].rest...), wanted[0].value)
			}
		}
		from = stop
		return done, nil
	})
}

func comparePart(e partEntry, rest []byte) int { return bytes.Compare(e.rest, rest) }

// originalParts returns a chunk of the parts that a copy is to have. No value is nil.
func (r *run) originalParts(t txn, n *inode, part byte, from []byte) (wanted []partEntry, next []byte, failed error) {
	size := 0
	spent, err := t.parts(inSnapshot(r.sent, n.Inode), part, from, nil, func(rest, value []byte) bool {
		if size > layout.ChunkBytes {
			next = bytes.Clone(rest)
			return false
		}
		size += len(rest) + len(value)
		var keep bool
		if keep, failed = r.keeps(n, part, rest, value); keep {
			wanted = append(wanted, partEntry{bytes.Clone(rest), append([]byte{}, value...)})
		}
		return failed == nil
	})
	if spent != nil {
		next = spent
	}
	return wanted, next, cmp.Or(err, failed)
}

// keeps reports whether a copy is to have a part, and counts an entry of a folder that is.
func (r *run) keeps(n *inode, part byte, rest, value []byte) (keep bool, err error) {
	var e Entry
	switch part {
	case layout.ListPart:
		e, err = parseListed(rest, value)
	case layout.NamePart:
		e, err = parseNamed("", value)
	default:
		return true, nil
	}
	keep = r.choice.Lists(uint64(n.Inode), uint64(e.Inode)) && !r.omitted.Has(uint64(e.Inode))
	if keep && part == layout.ListPart {
		n.Size++
		if e.Type == syscall.S_IFDIR {
			n.Nlink++
		}
	}
	return keep, layout.Malformed(append(partKey(n.Inode, part), rest...), err)
}

// putRecord ends the work on a copy: it drops the data past the size, and stores the record if that differs.
func (r *run) putRecord(n *inode) error {
	return r.change(func(t txn) (done bool, err error) {
		have, err := t.inode(n.Inode)
		if done = err == nil; done && n.Type() == syscall.S_IFREG {
			done, err = t.punchCopy(&have, n.Size, maxSize)
		}
		if n.Stored = have.Stored; done && !bytes.Equal(n.encode(), have.encode()) {
			t.save(n)
		}
		return done, err
	})
}
