package fuseserve

import (
	"errors"
	"os"
	"strings"
	"syscall"

	"bazil.org/fuse"

	"crfs/fs"
)

// inodeBytes is about what an empty file adds to the index; df's count of free inodes follows from it.
const inodeBytes = 256

var modeBits = []struct {
	from os.FileMode
	to   uint32
}{
	{os.ModeSetuid, syscall.S_ISUID}, {os.ModeSetgid, syscall.S_ISGID}, {os.ModeSticky, syscall.S_ISVTX},
}

var modeTypes = map[os.FileMode]uint32{
	0:                                 syscall.S_IFREG,
	os.ModeDir:                        syscall.S_IFDIR,
	os.ModeSymlink:                    syscall.S_IFLNK,
	os.ModeNamedPipe:                  syscall.S_IFIFO,
	os.ModeSocket:                     syscall.S_IFSOCK,
	os.ModeDevice:                     syscall.S_IFBLK,
	os.ModeDevice | os.ModeCharDevice: syscall.S_IFCHR,
}

// unixMode undoes what bazil did to the kernel's mode.
func unixMode(m os.FileMode) uint32 {
	mode := uint32(m.Perm()) | modeTypes[m.Type()]
	for _, bit := range modeBits {
		if m&bit.from != 0 {
			mode |= bit.to
		}
	}
	return mode
}

func (s *Server) lookup(req *fuse.LookupRequest, dir fs.Inode) error {
	attr, err := s.fs.Lookup(dir, req.Name)
	if errors.Is(err, syscall.ENOENT) {
		attr, err = fs.Attr{}, nil
	}
	return s.replyEntry(req, attr, err)
}

func (s *Server) create(req fuse.Request, name string, node fs.Node) error {
	h := req.Hdr()
	node.UID, node.GID = h.Uid, h.Gid
	attr, err := s.fs.Create(fs.Inode(h.Node), name, node)
	return s.replyEntry(req, attr, err)
}

func (s *Server) remove(req *fuse.RemoveRequest, dir fs.Inode) error {
	if req.Dir {
		return replyDone(req, s.fs.Rmdir(dir, req.Name))
	}
	return replyDone(req, s.fs.Unlink(dir, req.Name))
}

func (s *Server) getAttr(req *fuse.GetattrRequest, id fs.Inode) error {
	if err := s.lost.take(req); err != nil {
		return err
	}
	attr, err := s.fs.GetAttr(id)
	return s.replyAttr(req, attr, err)
}

func (s *Server) setAttr(req *fuse.SetattrRequest, id fs.Inode) error {
	valid := req.Valid &^ (fuse.SetattrHandle | fuse.SetattrLockOwner)
	change := fs.Change{
		Mode:      given(valid, fuse.SetattrMode, unixMode(req.Mode)),
		UID:       given(valid, fuse.SetattrUid, req.Uid),
		GID:       given(valid, fuse.SetattrGid, req.Gid),
		Size:      given(valid, fuse.SetattrSize, int64(req.Size)),
		Atime:     given(valid, fuse.SetattrAtime, req.Atime),
		Mtime:     given(valid, fuse.SetattrMtime, req.Mtime),
		Ctime:     given(valid, fuse.SetattrCTime, req.Ctime),
		DropSetID: valid&fuse.SetattrKillSUIDGID != 0,
	}
	// The kernel sets no flag where dropping set-ID bits is all that it wants. It
	// sends nothing at all before a write or fallocate, and only ctime for chown(-1, -1).
	if valid&^fuse.SetattrCTime == 0 {
		attr, err := s.fs.GetAttr(id)
		if err != nil {
			return err
		}
		writer := valid == 0 && attr.Type() == syscall.S_IFREG
		change.DropSetID = writer || req.Header.Uid == 0 || req.Header.Uid == attr.UID
	}
	attr, err := s.fs.SetAttr(id, change)
	return s.replyAttr(req, attr, err)
}

func given[T any](valid, bit fuse.SetattrValid, value T) *T {
	if valid&bit == 0 {
		return nil
	}
	return &value
}

// listXattr shows trusted names to root alone, as other filesystems do.
func (s *Server) listXattr(req *fuse.ListxattrRequest, id fs.Inode) error {
	names, err := s.fs.ListXattr(id)
	var list []byte
	for _, name := range names {
		if req.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return s.replySized(req, req.Size, list, err)
}

func (s *Server) statfs(req *fuse.StatfsRequest) error {
	u, err := s.fs.Usage()
	if err != nil {
		return err
	}
	used, free, freeInodes := uint64(u.Used+blockSize-1)/blockSize, uint64(u.Free)/blockSize, uint64(u.Free)/inodeBytes
	req.Respond(&fuse.StatfsResponse{
		Blocks: used + free, Bfree: free, Bavail: free, Files: u.Inodes + freeInodes, Ffree: freeInodes,
		Bsize: blockSize, Frsize: blockSize, Namelen: fs.MaxName,
	})
	return nil
}
