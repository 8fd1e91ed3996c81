// Package simlink is a connection in memory for tests, which can be slow, far or cut. It suits testing/synctest.
package simlink

import (
	"io"
	"os"
	"slices"
	"sync"
	"time"
)

// A Link has two ends. Like ssh and TCP together, it takes any amount at once, and loses nothing while it is cut.
type Link struct {
	Client, Server *End

	mu    sync.Mutex
	cut   bool
	delay time.Duration
	rate  int64
	moved chan struct{} // is closed and replaced at each change
}

// An End reads what the other writes.
type End struct {
	link   *Link
	other  *End
	queue  []packet  // on their way here
	busy   time.Time // until when they take up the line
	closed bool
	heard  []byte
	tapped bool

	held     bool
	passes   int // bytes that may be read although it is held
	deadline time.Time
}

type packet struct {
	due  time.Time
	data []byte // nil for the end
}

// New returns a link with no delay and no limit.
func New() *Link {
	l := &Link{moved: make(chan struct{})}
	l.Client, l.Server = &End{link: l}, &End{link: l}
	l.Client.other, l.Server.other = l.Server, l.Client
	return l
}

func (l *Link) change(fn func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	fn()
	close(l.moved)
	l.moved = make(chan struct{})
}

// Shape sets the time of one way, and the bytes a second in each direction, or 0 for no limit.
func (l *Link) Shape(delay time.Duration, rate int64) {
	l.change(func() { l.delay, l.rate = delay, rate })
}

// Cut holds back everything, also the news that an end has closed, or lets it all arrive.
func (l *Link) Cut(on bool) { l.change(func() { l.cut = on }) }

// Hold is Cut for what is on its way to this end alone.
func (e *End) Hold(on bool) { e.link.change(func() { e.held = on }) }

// Pass lets so many bytes through a Hold, but never the news that the other end has closed. It reports whether any were waiting.
func (e *End) Pass(bytes int) (waiting bool) {
	e.link.change(func() { e.passes, waiting = bytes, !e.closed && len(e.queue) > 0 && e.queue[0].data != nil })
	return waiting
}

// SetReadDeadline is as for a net.Conn.
func (e *End) SetReadDeadline(t time.Time) error {
	e.link.change(func() { e.deadline = t })
	return nil
}

// Tap returns all that has been sent to this end since the first call.
func (e *End) Tap() (heard []byte) {
	e.link.change(func() { heard, e.tapped = slices.Clone(e.heard), true })
	return heard
}

func (e *End) expect(data []byte) {
	if now := time.Now(); e.busy.Before(now) {
		e.busy = now
	}
	if e.link.rate > 0 {
		e.busy = e.busy.Add(time.Duration(int64(len(data)) * int64(time.Second) / e.link.rate))
	}
	if e.tapped {
		e.heard = append(e.heard, data...)
	}
	e.queue = append(e.queue, packet{e.busy.Add(e.link.delay), data})
}

func (e *End) Write(data []byte) (n int, err error) {
	const packetBytes = 16 << 10
	e.link.change(func() {
		if e.closed {
			err = io.ErrClosedPipe
			return
		}
		for part := range slices.Chunk(slices.Clone(data), packetBytes) {
			e.other.expect(part)
		}
		n = len(data)
	})
	return n, err
}

// Close lets what was written arrive first.
func (e *End) Close() error {
	e.link.change(func() {
		e.closed = true
		e.other.expect(nil)
	})
	return nil
}

func (e *End) Read(buf []byte) (int, error) {
	for {
		e.link.mu.Lock()
		n, next, err := e.take(buf)
		moved := e.link.moved
		var overdue <-chan time.Time
		if !e.deadline.IsZero() {
			overdue = time.After(time.Until(e.deadline))
		}
		e.link.mu.Unlock()
		if n > 0 || err != nil {
			return n, err
		}
		select {
		case <-moved:
		case <-next:
		case <-overdue:
			return 0, os.ErrDeadlineExceeded
		}
	}
}

func (e *End) take(buf []byte) (n int, next <-chan time.Time, err error) {
	switch {
	case e.closed:
		return 0, nil, io.ErrClosedPipe
	case e.link.cut || len(e.queue) == 0:
		return 0, nil, nil
	case e.held && (e.passes == 0 || e.queue[0].data == nil):
		return 0, nil, nil
	case time.Now().Before(e.queue[0].due):
		return 0, time.After(time.Until(e.queue[0].due)), nil
	case e.queue[0].data == nil:
		return 0, nil, io.EOF
	}
	if e.held {
		buf = buf[:min(len(buf), e.passes)]
	}
	n = copy(buf, e.queue[0].data)
	e.passes = max(0, e.passes-n)
	e.queue[0].data = e.queue[0].data[n:]
	if len(e.queue[0].data) == 0 {
		e.queue = e.queue[1:]
	}
	return n, nil, nil
}
