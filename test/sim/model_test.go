package sim

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"crfs/fs"
)

// A node is a file of any type. Once in a tree it never changes, so trees share it.
type node struct {
	mode, uid uint32
	data      []byte // or a link's target
	xattr     string
	entries   map[string]fs.Inode
	// Only in the root: whole trees that the pool keeps by name, and that change atomically with this one.
	copies map[string]tree
	// Only in the live root, once a folder has had any.
	settings *settings
	// Only in a tree of the history that stands for all those between the transactions of a clone: the data before it.
	midway *[]byte
	// Only in a tree that was read from a pool: where reading failed.
	unread [][2]int
}

func (n *node) is(kind uint32) bool { return n.mode&syscall.S_IFMT == kind }

// A tree is the filesystem at one instant. Files that are held but nameless are in it, out of reach of the root.
type tree map[fs.Inode]*node

// model is what the pool should hold.
type model struct {
	current tree
	history []tree // what a crash may leave: all since the last acknowledged sync
	earlier []tree // what else the hard disks may hold: those since the pool last settled
	past    []tree // all that there ever were
	held    []fs.Inode
}

func newModel() model { return modelOf(tree{fs.Root: {mode: syscall.S_IFDIR | 0o755}}) }

func modelOf(t tree) model { return model{current: t, history: []tree{t}, past: []tree{t}} }

// acknowledge notes that the present tree is durable.
func (w *world) acknowledge() {
	if w.earlier = slices.Concat(w.earlier, w.history); !w.unsettled() {
		w.earlier = nil
	}
	w.history = []tree{w.current}
}

// apply makes one atomic change.
func (m *model) apply(change func(tree)) {
	t := maps.Clone(m.current)
	change(t)
	links := t.links()
	maps.DeleteFunc(t, func(id fs.Inode, _ *node) bool { return links[id] == 0 && !slices.Contains(m.held, id) })
	t.followSettings(m.current)
	m.current, m.history, m.past = t, append(m.history, t), append(m.past, t)
}

// edit returns a copy of a node that has taken its place in t.
func (t tree) edit(id fs.Inode) *node {
	n := *t[id]
	n.entries, n.copies = maps.Clone(n.entries), maps.Clone(n.copies)
	t[id] = &n
	return &n
}

func (t tree) link(dir fs.Inode, name string, id fs.Inode) {
	n := t.edit(dir)
	if n.entries == nil {
		n.entries = map[string]fs.Inode{}
	}
	n.entries[name] = id
}

func (t tree) unlink(dir fs.Inode, name string) { delete(t.edit(dir).entries, name) }

// resize gives a file its own data of the new size, and returns that.
func (t tree) resize(id fs.Inode, size int) []byte {
	n, data := t.edit(id), make([]byte, size)
	copy(data, n.data)
	n.data = data
	return data
}

// links returns each file's st_nlink.
func (t tree) links() map[fs.Inode]uint32 {
	links := map[fs.Inode]uint32{fs.Root: 2}
	for dir, n := range t {
		for _, id := range n.entries {
			if links[id]++; t[id].is(syscall.S_IFDIR) {
				links[id]++
				links[dir]++
			}
		}
	}
	return links
}

func (t tree) contains(dir, id fs.Inode) bool {
	for _, child := range t[dir].entries {
		if t.contains(child, id) {
			return true
		}
	}
	return dir == id
}

// ofType lists files in a fixed order.
func (t tree) ofType(kind uint32) []fs.Inode {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(t)), func(id fs.Inode) bool { return !t[id].is(kind) })
}

// differs says how seen, which was read from a pool, is not t, or returns "".
func (t tree) differs(seen tree) string {
	for _, id := range slices.Sorted(maps.Keys(seen)) {
		got, want := seen[id], t[id].nearest(seen[id])
		switch {
		case want == nil:
			return fmt.Sprintf("inode %d should not be there", id)
		case got.mode != want.mode || got.uid != want.uid || got.xattr != want.xattr || len(got.data) != len(want.data):
			return fmt.Sprintf("inode %d is %s, not %s", id, got, want)
		case !maps.Equal(got.entries, want.entries):
			return fmt.Sprintf("directory %d holds %v, not %v", id, got.entries, want.entries)
		case !got.sameData(want.data):
			return fmt.Sprintf("inode %d has other bytes", id)
		}
	}
	return cmp.Or(t[fs.Root].copiesDiffer(seen[fs.Root]), t.settingsDiffer(seen))
}

// named returns t without the files that are out of reach of the root.
func (t tree) named() tree {
	links, named := t.links(), maps.Clone(t)
	maps.DeleteFunc(named, func(id fs.Inode, _ *node) bool { return links[id] == 0 })
	return named
}

// among reports whether t, which was read from a pool, is one of trees.
func (t tree) among(trees []tree) bool {
	return slices.ContainsFunc(trees, func(other tree) bool { return other.differs(t) == "" })
}

func (n *node) copiesDiffer(seen *node) string {
	got, want := slices.Sorted(maps.Keys(seen.copies)), slices.Sorted(maps.Keys(n.copies))
	if !slices.Equal(got, want) {
		return fmt.Sprintf("the copies are %q, not %q", got, want)
	}
	for _, name := range want {
		if how := n.copies[name].differs(seen.copies[name]); how != "" {
			return fmt.Sprintf("in the copy %q, %s", name, how)
		}
	}
	return ""
}

func (n *node) sameData(want []byte) bool {
	from := 0
	for _, gap := range n.unread {
		if !bytes.Equal(n.data[from:gap[0]], want[from:gap[0]]) {
			return false
		}
		from = gap[1]
	}
	return bytes.Equal(n.data[from:], want[from:])
}

func (n *node) String() string {
	return fmt.Sprintf("{mode %o, uid %d, %d bytes, an xattr of %d}", n.mode, n.uid, len(n.data), len(n.xattr))
}
