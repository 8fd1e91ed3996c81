package index

import (
	"cmp"
	"io"
	"maps"
	"slices"

	"crfs/internal/wire"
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

// Export writes every entry of a view in the form that Apply reads.
func (x *Index) Export(to io.Writer) (err error) {
	var w wire.Writer
	x.Ascend(nil, nil, func(key, value []byte) bool {
		w = w[:0]
		appendEntry(&w, key, append([]byte{}, value...)) // never nil, which would delete the key
		_, err = to.Write(w)
		return err == nil
	})
	return cmp.Or(err, x.err)
}

// Verify reads every page, and returns the first damage.
func (x *Index) Verify() error {
	x.Ascend(nil, nil, func(_, _ []byte) bool { return true })
	return x.err
}
