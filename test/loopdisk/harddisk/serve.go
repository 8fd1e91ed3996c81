package harddisk

import (
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"bazil.org/fuse"
	"golang.org/x/sys/unix"
)

// Open returns the image as a disk in the enclosure. This process serves it, until its last user has closed it.
func (e *Enclosure) Open(image string) (disk *os.File, err error) {
	// The slow file is a FUSE mount over an empty file. Once it is open, neither needs a name.
	point := image + ".slow"
	if err := os.WriteFile(point, nil, 0o600); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.Remove(point)) }()
	file, err := os.OpenFile(image, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	conn, err := fuse.Mount(point, fuse.Subtype("harddisk"), fuse.AllowOther())
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	go (&server{drive: drive{Enclosure: e}, image: file}).serve(conn)
	// os.Open would have the runtime poll the file, in a call that can keep the server from running.
	fd, err := unix.Open(point, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err == nil {
		disk = os.NewFile(uintptr(fd), point)
	}
	return disk, errors.Join(err, unix.Unmount(point, unix.MNT_DETACH))
}

type server struct {
	drive
	image *os.File
	buf   []byte
}

func (s *server) serve(conn *fuse.Conn) {
	// Each write was answered with its own outcome, and the image need not outlast the host.
	defer func() { _, _ = conn.Close(), s.image.Close() }()
	for {
		req, err := conn.ReadRequest()
		if err != nil {
			return
		}
		if err := s.answer(req); err != nil {
			req.RespondError(err)
		}
	}
}

func (s *server) answer(req fuse.Request) error {
	switch req := req.(type) {
	case *fuse.ReadRequest:
		if len(s.buf) < req.Size {
			s.buf = make([]byte, req.Size)
		}
		n, err := s.image.ReadAt(s.buf[:req.Size], req.Offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		s.wait(func(now time.Time) time.Time { return s.read(now, req.Offset, int64(n)) })
		req.Respond(&fuse.ReadResponse{Data: s.buf[:n]})
	case *fuse.WriteRequest:
		n, err := s.image.WriteAt(req.Data, req.Offset)
		if err != nil {
			return err
		}
		s.wait(func(now time.Time) time.Time { return s.write(now, req.Offset, int64(n)) })
		req.Respond(&fuse.WriteResponse{Size: n})
	case *fuse.FsyncRequest:
		s.wait(s.flush)
		req.Respond()
	case *fuse.GetattrRequest:
		info, err := s.image.Stat()
		if err != nil {
			return err
		}
		req.Respond(&fuse.GetattrResponse{Attr: fuse.Attr{Valid: time.Hour, Inode: 1, Nlink: 1, Mode: 0o600, Size: uint64(info.Size())}})
	case *fuse.OpenRequest:
		req.Respond(&fuse.OpenResponse{Flags: fuse.OpenDirectIO})
	case *fuse.StatfsRequest:
		req.Respond(&fuse.StatfsResponse{})
	case *fuse.InterruptRequest:
		req.Respond()
	default:
		return syscall.ENOSYS
	}
	return nil
}
