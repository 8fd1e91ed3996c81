package fs

import (
	"syscall"

	"crfs/blockstore"
)

const (
	maxAlbums = 4
	// albumGap is how many inode numbers may lie between two files of an album, as those of its folders do.
	albumGap = 16
	// albumFiles bounds the inodes that one step looks at.
	albumFiles = 256
)

// An album is a reader that goes through whole files in the order they were made, as a slide show
// or a backup does. Such files lie end to end, so the next ones are read ahead like parts of one.
type album struct {
	file   Inode // that it is reading
	unread int64 // of that file
	bytes  int64 // in the files that it has finished
	next   Inode // the first that is not read ahead
	ahead  int64 // bytes read ahead, of the files after the present one
	used   int64
}

type albums struct {
	all   [maxAlbums]album
	reads int64
}

// note returns the album that a read belongs to, if any, and whether the read takes it on to a new file.
func (as *albums) note(n *inode, off, length int64) (a *album, moved bool) {
	as.reads++
	oldest := &as.all[0]
	for i := range as.all {
		switch a := &as.all[i]; {
		case a.file == n.Inode && a.unread > 0:
			a.unread, a.used = a.unread-length, as.reads
			return a, false
		case a.used < oldest.used:
			oldest = a
		}
	}
	if off > 0 {
		return nil, false
	}
	for i := range as.all {
		if a := &as.all[i]; a.file != 0 && a.unread <= 0 && a.file < n.Inode && n.Inode-a.file <= albumGap {
			a.file, a.unread, a.bytes, a.used = n.Inode, n.Size-length, a.bytes+n.Size, as.reads
			return a, true
		}
	}
	*oldest = album{file: n.Inode, unread: n.Size - length, used: as.reads}
	return nil, false
}

// readAlbumAhead notes a read, keeps the store ahead of an album, and reports whether all of the file is on its way.
func (t txn) readAlbumAhead(n *inode, off int64, length int) bool {
	ss := &t.fs.streams
	a, moved := ss.albums.note(n, off, int64(length))
	if !moved {
		return a != nil && a.file < a.next
	}
	if a.ahead = max(0, a.ahead-n.Size); a.next <= n.Inode {
		a.next, a.ahead = n.Inode, 0
	}
	window := min(a.bytes*rampFactor/2, stripesAhead*ss.stripe, ss.budget*2/3)
	if a.ahead <= window-min(window/2, ss.stripe) {
		t.prefetchFiles(a, window)
	}
	return a.file < a.next
}

// prefetchFiles asks for whole files, until the album is a window ahead. A larger file is left to its own stream.
func (t txn) prefetchFiles(a *album, window int64) {
	var spans []blockstore.Span
	for seen, missed, extents := 0, 0, 0; seen < albumFiles && missed < albumGap && extents < aheadExtents; seen++ {
		n, err := t.inode(a.next)
		if missed++; err == nil && n.Type() == syscall.S_IFREG {
			if missed = 0; a.ahead+n.Size > window {
				break
			}
			// The read that meets a malformed extent reports it.
			_ = t.eachExtent(n.Inode, 0, n.Size, func(e extent) bool {
				spans, extents = joinSpan(spans, e.Span), extents+1
				return extents < aheadExtents
			})
			if n.Inode != a.file {
				a.ahead += n.Size
			}
		}
		a.next++
	}
	t.prefetchSpans(spans)
}
