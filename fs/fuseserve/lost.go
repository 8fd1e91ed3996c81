package fuseserve

import (
	"errors"

	"bazil.org/fuse"
	lru "github.com/hashicorp/golang-lru/v2"

	"crfs/fs"
)

const maxLostWrites = 1024

// lostWrites makes write(2) fail once the kernel could not write a file back.
// Left alone the kernel tells only fsync and close, so a copy onto a full pool would run to its end.
//
// The kernel refreshes a stale mode before each write, naming the handle, which
// stat and open do not. So the file's attributes are made stale, and that request gets the error.
type lostWrites struct {
	errs  *lru.Cache[fs.Inode, error]
	stale chan fs.Inode
}

func newLostWrites() lostWrites {
	errs, _ := lru.New[fs.Inode, error](maxLostWrites) // fails only for a size below 1
	return lostWrites{errs, make(chan fs.Inode, maxLostWrites)}
}

func (l *lostWrites) note(id fs.Inode, err error) {
	l.errs.Add(id, err)
	select {
	case l.stale <- id:
	default: // the next failure tries again
	}
}

// take returns the error that a request for attributes is to get. Any such request ends the staleness, and so the error.
func (l *lostWrites) take(req *fuse.GetattrRequest) error {
	id := fs.Inode(req.Node)
	err, ok := l.errs.Peek(id)
	if ok && l.errs.Remove(id) && req.Flags&fuse.GetattrFh != 0 {
		return err
	}
	return nil
}

// invalidate has a goroutine of its own, since the kernel may make it wait for a handler.
func (s *Server) invalidate() {
	const attributesOnly = -1
	for {
		select {
		case <-s.loop.ended:
			return
		case id := <-s.lost.stale:
			if err := s.conn.InvalidateNode(fuse.NodeID(id), attributesOnly, 0); err != nil && !errors.Is(err, fuse.ErrNotCached) {
				s.log.Debug("the kernel refused an invalidation", "error", err)
			}
		}
	}
}
