package fuseserve

import (
	"slices"
	"sync"
	"syscall"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"

	"crfs/fs"
)

var readBuffers = sync.Pool{New: func() any { return new([]byte) }}

// open refuses to hear of files: the kernel then opens them by itself and
// keeps their pages cached. It holds an open file's inode, which is all that fs needs.
func (s *Server) open(req *fuse.OpenRequest) error {
	if !req.Dir {
		return syscall.ENOSYS
	}
	req.Respond(&fuse.OpenResponse{Handle: s.listings.open()})
	return nil
}

func (s *Server) readFile(req *fuse.ReadRequest, id fs.Inode) error {
	buf := readBuffers.Get().(*[]byte)
	defer readBuffers.Put(buf)
	*buf = slices.Grow((*buf)[:0], req.Size)
	n, err := s.fs.Read(id, req.Offset, (*buf)[:req.Size])
	return s.reply(req, (*buf)[:n], err)
}

// write leaves the times alone: with the writeback cache the kernel keeps them, and sends them after the data.
func (s *Server) write(req *fuse.WriteRequest, id fs.Inode) error {
	if req.Flags&fuse.WriteKillSUIDGID != 0 {
		if err := s.dropSetID(id); err != nil {
			return err
		}
	}
	// The kernel takes a short count for a page written back as success.
	n, err := s.fs.WriteBack(id, req.Offset, req.Data)
	if err == nil {
		req.Respond(&fuse.WriteResponse{Size: n})
	} else if req.Flags&fuse.WriteCache != 0 {
		s.lost.note(id, err)
	}
	return err
}

func (s *Server) dropSetID(id fs.Inode) error {
	attr, err := s.fs.GetAttr(id)
	if err == nil && attr.Mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 {
		_, err = s.fs.SetAttr(id, fs.Change{DropSetID: true})
	}
	return err
}

func (s *Server) allocate(req *fuse.FAllocateRequest, id fs.Inode) error {
	off, length, keepSize := int64(req.Offset), int64(req.Length), req.Mode&unix.FALLOC_FL_KEEP_SIZE != 0
	switch req.Mode &^ unix.FALLOC_FL_KEEP_SIZE {
	case 0:
		return s.fs.Allocate(id, off, length, keepSize)
	case unix.FALLOC_FL_PUNCH_HOLE:
		return s.fs.Punch(id, off, length)
	case unix.FALLOC_FL_ZERO_RANGE:
		if err := s.fs.Allocate(id, off, length, keepSize); err != nil {
			return err
		}
		return s.fs.Punch(id, off, length)
	}
	return syscall.EOPNOTSUPP
}
