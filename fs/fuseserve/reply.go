package fuseserve

import (
	"encoding/binary"
	"syscall"

	"bazil.org/fuse"

	"crfs/fs"
)

const (
	// cacheSeconds may be long, as every change passes through the kernel.
	cacheSeconds = 24 * 60 * 60
	blockSize    = 4096
	ioSize       = 128 << 10 // the largest request
	sectorSize   = 512
	entryBytes   = 128
)

var native = binary.NativeEndian

// reply sends an answer that was encoded here. bazil's own encoder drops the
// sticky bit and garbles times outside 1970 to 2262, but it passes on a read's data as it is.
func reply(req fuse.Request, data []byte, err error) error {
	if err == nil {
		(&fuse.ReadRequest{Header: *req.Hdr()}).Respond(&fuse.ReadResponse{Data: data})
	}
	return err
}

func replyDone(req interface{ Respond() }, err error) error {
	if err == nil {
		req.Respond()
	}
	return err
}

// replySized answers a request for an attribute or a list of them, which with a size of 0 asks only for the size.
func replySized(req fuse.Request, size uint32, data []byte, err error) error {
	switch {
	case err != nil:
		return err
	case size == 0:
		return reply(req, append32(nil, uint32(len(data)), 0), nil)
	case len(data) > int(size):
		return syscall.ERANGE
	}
	return reply(req, data, nil)
}

func replyAttr(req fuse.Request, attr fs.Attr, err error) error {
	out := append64(make([]byte, 0, entryBytes), attrSeconds(&attr), 0)
	return reply(req, appendAttr(out, &attr), err)
}

// replyEntry gives the kernel an inode, which it may use until it forgets it. Inode 0 says that the name is free.
func (s *Server) replyEntry(req fuse.Request, attr fs.Attr, err error) error {
	if err == nil && attr.Inode != 0 {
		s.fs.Hold(attr.Inode)
	}
	out := append64(make([]byte, 0, entryBytes), uint64(attr.Inode), 0, cacheSeconds, attrSeconds(&attr), 0)
	return reply(req, appendAttr(out, &attr), err)
}

// attrSeconds keeps set-ID bits out of the kernel's cache, since a write may clear them with no way to tell it.
func attrSeconds(a *fs.Attr) uint64 {
	if a.Mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 && !a.IsDir() {
		return 0
	}
	return cacheSeconds
}

// appendAttr appends a struct fuse_attr.
func appendAttr(out []byte, a *fs.Attr) []byte {
	sectors := (uint64(a.Stored) + sectorSize - 1) / sectorSize
	out = append64(out, uint64(a.Inode), uint64(a.Size), sectors, uint64(a.Atime.Unix()), uint64(a.Mtime.Unix()), uint64(a.Ctime.Unix()))
	out = append32(out, uint32(a.Atime.Nanosecond()), uint32(a.Mtime.Nanosecond()), uint32(a.Ctime.Nanosecond()))
	return append32(out, a.Mode, a.Nlink, a.UID, a.GID, a.Rdev, ioSize, 0)
}

func append64(out []byte, values ...uint64) []byte {
	for _, v := range values {
		out = native.AppendUint64(out, v)
	}
	return out
}

func append32(out []byte, values ...uint32) []byte {
	for _, v := range values {
		out = native.AppendUint32(out, v)
	}
	return out
}
