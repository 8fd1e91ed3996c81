package fuseserve

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"bazil.org/fuse"
)

const (
	maxHandlers = 128 // goroutines; past that, requests wait in the kernel
	maxQueued   = 64  // writes
	patience    = 2 * time.Millisecond
)

// A loop passes the role of reader among goroutines. Waking a thread costs more
// than most requests do, so the reader answers those itself. Before one that is
// likely to wait on a disk it hands the role on; if it waits unexpectedly, the
// watchdog takes the role from it.
type loop struct {
	// turn is odd while the reader is in a handler. Whoever makes it even is the reader.
	turn     atomic.Uint64
	handlers chan struct{} // holds a token for each goroutine at work
	resting  chan struct{} // a goroutine whose stack has grown waits here to be the reader again
	running  sync.WaitGroup
	dozing   atomic.Bool // the watchdog waits for alarm
	alarm    chan struct{}
	ended    chan struct{}
	err      error
	writes   writeQueue
}

// Serve answers the kernel until the filesystem is unmounted, by anyone, and every request is done.
func (s *Server) Serve() error {
	l := &s.loop
	l.handlers, l.resting = make(chan struct{}, maxHandlers), make(chan struct{})
	l.alarm, l.ended = make(chan struct{}, 1), make(chan struct{})
	l.writes.room.L = &l.writes.mu
	s.startReader(func() bool { return true })
	l.running.Go(s.invalidate)
	s.watch()
	l.running.Wait()
	return errors.Join(l.err, s.conn.Close())
}

// startReader gives the role to another goroutine, if there may be one more and the role can be had.
func (s *Server) startReader(takeRole func() bool) {
	l := &s.loop
	select {
	case l.handlers <- struct{}{}:
	default:
		return
	}
	if !takeRole() {
		<-l.handlers
		return
	}
	select {
	case l.resting <- struct{}{}:
	default:
		l.running.Go(s.work)
	}
}

func (s *Server) work() {
	l := &s.loop
	for {
		s.read()
		<-l.handlers
		select {
		case <-l.resting:
		case <-l.ended:
			return
		}
	}
}

// read serves requests for as long as this goroutine is the reader.
func (s *Server) read() {
	l := &s.loop
	for {
		req, err := s.conn.ReadRequest()
		if errors.Is(err, syscall.EINTR) || errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.ENOENT) {
			continue
		} else if err != nil {
			l.end(err)
			return
		}
		// A write takes its place in the queue while no one else can read.
		write, isWrite := req.(*fuse.WriteRequest)
		first := isWrite && l.writes.push(write)
		turn := l.begin()
		endTurn := func() bool { return l.turn.CompareAndSwap(turn, turn+1) }
		switch {
		case first:
			l.writes.drain(s.handle)
		case isWrite:
			l.writes.awaitRoom()
		case waitsOnDisk(req):
			s.startReader(endTurn)
			fallthrough
		default:
			s.handle(req)
		}
		if !endTurn() {
			return
		}
	}
}

func waitsOnDisk(req fuse.Request) bool {
	switch req := req.(type) {
	case *fuse.ReadRequest:
		return !req.Dir
	case *fuse.FsyncRequest:
		return true
	}
	return false
}

func (l *loop) begin() uint64 {
	turn := l.turn.Add(1)
	if l.dozing.Load() && l.dozing.CompareAndSwap(true, false) {
		l.alarm <- struct{}{}
	}
	return turn
}

func (l *loop) end(err error) {
	if !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNABORTED) {
		l.err = fmt.Errorf("reading from the kernel: %w", err)
	}
	close(l.ended)
}

// watch is the watchdog. It sleeps while no requests come, and returns when the last has been read.
func (s *Server) watch() {
	l := &s.loop
	for {
		seen := l.turn.Load()
		time.Sleep(patience)
		switch {
		case l.turn.Load() != seen:
		case seen%2 == 1:
			s.startReader(func() bool { return l.turn.CompareAndSwap(seen, seen+1) })
		case !l.doze(seen):
			return
		}
	}
}

// doze waits until the turn moves on, and reports false if it never will.
func (l *loop) doze(turn uint64) bool {
	l.dozing.Store(true)
	if l.turn.Load() != turn && l.dozing.CompareAndSwap(true, false) {
		return true
	}
	select {
	case <-l.alarm:
		return true
	case <-l.ended:
		return false
	}
}

// A writeQueue applies writes in the order they came, or a file written in order would not lie so.
type writeQueue struct {
	mu      sync.Mutex
	room    sync.Cond
	waiting []*fuse.WriteRequest
	busy    bool
}

// push reports whether the caller must drain the queue.
func (q *writeQueue) push(req *fuse.WriteRequest) (first bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = append(q.waiting, req)
	first, q.busy = !q.busy, true
	return first
}

func (q *writeQueue) pop() (req *fuse.WriteRequest) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.busy = len(q.waiting) > 0; q.busy {
		req, q.waiting[0], q.waiting = q.waiting[0], nil, q.waiting[1:]
		q.room.Signal()
	}
	return req
}

func (q *writeQueue) drain(handle func(fuse.Request)) {
	for req := q.pop(); req != nil; req = q.pop() {
		handle(req)
	}
}

func (q *writeQueue) awaitRoom() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.waiting) > maxQueued {
		q.room.Wait()
	}
	q.room.Signal()
}
