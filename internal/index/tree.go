package index

import (
	"fmt"
	"slices"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/zeebo/xxh3"
)

// cachedPages bounds the clean pages in memory to about 20 MiB.
const cachedPages = 4096

// A tree is a B+tree in which each link carries the checksum of its page, so
// that a page that is missing, stale or damaged is an error and never an absence.
// Links to dirty pages get their checksums in freeze.
type tree struct {
	head
	store  pageStore
	pages  pageReader       // if set, it is read in place of the store
	dirty  map[uint64]*page // changed since the last freeze
	frozen map[uint64]*page // on their way to the store; never changed
	clean  *simplelru.LRU[uint64, *page]
	bulk   int // about how many pages' worth the dirty ones hold beyond their count
	freed  []uint64
	path   []step // the last descent, from the root
}

// head is all that is needed to open a tree.
type head struct {
	root   link
	lastID uint64
	size   int64 // bytes of keys and values
}

type step struct {
	page  *page
	entry int
}

func newTree(store pageStore, h head) *tree {
	clean, _ := simplelru.NewLRU[uint64, *page](cachedPages, nil) // fails only for a size below 1
	t := &tree{head: h, store: store, dirty: map[uint64]*page{}, clean: clean}
	if t.root.id == 0 {
		t.root.id = t.newPage(0).id
	}
	return t
}

func (t *tree) newPage(level byte) *page {
	t.lastID++
	p := &page{id: t.lastID, data: []byte{level}}
	t.dirty[p.id] = p
	return p
}

func (t *tree) free(p *page) {
	delete(t.dirty, p.id)
	t.clean.Remove(p.id)
	t.freed = append(t.freed, p.id)
}

func (t *tree) load(l link) (*page, error) {
	if p := t.dirty[l.id]; p != nil {
		return p, nil
	}
	if p := t.frozen[l.id]; p != nil {
		return p, nil
	}
	if p, ok := t.clean.Get(l.id); ok {
		return p, nil
	}
	from := t.pages
	if from == nil {
		from = t.store
	}
	p, err := readPage(from, l)
	if err == nil {
		t.remember(p)
	}
	return p, err
}

// remember caches a clean page, unless a large value would make it outweigh its place.
func (t *tree) remember(p *page) {
	if len(p.data) <= 2*pageTarget {
		t.clean.Add(p.id, p)
	}
}

// weight returns the dirty data, in pages of the usual size.
func (t *tree) weight() int { return len(t.dirty) + t.bulk }

func readPage(from pageReader, l link) (*page, error) {
	data, err := from.get(l.id)
	if err != nil {
		return nil, fmt.Errorf("%w: page %d: %w", ErrDamaged, l.id, err)
	}
	if xxh3.Hash(data) != l.sum {
		return nil, fmt.Errorf("%w: page %d fails its checksum", ErrDamaged, l.id)
	}
	return parsePage(l.id, data)
}

// descend finds the leaf for key, or with before set the leaf for the keys
// just below it. The leaf's step is at the first entry not less than key.
func (t *tree) descend(key []byte, before bool) (at step, found bool, err error) {
	t.path = t.path[:0]
	for next := t.root; ; {
		p, err := t.load(next)
		if err != nil {
			return step{}, false, err
		}
		if p.leaf() {
			i, found := p.search(0, key)
			t.path = append(t.path, step{p, i})
			return step{p, i}, found, nil
		}
		i, equal := p.search(1, key)
		if !equal || before {
			i--
		}
		t.path = append(t.path, step{p, i})
		next = p.child(i)
	}
}

// bounds returns the key range of the last descent's leaf; nil is unbounded.
func (t *tree) bounds() (low, high []byte) {
	for _, s := range t.path[:len(t.path)-1] {
		if s.entry > 0 {
			low = s.page.key(s.entry)
		}
		if s.entry+1 < s.page.count() {
			high = s.page.key(s.entry + 1)
		}
	}
	return low, high
}

// own returns a form of p that may be changed.
func (t *tree) own(p *page) *page {
	if t.dirty[p.id] == p {
		return p
	}
	t.clean.Remove(p.id)
	t.bulk += (len(p.data) - 1) / pageTarget
	p = &page{id: p.id, data: slices.Clone(p.data), offs: slices.Clone(p.offs)}
	t.dirty[p.id] = p
	return p
}

// set stores value, or deletes key if value is nil. A failure changes nothing.
func (t *tree) set(key, value []byte) error {
	at, found, err := t.descend(key, false)
	if err != nil || !found && value == nil {
		return err
	}
	for i := range t.path {
		t.path[i].page = t.own(t.path[i].page)
	}
	depth := len(t.path) - 1
	leaf := t.path[depth].page
	if found {
		old := leaf.value(at.entry)
		if value != nil && len(old) == len(value) {
			copy(old, value)
			return nil
		}
		t.size -= int64(len(key) + len(old))
		leaf.remove(at.entry)
	}
	if value == nil {
		t.shrink(depth)
		return nil
	}
	t.size += int64(len(key) + len(value))
	t.bulk += len(value) / pageTarget
	leaf.insert(at.entry, key, value)
	t.split(depth, at.entry)
	return nil
}

// split divides the page at depth of the last descent if it is overfull, and so on upwards.
func (t *tree) split(depth, newest int) {
	left := t.path[depth].page
	if len(left.data) <= pageTarget || left.count() < 2 {
		return
	}
	cut := left.splitPoint(newest)
	right := t.newPage(left.data[0])
	right.extend(left, cut)
	left.data, left.offs = slices.Clone(left.data[:left.start(cut)]), left.offs[:cut]
	if depth == 0 {
		root := t.newPage(left.data[0] + 1)
		root.insert(0, nil, link{id: left.id}.bytes())
		root.insert(1, right.key(0), link{id: right.id}.bytes())
		t.root = link{id: root.id}
		return
	}
	parent := t.path[depth-1]
	parent.page.insert(parent.entry+1, right.key(0), link{id: right.id}.bytes())
	t.split(depth-1, parent.entry+1)
}

// shrink drops the page at depth of the last descent if it is empty, or if it
// is a thin leaf that its left neighbour has room for.
func (t *tree) shrink(depth int) {
	p := t.path[depth].page
	if depth == 0 {
		if p.count() == 0 {
			p.data[0] = 0
		}
		return
	}
	parent := t.path[depth-1]
	if p.count() > 0 && !t.mergeLeft(p, parent) {
		return
	}
	t.free(p)
	parent.page.remove(parent.entry)
	t.shrink(depth - 1)
}

func (t *tree) mergeLeft(p *page, parent step) bool {
	if !p.leaf() || len(p.data) > pageTarget/4 || parent.entry == 0 {
		return false
	}
	// Merging is optional; whoever needs a damaged neighbour will meet the error.
	left, err := t.load(parent.page.child(parent.entry - 1))
	if err != nil || len(left.data)+len(p.data) > pageTarget*3/4 {
		return false
	}
	t.own(left).extend(p, 0)
	return true
}

// freeze brings all checksums up to date and sets the dirty pages aside for the store.
func (t *tree) freeze() (freed []uint64) {
	t.root = t.seal(t.root)
	t.frozen, t.dirty, t.bulk = t.dirty, map[uint64]*page{}, 0
	freed, t.freed = t.freed, nil
	return freed
}

func (t *tree) seal(l link) link {
	p := t.dirty[l.id]
	if p == nil {
		return l
	}
	for i := 0; !p.leaf() && i < p.count(); i++ {
		if child := p.child(i); t.dirty[child.id] != nil {
			copy(p.value(i), t.seal(child).bytes())
		}
	}
	return link{l.id, xxh3.Hash(p.data)}
}

// thaw forgets that the frozen pages are special, now that the store has them.
func (t *tree) thaw() {
	for id, p := range t.frozen {
		if t.dirty[id] == nil {
			t.remember(p)
		}
	}
	t.frozen = nil
}

// walk visits every leaf under l in order, straight from a store.
func walk(from pageReader, l link, visit func(*page) error) error {
	p, err := readPage(from, l)
	if err != nil {
		return err
	}
	if p.leaf() {
		return visit(p)
	}
	for i := range p.count() {
		if err := walk(from, p.child(i), visit); err != nil {
			return err
		}
	}
	return nil
}
