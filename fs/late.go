package fs

import (
	"errors"

	"crfs/blockstore"
)

// WriteLate is Write for data that no call can refuse any more, such as a mapped page.
// What a full pool refuses even after compaction goes into part of the reserve.
func (f *FS) WriteLate(id Inode, off int64, data []byte) (int, error) {
	count, err := f.Write(id, off, data)
	if !errors.Is(err, blockstore.ErrNoSpace) {
		return count, err
	}
	for count < len(data) {
		at, piece := off+int64(count), data[count:min(len(data), count+f.maxWrite)]
		record := func(tx *blockstore.Tx, span blockstore.Span) error {
			return txn{tx, f, true}.write(id, extent{Start: at, Span: span, Birth: f.history.Birth()}, true)
		}
		err := f.afterTrim(id, func() error {
			return withErrno(f.store.WriteLate(blockstore.Owner{Inode: uint64(id), Offset: at}, piece, record))
		})
		if err != nil {
			return count, err
		}
		count += len(piece)
		f.activity.bytesWritten.Add(int64(len(piece)))
	}
	return count, nil
}
