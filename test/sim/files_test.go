package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"
	"syscall"

	"crfs/blockstore"
	"crfs/fs"
)

const (
	maxFiles    = 24
	maxFileSize = 96 << 10
)

var (
	names = []string{"a", "b", "c", "d", "e", "f", strings.Repeat("long", 50)}

	fileOperations = []func(*world){
		(*world).createFile, (*world).createFile, (*world).createFile,
		(*world).write, (*world).write, (*world).write, (*world).write, (*world).write, (*world).write,
		(*world).truncate, (*world).punch, (*world).remove, (*world).rename, (*world).link,
		(*world).chown, (*world).setXattr, (*world).hold, (*world).release,
	}
	withClones = append(slices.Clip(fileOperations), (*world).clone, (*world).clone, (*world).clone)
)

func (w *world) changeFiles() {
	operations := withClones
	if w.dropped != "" { // they would only put off its discovery
		operations = fileOperations
	}
	for i := w.scaled(3); i >= 0 && !w.down; i-- {
		if pick(w, operations)(w); w.tight && !w.down && w.oneIn(2) {
			w.write()
		}
	}
}

// did applies an operation to the model if it worked.
func (w *world) did(what string, id fs.Inode, err error, change func(tree)) {
	w.logf("  %s %d", what, id)
	if err == nil {
		w.count("file: " + what)
		w.apply(change)
	}
	w.excuse(err)
}

// unlessFull is for what a full pool may refuse.
func (w *world) unlessFull(err error) bool {
	full := w.tight && !w.strict && errors.Is(err, syscall.ENOSPC)
	if full && !w.down {
		w.note("refused: pool full")
		w.count("full: of " + string(w.limit))
	}
	return !full
}

func (w *world) someFile() (fs.Inode, bool) {
	files := w.current.ofType(syscall.S_IFREG)
	if len(files) == 0 {
		return 0, false
	}
	return pick(w, files), true
}

func (w *world) someInode() fs.Inode { return pick(w, slices.Sorted(maps.Keys(w.current))) }

// someSlot returns a name in a directory, and what it stands for or 0.
func (w *world) someSlot() (dir fs.Inode, name string, id fs.Inode) {
	dir, name = pick(w, w.current.ofType(syscall.S_IFDIR)), pick(w, names)
	return dir, name, w.current[dir].entries[name]
}

// content is never zero and never the same twice, so that no stale or missing block passes for it.
func (w *world) content(size int) []byte {
	data, next := make([]byte, size+8), w.rng.Uint64()
	fixed := []uint64{0x0101010101010101, 0x0101ffffffffffff}[next%2] // half of it compresses
	for i := 0; i < size; i, next = i+8, next*6364136223846793005+1 {
		binary.LittleEndian.PutUint64(data[i:], next|fixed)
	}
	return data[:size]
}

func (w *world) createFile() {
	dir, name, taken := w.someSlot()
	if taken != 0 || len(w.current) >= maxFiles {
		return
	}
	n := fs.Node{Mode: syscall.S_IFREG | 0o644, UID: w.rng.Uint32N(1000)}
	if w.oneIn(4) {
		n.Mode = syscall.S_IFDIR | 0o750
	} else if w.oneIn(8) {
		n.Mode, n.Target = syscall.S_IFLNK|0o777, pick(w, names)
	}
	w.createAt(dir, name, n)
}

func (w *world) createAt(dir fs.Inode, name string, n fs.Node) {
	if attr, err := w.fs.Create(dir, name, n); w.unlessFull(err) {
		w.did("create", attr.Inode, err, func(t tree) {
			t[attr.Inode] = &node{mode: n.Mode, uid: n.UID, data: []byte(n.Target)}
			t.link(dir, name, attr.Inode)
		})
	}
}

func (w *world) write() {
	id, ok := w.someFile()
	if !ok {
		return
	}
	off, size := len(w.current[id].data), 1+w.rng.IntN(pick(w, []int{100, 5000, 20_000, 60_000}))
	if off+size > maxFileSize || w.oneIn(2) {
		off = w.rng.IntN(min(off+5000, maxFileSize-size))
	}
	w.writeAt(id, off, size)
}

func (w *world) writeAt(id fs.Inode, off, size int) {
	data, quota := w.content(size), w.allowanceOf(id)
	asked := growth(w.current[id].data, off, data)
	count, err := w.fs.Write(id, int64(off), data)
	w.logf("  write %d: %d of %d bytes at %d", id, count, size, off)
	for piece := range slices.Chunk(data[:count], w.store.Limits().MaxWrite) {
		w.apply(func(t tree) { off += copy(t.resize(id, max(len(t[id].data), off+len(piece)))[off:], piece) })
	}
	if quota.passed(err, asked) && w.unlessFull(err) && w.excuse(err) {
		w.count("file: write")
	}
}

func (w *world) truncate() {
	if id, ok := w.someFile(); ok {
		size := int64(w.rng.IntN(min(len(w.current[id].data)+5000, maxFileSize)))
		frees := size == 0 || int(size) <= len(w.current[id].data) && len(w.current[fs.Root].copies) == 0
		quota, grows := w.allowanceOf(id), int(size) > len(w.current[id].data)
		_, err := w.fs.SetAttr(id, fs.Change{Size: &size})
		if grows && !quota.extended(err) {
			return
		}
		if frees || w.unlessFull(err) {
			w.did("truncate", id, err, func(t tree) { t.resize(id, int(size)) })
		}
	}
}

// punch counts as atomic, as a serial store cuts no commit between its transactions.
func (w *world) punch() {
	if id, ok := w.someFile(); ok {
		size := len(w.current[id].data)
		off := w.rng.IntN(size + 1)
		end := off + w.rng.IntN(size-off+1)
		frees := end-off >= 512 && len(w.current[fs.Root].copies) == 0 && !slices.Contains(w.sharers, id)
		if err := w.fs.Punch(id, int64(off), int64(end-off)); frees || w.unlessFull(err) {
			w.did("punch", id, err, func(t tree) { clear(t.resize(id, size)[off:end]) })
		} else if !w.down {
			w.punchedInPart(id, off, end)
		}
	}
}

// punchedInPart follows a refused punch, whose first batches stay done: it may leave zeros from its start on, and nothing else.
func (w *world) punchedInPart(id fs.Inode, off, end int) {
	zeros := 0
	for one := []byte{0}; off+zeros < end; zeros++ {
		// A hole reads without any disk, so an error marks the end of it too.
		if count, err := w.fs.Read(id, int64(off+zeros), one); count != 1 || err != nil || one[0] != 0 {
			break
		}
	}
	w.logf("  punch %d: refused after %d of %d bytes", id, zeros, end-off)
	w.apply(func(t tree) { clear(t.resize(id, len(t[id].data))[off : off+zeros]) })
}

func (w *world) remove() {
	dir, name, id := w.someSlot()
	if id == 0 || len(w.current[id].entries) > 0 {
		return
	}
	w.removeAt(dir, name, id)
}

func (w *world) removeAt(dir fs.Inode, name string, id fs.Inode) {
	remove := w.fs.Unlink
	if w.current[id].is(syscall.S_IFDIR) {
		remove = w.fs.Rmdir
	}
	w.did("remove", id, remove(dir, name), func(t tree) { t.unlink(dir, name) })
}

func (w *world) rename() {
	dir, name, _ := w.someSlot()
	w.renameFrom(dir, name)
}

func (w *world) renameFrom(dir fs.Inode, name string) {
	newDir, newName, _ := w.someSlot()
	w.renameTo(dir, name, newDir, newName)
}

func (w *world) renameTo(dir fs.Inode, name string, newDir fs.Inode, newName string) {
	t := w.current
	id, old := t[dir].entries[name], t[newDir].entries[newName]
	if id == 0 || id == old || t.contains(id, newDir) || old != 0 && (t[id].is(syscall.S_IFDIR) != t[old].is(syscall.S_IFDIR) || len(t[old].entries) > 0) {
		return
	}
	err := w.fs.Rename(dir, name, newDir, newName)
	if old == 0 && (len(newName) > len(name) || len(t[fs.Root].copies) > 0) && !w.unlessFull(err) {
		return
	}
	w.did("rename", id, err, func(t tree) {
		t.unlink(dir, name)
		if t.link(newDir, newName, id); t[id].is(syscall.S_IFDIR) && newDir != dir {
			t.recount()
		}
	})
}

func (w *world) link() {
	id, ok := w.someFile()
	dir, name, taken := w.someSlot()
	if !ok || taken != 0 || w.current.links()[id] == 0 {
		return
	}
	w.linkAt(dir, name, id)
}

func (w *world) linkAt(dir fs.Inode, name string, id fs.Inode) {
	if _, err := w.fs.Link(id, dir, name); w.unlessFull(err) {
		w.did("link", id, err, func(t tree) { t.link(dir, name, id) })
	}
}

func (w *world) chown() { w.chownTo(w.someInode(), w.rng.Uint32N(1000)) }

func (w *world) chownTo(id fs.Inode, uid uint32) {
	if _, err := w.fs.SetAttr(id, fs.Change{UID: &uid}); w.unlessFull(err) {
		w.did("chown", id, err, func(t tree) { t.edit(id).uid = uid })
	}
}

// setXattr is also what makes the index and its checkpoint outgrow a page.
func (w *world) setXattr() { w.setXattrTo(w.someInode(), 1+w.scaled(14)) }

func (w *world) setXattrTo(id fs.Inode, size int) {
	value := w.content(size)
	if err := w.fs.SetXattr(id, xattrName, value, 0); w.unlessFull(err) {
		w.did("set xattr", id, err, func(t tree) { t.edit(id).xattr = string(value) })
	}
}

func (w *world) hold() {
	if id, ok := w.someFile(); ok {
		w.fs.Hold(id)
		w.held = append(w.held, id)
	}
}

func (w *world) release() {
	if len(w.held) > 0 && w.oneIn(2) {
		id := w.held[0]
		w.fs.Release(id, 1)
		w.held = w.held[1:]
		w.did("release", id, nil, func(tree) {})
	}
}

func (w *world) readFile() {
	id, ok := w.someFile()
	if !ok {
		return
	}
	want := w.current[id].data
	off := w.rng.IntN(len(want) + 1)
	got := make([]byte, 1+w.scaled(16))
	count, err := 0, errors.ErrUnsupported
	if off%2 == 0 {
		count, err = w.fs.ReadInline(id, int64(off), got)
	}
	if err != nil {
		if w.current[id] == nil { // it was deleted during the first try, and nothing held it
			return
		}
		want = w.current[id].data
		count, err = w.fs.Read(id, int64(off), got)
	}
	if want = want[min(len(want), off):min(len(want), off+len(got))]; err == nil && !bytes.Equal(got[:count], want) {
		w.failf("inode %d has wrong bytes within %d+%d", id, off, len(got))
	}
	if err != nil && !w.down && w.mayLack() <= w.losses(w.current.floor(id)) && (!w.storm() || len(w.weak) <= w.tolerance && w.current.links()[id] > 0) {
		w.failf("read inode %d: %v", id, err)
	}
	if err == nil && w.current.links()[id] == 0 {
		w.count("read: a deleted file that is open")
	}
}

func (w *world) sync() {
	if w.excuse(w.fs.Sync()) {
		w.count("done: sync")
		w.acknowledge()
		w.checkSync()
	}
}

// compact reclaims space, and reports whether it did all of that.
func (w *world) compact() bool {
	wasteful := len(w.store.Wasteful(false, 1)) > 0
	err := w.fs.Reclaim(context.Background())
	if errors.Is(err, blockstore.ErrTooFew) && !w.unharmed() {
		w.note("refused: a move that would lower the margin")
		return false
	}
	if !w.unlessFull(err) || !w.excuse(err) {
		return false
	}
	if wasteful && len(w.store.Wasteful(false, 1)) == 0 {
		w.count("done: compaction")
	}
	return true
}

// checkInodes requires files that were deleted while open to be gone, once space has been reclaimed.
func (w *world) checkInodes() {
	usage, err := w.fs.Usage()
	if w.must(err, "df"); usage.Inodes != uint64(len(w.current)) {
		w.failf("the pool has %d inodes, not %d", usage.Inodes, len(w.current))
	}
}
