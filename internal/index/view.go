package index

import (
	"maps"
	"slices"
)

// View returns the index as it is now, only for reading. The view needs no lock beside this
// index, and never heals. It takes time by the changed pages, and must be given to release.
func (x *Index) View() (view *Index, release func()) {
	pages, t := x.tree.store.view(), newTree(nil, x.tree.head)
	t.pages, t.frozen, t.dirty = pages, x.tree.frozen, maps.Clone(x.tree.dirty)
	for id, p := range t.dirty {
		t.dirty[id] = &page{id: id, data: slices.Clone(p.data), offs: slices.Clone(p.offs)}
	}
	return &Index{tree: t, err: x.err}, pages.release
}

// Verify reads every page, and returns the first damage.
func (x *Index) Verify() error {
	x.Ascend(nil, nil, func(_, _ []byte) bool { return true })
	return x.err
}
