package fs

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"crfs/fs/internal/folders"
	"crfs/fs/internal/layout"
	"crfs/fs/internal/reclaim"
	"crfs/fs/internal/versions"
	"crfs/internal/wire"
)

// holdsPerGroup neighbouring inodes share an entry of the map. The kernel holds
// every inode that it caches, and those mostly come in runs.
const holdsPerGroup = 16

// holds counts who may still use an inode that has lost its last name.
type holds struct {
	mu     sync.Mutex
	counts map[Inode][holdsPerGroup]uint32
	doomed map[Inode]time.Time // held, and nameless since then
	fresh  map[Inode]bool      // held, and never had a name
}

// add changes a count, and reports whether it is now 0.
func (h *holds) add(id Inode, delta uint32) (free bool) {
	if h.counts == nil {
		h.counts, h.doomed, h.fresh = map[Inode][holdsPerGroup]uint32{}, map[Inode]time.Time{}, map[Inode]bool{}
	}
	group := h.counts[id/holdsPerGroup]
	group[id%holdsPerGroup] += delta
	if group == [holdsPerGroup]uint32{} {
		delete(h.counts, id/holdsPerGroup)
	} else {
		h.counts[id/holdsPerGroup] = group
	}
	return group[id%holdsPerGroup] == 0
}

// keeps reports whether a nameless inode is held, and if so has its last Release free it.
func (h *holds) keeps(id Inode) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	held := h.counts[id/holdsPerGroup][id%holdsPerGroup] != 0
	if held && h.doomed[id].IsZero() {
		h.doomed[id] = time.Now()
	}
	return held
}

func (h *holds) lastDoomed() (last time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, at := range h.doomed {
		if at.After(last) {
			last = at
		}
	}
	return last
}

func (h *holds) addUnnamed(id Inode) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.add(id, 1)
	h.fresh[id] = true
}

// adopt reports whether a nameless inode may get a name, and if so spares it. A deleted file never comes back.
func (h *holds) adopt(id Inode) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.fresh[id] {
		return false
	}
	delete(h.fresh, id)
	delete(h.doomed, id)
	return true
}

// release reports whether the inode is now to be freed.
func (h *holds) release(id Inode, count uint64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	held := h.counts[id/holdsPerGroup][id%holdsPerGroup]
	due := h.add(id, -uint32(min(count, uint64(held)))) && !h.doomed[id].IsZero()
	if due {
		delete(h.doomed, id)
		delete(h.fresh, id)
	}
	return due
}

// Hold keeps a file usable after its last name is gone, as an open descriptor
// does. No hold outlasts the FS: the next one frees such files.
func (f *FS) Hold(id Inode) {
	f.holds.mu.Lock()
	defer f.holds.mu.Unlock()
	f.holds.add(id, 1)
}

// Release ends so many holds. If the pool cannot free the file now, it does so later.
func (f *FS) Release(id Inode, count uint64) {
	if f.holds.release(id, count) {
		_, err := f.reap(id)
		f.reclaimer.Report("freeing a deleted file", err)
	}
}

// dropLink counts a name less, and saves or frees the inode.
func (t txn) dropLink(n *inode, now time.Time) error {
	n.Nlink--
	if n.IsDir() {
		n.Nlink = 0
	}
	n.Ctime = now
	if n.Nlink == 0 {
		t.putOrphan(n.Inode, t.fs.versions.Newest())
	}
	t.save(n)
	if n.Nlink > 0 {
		return nil
	}
	if t.fs.holds.keeps(n.Inode) {
		t.fs.reclaimer.Released() // a writer that was just refused is to wait for it
		return nil
	}
	_, err := t.free(n)
	return err
}

// putOrphan lists an orphan with the last snapshot that has its dead parts. Those taken while they wait to be freed do not hold them.
func (t txn) putOrphan(id Inode, last versions.Generation) {
	var w wire.Writer
	if last != 0 {
		w.Uint(uint64(last))
	}
	t.Put(orphanKey(id), w)
}

// orphanedAfter returns the snapshot that putOrphan was given.
func (t txn) orphanedAfter(id Inode) versions.Generation {
	if t.fs.versions.Count() == 0 {
		return 0
	}
	value, _ := t.Get(orphanKey(id))
	return versions.Generation(wire.NewReader(value).Uint())
}

// trim frees a batch of the extents past a file's size, and keeps it an orphan while more are left. The caller saves n.
func (t txn) trim(n *inode, last versions.Generation) error {
	done, err := t.punch(n, n.Size, maxSize, last)
	if err != nil {
		return err
	}
	if !done {
		t.putOrphan(n.Inode, last)
	} else if n.trimming && n.Nlink > 0 {
		t.Delete(orphanKey(n.Inode))
	}
	n.trimming = !done
	return nil
}

// free deletes a batch of a nameless inode's parts, and with the last of them the inode.
func (t txn) free(n *inode) (done bool, err error) {
	c, err := t.census()
	if n.Type() == syscall.S_IFREG && err == nil {
		n.Size = 0
		err = t.trim(n, t.orphanedAfter(n.Inode))
	}
	if err != nil {
		return false, err
	}
	if n.trimming || n.xattrList > 0 && !t.dropXattrs(n) {
		t.save(n)
		return false, nil
	}
	// Only its record and a link's target are left.
	var keys [][]byte
	t.Ascend(inodeKey(n.Inode), nil, func(key, _ []byte) bool {
		keys = append(keys, bytes.Clone(key))
		return true
	})
	for _, key := range append(keys, orphanKey(n.Inode)) {
		t.Delete(key)
	}
	t.fs.inodes.Remove(n.Inode)
	t.fs.folders.Freed(t.Tx, uint64(n.Inode))
	t.fs.reclaimer.Released()
	t.saveCensus(census{c.last, c.inodes - 1})
	return true, nil
}

// reap does one batch of an orphan's freeing, and reports whether no more can be done for now.
func (f *FS) reap(id Inode) (done bool, err error) {
	err = f.update(func(t txn) error {
		n, err := t.inode(id)
		switch {
		case errors.Is(err, syscall.ESTALE):
			done, err = true, nil
		case err != nil:
		case n.Nlink == 0 && !f.holds.keeps(id):
			done, err = t.free(&n)
		case !n.trimming:
			done = true
		default:
			err = t.trim(&n, t.orphanedAfter(id))
			if err == nil {
				t.save(&n)
			}
		}
		return err
	})
	return done, err
}

// reapAll frees all that orphans no longer need.
func (f *FS) reapAll(ctx context.Context, pause reclaim.Pause) error {
	return f.eachOrphan(ctx, pause, f.reap)
}

// reapCounted is reapAll for those that count under a quota.
func (f *FS) reapCounted(ctx context.Context, pause reclaim.Pause) error {
	return f.eachOrphan(ctx, pause, func(id Inode) (done bool, err error) {
		err = f.view(func(t txn) error {
			done = t.quotaLeft(id) == folders.NoQuota
			return nil
		})
		if done || err != nil {
			return done, err
		}
		return f.reap(id)
	})
}

// eachOrphan repeats a step for each until it is done.
func (f *FS) eachOrphan(ctx context.Context, pause reclaim.Pause, step func(Inode) (done bool, err error)) error {
	for after := Inode(0); ; {
		ids, err := f.orphans(after)
		if err != nil || len(ids) == 0 {
			return err
		}
		for _, after = range ids {
			if err := reclaim.Repeat(ctx, pause, func() (bool, error) { return step(after) }); err != nil {
				return err
			}
		}
	}
}

func (f *FS) orphans(after Inode) (ids []Inode, err error) {
	err = f.view(func(t txn) (failed error) {
		t.Ascend([]byte{layout.Orphan}, append(orphanKey(after), 0), func(key, _ []byte) bool {
			id, err := layout.ParseNumber(key[1:])
			ids, failed = append(ids, Inode(id)), layout.Malformed(key, err)
			return err == nil && len(ids) < f.opts.Batch
		})
		return failed
	})
	return ids, err
}
