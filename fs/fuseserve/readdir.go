package fuseserve

import (
	"errors"
	"sync"
	"syscall"

	"bazil.org/fuse"

	"crfs/fs"
)

const (
	dots        = 2  // "." and ".." take the first offsets, and cookies follow
	direntBytes = 24 // before the name
)

// listings holds where each open directory's listing ends: at what was there when it began.
type listings struct {
	mu   sync.Mutex
	last fuse.HandleID
	ends map[fuse.HandleID]uint64
}

func (ls *listings) open() fuse.HandleID {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.last++
	return ls.last
}

func (ls *listings) close(h fuse.HandleID) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	delete(ls.ends, h)
}

// end returns the last cookie to list, which becomes present if the listing begins or begins again.
func (ls *listings) end(h fuse.HandleID, present uint64, rewound bool) uint64 {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.ends == nil {
		ls.ends = map[fuse.HandleID]uint64{}
	}
	if _, begun := ls.ends[h]; rewound || !begun {
		ls.ends[h] = present
	}
	return ls.ends[h]
}

func (s *Server) readDir(req *fuse.ReadRequest, dir fs.Inode) error {
	off := uint64(req.Offset)
	present, err := s.fs.LastCookie(dir)
	if err != nil {
		return err
	}
	end := s.listings.end(req.Handle, present, off == 0)
	out, err := s.appendDots(make([]byte, 0, req.Size), dir, off)
	if err != nil {
		return err
	}
	entries, err := s.fs.ReadDir(dir, max(off, dots)-dots, req.Size/direntSize("x"))
	for _, e := range entries {
		if e.Cookie > end || len(out)+direntSize(e.Name) > req.Size {
			break
		}
		out = appendDirent(out, e, e.Cookie+dots)
	}
	return s.reply(req, out, err)
}

func (s *Server) appendDots(out []byte, dir fs.Inode, off uint64) ([]byte, error) {
	for ; off < dots; off++ {
		name := ".."[:off+1]
		attr, err := s.fs.Lookup(dir, name)
		if errors.Is(err, syscall.ENOENT) { // the directory was removed
			continue
		} else if err != nil {
			return nil, err
		}
		out = appendDirent(out, fs.Entry{Name: name, Inode: attr.Inode, Type: syscall.S_IFDIR}, off+1)
	}
	return out, nil
}

func direntSize(name string) int { return (direntBytes + len(name) + 7) &^ 7 }

// appendDirent appends a struct fuse_dirent; next is the offset that goes on behind it.
func appendDirent(out []byte, e fs.Entry, next uint64) []byte {
	out = append32(append64(out, uint64(e.Inode), next), uint32(len(e.Name)), e.Type>>12)
	out = append(out, e.Name...)
	return append(out, make([]byte, direntSize(e.Name)-direntBytes-len(e.Name))...)
}
