package member

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"crfs/blockstore/internal/task"
	"crfs/internal/disk"
)

// A Link bounds the calls to one directory in time. Once closed it is never used again. It is safe for concurrent use.
type Link struct {
	Path string
	Run  task.Runner

	timeout time.Duration // 0: call directly, with no goroutine
	closed  chan struct{}
	closers sync.WaitGroup
	traffic *Traffic
	onClose func(why error)

	mu    sync.Mutex // guards the rest, and is never held during a call
	disk  Disk
	fault error // why the member stopped writing, or the link was closed
	room  Room
	turn  int // counts the beginnings and ends of shifts, so it is odd during one
	calls int
	quiet time.Time // since when calls have waited with none ending
	stall func() time.Duration

	readings, noted int // how many have begun, and the latest that room has
}

// Traffic returns the counts of bytes that the link adds to.
func (l *Link) Traffic() *Traffic { return l.traffic }

// Closed is closed with the link.
func (l *Link) Closed() <-chan struct{} { return l.closed }

// Open reports whether the link has not been closed.
func (l *Link) Open() bool {
	select {
	case <-l.closed:
		return false
	default:
		return true
	}
}

// Fault returns why the member stopped taking writes, or why the link was closed.
func (l *Link) Fault() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.fault
}

// Room returns what was last noted.
func (l *Link) Room() Room {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.room
}

// A Reading is one measuring of the room, as it began.
type Reading struct{ number, turn int }

// BeginReading is for the Disk to call before it measures.
func (l *Link) BeginReading() Reading {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.readings++
	return Reading{l.readings, l.turn}
}

// NoteInfo is for the Disk to say what it has measured. A reading that a later one has overtaken is ignored. So is
// free space that was measured across a shift, as it would count those bytes twice with the reserve, or not at all.
func (l *Link) NoteInfo(info disk.Info, r Reading) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case r.number < l.noted:
		return
	case r.turn != l.turn || r.turn%2 == 1:
		info.Free = l.room.Free
	default:
		l.noted = r.number
	}
	l.room.Info = info
}

// Shift runs move, which takes so many free bytes into the reserve, or gives them back if they
// are negative. The sum of the two stays the same throughout. One shift may run at a time.
func (l *Link) Shift(bytes int64, move func() error) error {
	l.mu.Lock()
	l.turn++
	l.mu.Unlock()
	err := move()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.turn++
	if err == nil {
		l.room.Free, l.room.ReserveBytes = max(0, l.room.Free-bytes), l.room.ReserveBytes+bytes
	}
	return err
}

// NoteReserve is for the Disk to say what it holds.
func (l *Link) NoteReserve(bytes, files int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.room.ReserveBytes, l.room.ReserveFiles = bytes, files
}

// NoteRoom is for a Disk whose host keeps the count itself.
func (l *Link) NoteRoom(room Room) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.room = room
}

// JudgeBy is for a Disk whose calls also wait for a link, which is no fault of the disk's.
// Silence is then at most what stall returns, which must not block.
func (l *Link) JudgeBy(stall func() time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stall = stall
}

// Slow reports a disk that is spinning up, or hung.
func (l *Link) Slow() bool { return l.Silence() > task.Patience }

// Silence returns how long calls have waited with none ending.
func (l *Link) Silence() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.calls == 0 {
		return 0
	}
	if l.stall != nil {
		return min(time.Since(l.quiet), l.stall())
	}
	return time.Since(l.quiet)
}

// LastUsed returns when a call last began or ended.
func (l *Link) LastUsed() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.quiet
}

// Busy reports calls that have not returned and could still change the directory.
func (l *Link) Busy() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.calls > 0
}

// begin counts a call as under way, unless the link is closed.
func (l *Link) begin() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.Open() {
		return l.fault
	}
	if l.calls == 0 {
		l.quiet = time.Now()
	}
	l.calls++
	return nil
}

func (l *Link) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.calls--
	l.quiet = time.Now()
}

// Call runs fn, which may hang, and closes the link if it does.
func Call[T any](l *Link, fn func() (T, error)) (result T, err error) {
	if err := l.begin(); err != nil {
		return result, err
	}
	return Peek(l, func() (T, error) {
		defer l.end()
		return fn()
	})
}

// Do is Call without a result.
func (l *Link) Do(fn func() error) error {
	_, err := Call(l, func() (struct{}, error) { return struct{}{}, fn() })
	return err
}

// Inline is Call in the caller's goroutine, which hangs with fn.
func Inline[T any](l *Link, fn func() (T, error)) (result T, err error) {
	if err := l.begin(); err != nil {
		return result, err
	}
	defer l.end()
	if l.timeout > 0 {
		defer time.AfterFunc(l.timeout, l.hung).Stop()
	}
	return fn()
}

// Unbounded is Inline for a Disk that bounds its calls itself, and ends them when the link is closed.
func Unbounded[T any](l *Link, fn func() (T, error)) (result T, err error) {
	if err := l.begin(); err != nil {
		return result, err
	}
	defer l.end()
	return fn()
}

// Peek is Call for what the kernel answers from its cache, which must not pass for a sign of life.
func Peek[T any](l *Link, fn func() (T, error)) (none T, err error) {
	if l.timeout == 0 {
		return fn()
	}
	type outcome struct {
		result T
		err    error
	}
	done := make(chan outcome, 1)
	go func() {
		result, err := fn()
		done <- outcome{result, err}
	}()
	timer := time.NewTimer(l.timeout)
	defer timer.Stop()
	select {
	case o := <-done:
		return o.result, o.err
	case <-timer.C:
		l.hung()
	case <-l.closed:
	}
	return none, l.Fault()
}

func (l *Link) hung() { l.Close(fmt.Errorf("no answer in %v", l.timeout)) }

// Close ends the link and lets go of its files, without waiting for the disk.
func (l *Link) Close(why error) {
	l.mu.Lock()
	if !l.Open() {
		l.mu.Unlock()
		return
	}
	// Later calls fail with this, so it must wrap nothing: a missing label would pass for any missing file.
	l.fault = errors.New(why.Error())
	if errors.Is(why, fs.ErrClosed) { // which tells that the host let go of the disk on purpose
		l.fault = fs.ErrClosed
	}
	close(l.closed)
	d := l.disk
	l.closers.Add(1)
	l.mu.Unlock()
	release := func() {
		defer l.closers.Done()
		if d != nil {
			d.Close()
		}
	}
	if l.timeout == 0 {
		release()
	} else {
		go release()
	}
	l.onClose(why)
}

// adopt gives the link its disk, unless it was closed while that was being opened.
func (l *Link) adopt(d Disk) error {
	l.mu.Lock()
	open := l.Open()
	if open {
		l.disk = d
	}
	l.mu.Unlock()
	if !open {
		d.Close()
	}
	return l.Fault()
}
